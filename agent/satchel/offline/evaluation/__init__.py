"""What another policy would have earned and spent, from a log with propensities."""
