"""The service's two ends of `hosting`: the history topic as the source of rounds, and a worker as the owner."""
