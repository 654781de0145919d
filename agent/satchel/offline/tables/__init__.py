"""Reads tables in the many ways that people and spreadsheets save them."""
