"""Joins outcomes to their rounds, by id, by subject or by episode, and bills them."""
