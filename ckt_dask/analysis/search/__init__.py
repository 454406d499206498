"""Tune a method's parameters on held-out rows, with dask-ml's search."""
