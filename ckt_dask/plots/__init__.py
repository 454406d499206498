"""Figures. Only this package imports Matplotlib."""
