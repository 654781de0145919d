"""The public contract: the campaign file and the events."""
