"""Reads the rows of each format of table."""
