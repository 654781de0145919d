"""A campaign as arrays: its actions, costs, budgets and goal."""
