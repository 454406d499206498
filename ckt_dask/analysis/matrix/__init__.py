"""`estimate_matrix` and `fit_copula`, and their results."""
