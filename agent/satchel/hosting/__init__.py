"""Runs a learner in a child process, for the service and for `Agent`. It also has `Agent`'s lock."""
