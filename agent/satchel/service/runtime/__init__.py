"""Runs a runner on each shard that this process holds."""
