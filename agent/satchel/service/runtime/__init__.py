"""Runs a worker on each shard that this process holds."""
