"""Scores and a basis in; coefficients, covariance, tests and jumps out."""
