"""Reads a shard's input topics, and knows how far in time they have been read."""
