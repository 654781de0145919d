"""Logs of past decisions, in every format that Satchel reads or writes."""
