"""Which levels a spline fits together, and on what basis."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis, departure_roughness
from ckt_dask.rows.support import Support

# Levels are fitted together for as long as their departures need no more columns than this: the
# time grows with its square.
_MOST_DEPARTURES = 420

# Where each point is a row, the products of covariates get only so many columns, and so do the
# departures beyond the slopes. Each also gets one for so many rows at most. More would be shrunk to
# nothing, and take most of the time (benchmarks/faint.py).
_MOST_PRODUCTS = 250
_MOST_DEPARTURES_BY_ROWS = 100
_ROWS_PER_COLUMN = 20


@dataclass(frozen=True)
class Detail:
    """How fine a basis is.

    Attributes
    ----------
    power : the basis is that of a fit on the rows to this power.
    time_knots : as in `SplineBasis.of`.
    by_rows : whether each point is a row, so that every column costs far more than in cells.
    """

    power: float = 1.0
    time_knots: int = 0
    by_rows: bool = False

    def basis(self, percentiles: Array, periods: Array, n_rows: int, order: int = 2) -> SplineBasis:
        most_products = min(n_rows / _ROWS_PER_COLUMN, _MOST_PRODUCTS) if self.by_rows else np.inf
        return SplineBasis.of(
            percentiles, periods, n_rows**self.power, order, self.time_knots, most_products
        )


_FULL = Detail()


@dataclass(frozen=True)
class Batch:
    """Levels that are fitted together, and their basis."""

    levels: Array
    basis: SplineBasis | LevelBasis

    @property
    def common(self) -> SplineBasis:
        return self.basis.common if isinstance(self.basis, LevelBasis) else self.basis


def separate_batches(
    support: Support, periods: Array, order: int = 2, detail: Detail = _FULL
) -> list[Batch]:
    """Each level by itself, on a basis that spans its own rows."""
    batches = []
    for level, n_rows in enumerate(support.rows.tolist()):
        basis = detail.basis(support.percentiles[level], periods, n_rows, order)
        batches.append(Batch(np.array([level]), basis))
    return batches


def pooled_batches(support: Support, periods: Array, codes: Array, detail: Detail) -> list[Batch]:
    """All levels together, or runs of the largest category's labels.

    Each category's labels depart from a common curve, and so do the combinations of several.
    `codes` is by (level, category).
    """
    n_labels = codes.max(axis=0) + 1
    label = codes[:, n_labels.argmax()]
    rows = np.bincount(label, support.rows)
    # Large levels need flexible curves of their own, and have little to gain from many others.
    n_axes = int(np.sum(support.overall[:, 0] < support.overall[:, -1]))
    wanted = 1 if detail.by_rows else 1 + n_axes * 1.2 * float(np.median(rows)) ** 0.3
    n_batches = min(ceil(len(rows) * wanted / _MOST_DEPARTURES), len(rows))
    batch = label * n_batches // len(rows)
    return [_pooled_batch(support, periods, codes, batch == i, detail) for i in range(n_batches)]


def _pooled_batch(
    support: Support, periods: Array, codes: Array, own: Array, detail: Detail
) -> Batch:
    """For the levels that `own` marks."""
    n_rows = support.rows[own].sum() ** detail.power
    common = detail.basis(support.overall, periods, support.rows[own].sum())
    shapes = 1 + np.argsort(departure_roughness(common.roughness())[1:], kind="stable")

    factors = [np.unique(column[own], return_inverse=True)[1] for column in codes.T]
    factors = [labels for labels in factors if labels.any()]
    n_categories = len(factors)
    seen = support.rows[own] > 0
    combined = n_categories > 1 and seen.sum() <= _MOST_DEPARTURES / 2
    if combined:
        factors.append(np.where(seen, np.cumsum(seen) - 1, -1))

    ranks = []
    for number, labels in enumerate(factors):
        n_labels = labels.max() + 1
        useful = len(common.axes) * 2.5 * (n_rows / n_labels) ** 0.25
        affordable = _MOST_DEPARTURES / len(factors) / n_labels - 1
        if detail.by_rows:
            most = min(_MOST_DEPARTURES_BY_ROWS, n_rows / _ROWS_PER_COLUMN)
            with_slopes = max(most / n_categories / n_labels, len(common.axes))
            affordable = min(_MOST_DEPARTURES / n_categories / n_labels, with_slopes)
            affordable *= number < n_categories
        ranks.append(max(int(min(affordable, useful, len(shapes))), 0))

    table = np.full((len(codes), len(factors)), -1)
    table[own] = np.reshape(factors, (len(factors), own.sum())).T
    basis = LevelBasis(common, table, shapes, tuple(ranks), bool(combined))
    return Batch(np.flatnonzero(own), basis)
