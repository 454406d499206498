"""The couples' own means in a matrix that has curves: what each one's `Result` would give."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.answers import own_means
from ckt_dask.analysis.matrix.couples import Couples, Subgrouped
from ckt_dask.analysis.subgroups import Subgroups
from ckt_dask.engine.findings import fitted_couple, shares_of_rows
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import required
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.model.subgroups import OwnMean
from ckt_dask.model.tables import smallest_table

# The curves of one batch are evaluated at so many points in all.
_BATCH_VALUES = 2_000_000


def couples_of_curves(matrix: FittedMatrix) -> Couples:
    whole = partial(_whole, matrix)
    by = partial(_by_subgroup, matrix)
    return Couples(matrix.variables, matrix.mean, whole, by, matrix.curve_of, matrix.blocks)


def _whole(matrix: FittedMatrix) -> tuple[OwnMean, Array]:
    rows = matrix.curves.counts[:, 0].copy()
    if not matrix.blocks:
        # A fit of its own may have kept other rows with gaps in the covariates.
        for curve, fit in enumerate(matrix.separate):
            rows[curve] = rows[curve] if fit is None else fit.counts.n_rows
    return _by_subgroup(matrix, None, None).means[0], rows


def _by_subgroup(matrix: FittedMatrix, by: Any, bins: Any) -> Subgrouped:
    subgroups = Subgroups.of(matrix.mean, by, bins)
    curves = matrix.curves
    is_batch = not matrix.separate and len(matrix.variables) > 2
    if is_batch and curves.cells and smallest_table(curves.cells.tables, subgroups.asked):
        step = max(_BATCH_VALUES // sum(map(len, subgroups.members)), 1)
        runs = np.array_split(np.arange(len(curves)), -(-len(curves) // step))
        found = [_of_batch(matrix, run, subgroups) for run in runs]
    else:
        found = [_of_one(matrix, curve, subgroups.labels) for curve in range(len(curves))]
    means = [OwnMean.joined(own) for own in zip(*found, strict=True)]
    return Subgrouped(subgroups.labels, subgroups.rows, means)


def _of_batch(matrix: FittedMatrix, run: Array, subgroups: Subgroups) -> list[OwnMean]:
    """As `own_means`, for a `run` of the curves at once."""
    histogram = required(matrix.mean.domain.histogram, "averages")
    curves = matrix.curves.take(run)
    assert curves.cells is not None
    points = histogram.points
    tau = curves.tau(points)
    has_rows = shares_of_rows(histogram, matrix.curves, run)
    means = []
    for bins, inside, selection in zip(
        subgroups.members, subgroups.shares, subgroups.selections, strict=True
    ):
        weight = has_rows[:, bins] * inside * histogram.weight[bins]
        squares = has_rows[:, bins] * inside * histogram.squares[bins]
        total = np.maximum(weight.sum(axis=1, keepdims=True), 1e-100)
        share = weight / total
        departures = tau[:, bins] - np.sum(share * tau[:, bins], axis=1, keepdims=True)
        sampling = np.sum(squares / total**2 * departures**2, axis=1)
        own = matrix.mean.means_in(curves.cells, selection, points.take(bins), tau[:, bins], share)
        assert own is not None
        means.append(own.widened(sampling))
    return means


def _of_one(matrix: FittedMatrix, curve: int, labels: pd.DataFrame) -> list[OwnMean]:
    """For the subgroups with these `labels`. With gaps, a couple may have rows in only some."""
    unknown = OwnMean.unknown()
    if not matrix.has_curve(curve):
        return [unknown] * len(labels)
    fitted = fitted_couple(matrix, curve, ("", ""))
    binned = {
        name: own.cat.categories
        for name, own in labels.items()
        if isinstance(getattr(own.dtype, "categories", None), pd.IntervalIndex)
    }
    subgroups = Subgroups.of(fitted, list(labels), binned or None, may_be_empty=True)
    found = dict(zip(_keys(subgroups.labels), own_means(fitted, subgroups), strict=True))
    return [found.get(key, unknown) for key in _keys(labels)]


def _keys(labels: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(map(tuple, labels.to_numpy(object)))
