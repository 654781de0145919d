"""The messages between shards."""
