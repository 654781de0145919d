"""Reads and checks events."""
