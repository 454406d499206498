"""Hand tasks to Dask, check its workers, and show progress."""
