"""Cross-validation on folds of the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool


def held_out_losses(
    pairs: PairSet, n_folds: int, losses: Callable[..., Array], **constants: Any
) -> Array:
    """Add up `losses(train, held)` over the folds. Empty if no fold has pairs on both sides."""
    stage = "Cross-validating"
    each = pairs.runner.spread(
        lambda fold: task(_fold_losses, pairs.pool, fold=fold, losses=losses, **constants),
        pairs.use(stage, Pool.folds, n_folds=n_folds),
    )
    paths = pairs.runner.compute(stage, each)
    total = np.zeros(max(map(len, paths), default=0))
    for path in paths:
        # A path that stopped early stays at its last loss.
        total += np.pad(path, (0, len(total) - len(path)), "edge")
    return total


def best(losses: Array) -> int:
    """The first step whose loss is the least but for rounding; 0 if there are none."""
    return int(np.argmax(losses <= losses.min() + 1e-10 * abs(losses.min()))) if len(losses) else 0


def _fold_losses(
    pool: Pool, fold: tuple[int, int], losses: Callable[..., Array], **constants: Any
) -> Array:
    return losses(pool.records(fold[0]), pool.records(fold[1]), **constants)
