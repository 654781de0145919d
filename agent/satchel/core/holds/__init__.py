"""Under reserve = "expected": how much of their holds the open rounds are likely to need."""
