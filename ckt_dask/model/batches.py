"""Which levels a spline fits together, and on what basis. `timed` is as in `SplineBasis.of`."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis, departure_roughness
from ckt_dask.rows.support import Support

# Levels are fitted together for as long as their departures need no more columns than this: the
# time grows with its square.
_MOST_DEPARTURES = 420


@dataclass(frozen=True)
class Batch:
    """Levels that are fitted together, and their basis."""

    levels: Array
    basis: SplineBasis | LevelBasis

    @property
    def common(self) -> SplineBasis:
        return self.basis.common if isinstance(self.basis, LevelBasis) else self.basis


def separate_batches(
    support: Support, periods: Array, order: int = 2, timed: bool = False
) -> list[Batch]:
    """Each level by itself, on a basis that spans its own rows."""
    return [
        Batch(
            np.array([level]),
            SplineBasis.of(support.percentiles[level], periods, rows, order, timed),
        )
        for level, rows in enumerate(support.rows.tolist())
    ]


def pooled_batches(support: Support, periods: Array, codes: Array, timed: bool) -> list[Batch]:
    """All levels together, or runs of the largest category's labels.

    Each category's labels depart from a common curve, and so do the combinations of several.
    `codes` is by (level, category).
    """
    n_labels = codes.max(axis=0) + 1
    label = codes[:, n_labels.argmax()]
    rows = np.bincount(label, support.rows)
    # Large levels need flexible curves of their own, and have little to gain from many others.
    n_axes = int(np.sum(support.overall[:, 0] < support.overall[:, -1]))
    wanted = 1 + n_axes * 1.2 * float(np.median(rows)) ** 0.3
    n_batches = min(ceil(len(rows) * wanted / _MOST_DEPARTURES), len(rows))
    batch = label * n_batches // len(rows)
    return [_pooled_batch(support, periods, codes, batch == i, timed) for i in range(n_batches)]


def _pooled_batch(support: Support, periods: Array, codes: Array, own: Array, timed: bool) -> Batch:
    n_rows = support.rows[own].sum()
    common = SplineBasis.of(support.overall, periods, n_rows, timed=timed)
    roughness = departure_roughness(common.roughness())
    shapes = 1 + np.argsort(roughness[1:], kind="stable")
    factors, ranks = [np.unique(column[own], return_inverse=True)[1] for column in codes.T], []
    factors = [labels for labels in factors if labels.any()]
    n_categories, seen = len(factors), support.rows[own] > 0
    if n_categories > 1 and seen.sum() <= _MOST_DEPARTURES / 2:
        factors.append(np.where(seen, np.cumsum(seen) - 1, -1))
    for labels in factors:
        n_labels = labels.max() + 1
        useful = len(common.axes) * 2.5 * (n_rows / n_labels) ** 0.25
        ranks.append(int(min(_MOST_DEPARTURES / len(factors) / n_labels - 1, useful, len(shapes))))
    table = np.full((len(codes), len(factors)), -1)
    table[own] = np.reshape(factors, (len(factors), own.sum())).T
    return Batch(
        np.flatnonzero(own), LevelBasis(common, table, shapes, tuple(max(r, 0) for r in ranks))
    )
