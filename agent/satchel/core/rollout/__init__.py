"""A rollout: which group a round is in, what each group has earned and spent, and the lift between the two."""
