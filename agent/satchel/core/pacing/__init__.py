"""Sets the prices that make a budget last its horizon or period."""
