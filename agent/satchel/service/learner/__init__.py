"""The learner's process, and the worker's side of it."""
