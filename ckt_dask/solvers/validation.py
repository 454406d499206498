"""Choose a size from losses on held-out rows."""

from collections.abc import Sequence

import numpy as np

from ckt_dask.loops.compiled import Array


def best(losses: Array) -> int:
    """The first step whose loss is the least but for rounding; 0 if there are none."""
    return int(np.argmax(losses <= losses.min() + 1e-10 * abs(losses.min()))) if len(losses) else 0


def add_paths(paths: Sequence[Array]) -> Array:
    """Add up the folds' losses by step. A path that stopped early stays at its last loss."""
    total = np.zeros(max(map(len, paths), default=0))
    for path in paths:
        total += np.pad(path, (0, len(total) - len(path)), "edge")
    return total
