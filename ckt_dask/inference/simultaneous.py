"""The largest error over a whole curve, from which simultaneous bands come."""

from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array

_DRAWS = 2000


def draw_maxima(errors: Array, seed: Any) -> Array:
    """Draws of the maximum, when each place's error is its row of `errors` times normal noise."""
    size = np.linalg.norm(errors, axis=1, keepdims=True)
    unit = errors / np.where(size > 0, size, 1)
    noise = np.random.default_rng(seed).standard_normal((unit.shape[1], _DRAWS))
    maxima = np.zeros(_DRAWS)
    # A few places at a time, which stay in the processor's cache.
    for start in range(0, len(unit), 24):
        drawn = unit[start : start + 24] @ noise
        np.maximum(maxima, np.abs(drawn, out=drawn).max(axis=0), out=maxima)
    return maxima
