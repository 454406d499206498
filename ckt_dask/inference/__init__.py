"""Covariance, bands and the constancy test, all at the level of rows."""
