"""Draws an action for each context from the policy, among those that are allowed and fit the budget."""
