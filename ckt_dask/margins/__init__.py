"""Prepared rows in, and out again without each variable's own dependence on the covariates."""
