"""How the ledger keeps its budgets, and what it costs."""
