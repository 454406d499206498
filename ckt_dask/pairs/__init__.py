"""Checked rows, partitioning, the pair modes and pooling: the Dask graphs."""
