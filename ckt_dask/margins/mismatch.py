"""How much the margins differ between two rows that would pair."""

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.model import Conditional, Margins
from ckt_dask.pairs.pairing import Reach
from ckt_dask.rows.tables import Rows

_PROBES = 2000
# The mean distance of paired rows, as a share of a kernel's half-width and of the k rows' span.
_IN_WINDOW, _IN_SPAN = 0.45, 0.58


def made_up_partners(
    matrix: Array, n_rows: float, reach: Reach, paired: Array, equal: Array, seed: int
) -> Array:
    """The regressors of a partner for each of the first rows of a `matrix`.

    It is near in the columns `paired`, the same in those that are `equal`, and anywhere in the
    others. `n_rows` is the rows of a typical level.
    """
    generator, probes = np.random.default_rng(seed), matrix[:_PROBES]
    partners = np.where(equal, probes, generator.permutation(probes))
    for axis in np.flatnonzero(paired):
        values, x = np.sort(matrix[:, axis]), probes[:, axis]
        sign = generator.choice([-1, 1], len(x))
        if reach.widths is None:
            span = max(reach.k / n_rows, reach.jitter) ** (1 / paired.sum())
            partners[:, axis] = _nearby(values, x, sign * _IN_SPAN * span, paired.sum() == 1)
        else:
            partners[:, axis] = _in_window(values, x, sign, reach.widths[axis])
    return partners


def probes_first(sample: Rows) -> Rows:
    """Reordered, so that the rows which get made-up partners are spread over all of it."""
    step = -(-len(sample) // _PROBES)
    return sample.take(np.argsort(np.arange(len(sample)) % step, kind="stable"))


def mismatch(
    margins: Margins, rows: Rows, y: Array, locations: Array, partners: Array
) -> tuple[float, float]:
    """The squared mean sign that the margins alone give a pair: overall, and where it is worst.

    `y` and `locations` are what the margins give the rows.
    """
    run = slice(len(partners))
    probes, free = rows.take(run), ~margins.tied
    there = Conditional(margins, partners, margins.folds(probes))
    gaps = locations[run] - there.locations
    # The same value has another score at the partner's place.
    gaps[:, free] = there.compared(probes.y)[:, free] - y[run][:, free]
    squares = np.sort(np.mean(special.erf(gaps / 2) ** 2, axis=1))
    return float(squares.mean()), float(squares[-len(squares) // 25 :].mean())


def _nearby(values: Array, x: Array, shift: Array, alone: bool) -> Array:
    """`shift` is a share of the rows. A value that many rows share pairs only with itself."""
    low, high = (np.searchsorted(values, x, side) for side in ("left", "right"))
    place = np.abs((low + high - 1) / 2 + shift * len(values))
    place = len(values) - 1 - np.abs(len(values) - 1 - place)
    moved = np.interp(place, np.arange(len(values)), values)
    crowded = high - low > np.maximum(np.abs(shift) / _IN_SPAN * len(values), 3)
    return np.where(crowded & alone, x, moved)


def _in_window(values: Array, x: Array, sign: Array, width: float) -> Array:
    """The value that lies a typical step away, but no further than the last one in the window."""
    above = values[(np.searchsorted(values, x + width) - 1).clip(0)]
    below = values[np.searchsorted(values, x - width, "right").clip(max=len(values) - 1)]
    return np.clip(x + sign * _IN_WINDOW * width, np.minimum(below, x), np.maximum(above, x))
