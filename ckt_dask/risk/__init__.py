"""Forecasts: shrinkage, memory, risk figures and backtests."""
