"""Conditional copulas: the families, their choice, probabilities and samples."""
