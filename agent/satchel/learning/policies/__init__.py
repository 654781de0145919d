"""The solvers, which turn estimates into a decision rule that keeps to the budgets."""
