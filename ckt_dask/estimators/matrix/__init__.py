"""Fits of many variables: every couple on the same pairs, or each by its own estimator."""
