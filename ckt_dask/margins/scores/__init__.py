"""A variable's scores for the test of independence, each with the mean 0 given the covariates."""
