"""Turns a context's undeclared JSON features into scaled columns of numbers."""
