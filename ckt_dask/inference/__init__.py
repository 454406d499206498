"""Variances, bands and tests, all at the level of rows."""
