"""Each variable's own volatility along the time."""
