"""A shard's journal: how it is written, and how a shard is recovered from it."""
