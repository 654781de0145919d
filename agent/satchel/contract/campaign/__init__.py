"""The campaign file: its keys, their checks, and which edits a running campaign can take."""
