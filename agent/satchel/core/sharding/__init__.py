"""Shares one campaign among several shards: each reports to shard 0, whose bank grants it a part of the budgets."""
