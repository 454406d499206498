"""Each covariate's share of the variance of a fitted tau: Sobol's total effects, scaled to 1."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points

_N_POINTS = 512


def typical_points(sample: Points, weights: Array) -> Points:
    """Some of the rows, drawn evenly by their weights."""
    total = np.cumsum(weights)
    picked = np.searchsorted(total, (np.arange(_N_POINTS) + 0.5) * total[-1] / _N_POINTS)
    return Points(sample.level, sample.z).take(picked)


def variance_shares(tau: Callable[[Points], Array], covariates: Covariates, rows: Points) -> Array:
    """By (curve, covariate): from how far tau moves when a row takes another's value (Jansen 1999).

    An interaction thus counts evenly for both of its covariates.
    """
    other = rows.take(np.random.default_rng(0).permutation(len(rows)))
    axes = np.eye(len(covariates.numeric), dtype=bool)
    moved = [replace(rows, z=np.where(axis, other.z, rows.z)) for axis in axes]
    codes = covariates.level_codes()
    levels = {tuple(labels): level for level, labels in enumerate(codes.tolist())}
    for category in np.eye(codes.shape[1], dtype=bool):
        labels = np.where(category, codes[other.level], codes[rows.level]).tolist()
        # A combination of labels that no row has stays as it was.
        level = [levels.get(tuple(own), at) for own, at in zip(labels, rows.level, strict=True)]
        moved.append(replace(rows, level=np.array(level)))
    before = tau(rows)
    effects = np.column_stack([np.mean((tau(own) - before) ** 2, axis=1) for own in moved])
    return effects / np.maximum(effects.sum(axis=1, keepdims=True), 1e-300)
