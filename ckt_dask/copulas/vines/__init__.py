"""Vine copulas, whose edges may vary with the covariates and with their conditioning variables."""
