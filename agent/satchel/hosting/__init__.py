"""Runs learners in child processes, for the service and for `Agent`. It also has `Agent`'s lock."""
