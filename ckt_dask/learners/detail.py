"""A band for a method that has no formula for its bias or its variance.

The default's band says where the true curve lies, whatever the method. But a method may find detail
that a spline cannot hold, such as a corner. If other rows confirm it, the band also spans the
method's own curve, with the errors that refits on halves of the rows show.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ckt_dask.curves.anchors import Anchored, AnchoredSpread, pick_anchors
from ckt_dask.curves.bands import Band
from ckt_dask.curves.shapes import Curve
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset, salt_for
from ckt_dask.rows.support import Support

# The refits that decide whether a method's detail is real.
N_TRIALS = 4
# What the detail must gain on held-out rows, as a deviance. With less, noise passes for detail;
# with more, small corners are smoothed over. benchmarks/intervals.py set it.
_LEAST_GAIN = 5.0
_N_ANCHORS = 400


def half(seed: int, split: int, side: int = 0) -> Subset:
    return Subset(((salt_for(seed, "half", split), side / 2, 0.5),))


def held_out_halves(seed: int) -> dict[str, Subset]:
    """The rows that each trial's refit does not see, by name. Its pool must have counted them."""
    return {_name(split): half(seed, split, 1) for split in range(N_TRIALS)}


def _name(split: int) -> str:
    return f"held-out half {split}"


def finds_detail(pool: Pool, smooth: Curve, refits: Mapping[int, Curve]) -> bool:
    """Whether these refits predict the other half of their split clearly better than `smooth`."""
    held = {i: pool.subsets[_name(i)] for i in refits if pool.subsets[_name(i)].weight.any()}
    if len(held) < 2:
        return False
    cells, plain = pool.cells, smooth.tau(pool.cells)
    precision = 1 / pool.inflation.at(cells) / np.maximum(1 - plain**2, 0.05) ** 1.5
    taus, gains = np.array([refits[split].tau(cells) for split in held]), []
    for tau, records in zip(taus, held.values(), strict=True):
        records = records.scaled(precision * cells.weight.sum() / records.weight.sum())
        gains.append(records.brier(plain) - records.brier(tau))
    # A fit to all the rows errs less than one to half of them, by the variance between halves.
    saved = taus.var(axis=0, ddof=1) @ (precision * cells.weight)
    return bool(np.mean(gains) + saved > _LEAST_GAIN)


def with_detail(
    pool: Pool, band: Band, refits: Sequence[Curve], support: Support, periods: Array
) -> Band:
    """Halves drawn without replacement vary about as much as whole new samples would."""
    anchors = pick_anchors(pool.records(), _N_ANCHORS)
    taus = np.column_stack([refit.tau(anchors) for refit in refits])
    root = (taus - taus.mean(axis=1, keepdims=True)) / np.sqrt(len(refits) - 1)
    error = Anchored(anchors, np.linalg.norm(root, axis=1), support, periods)
    spread, unshrunk = (AnchoredSpread(error, root, own) for own in (band.spread, band.unshrunk))
    return replace(band, spread=spread, unshrunk=unshrunk)
