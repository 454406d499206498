"""The numba loops: NumPy in, NumPy out, no Dask."""
