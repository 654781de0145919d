"""Money: the ledger, the holds of open rounds, and the guard that masks the actions that no longer fit."""
