"""Decides recorded or plain events again. Unlike recovery, which books the journal's decisions, it asks the policy."""
