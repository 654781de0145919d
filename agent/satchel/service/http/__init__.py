"""The HTTP API. Start at `routes.py`."""
