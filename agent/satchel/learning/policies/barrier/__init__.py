"""The default solver: a log-barrier distribution over a model's priced scores."""
