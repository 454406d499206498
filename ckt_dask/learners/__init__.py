"""The methods themselves: a pool or records in, a curve out. None knows of Dask."""
