"""Money: the ledger, its accounts, and the terms of open rounds."""
