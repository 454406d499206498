"""The score of rows under correlation matrices, by which shrinkage and memory are chosen."""

import numpy as np
from scipy import special

from ckt_dask.copulas.elliptical import observed_part
from ckt_dask.loops.compiled import Array

# Rows are scored, and enter a memory, as under Student's copula with these degrees of freedom. A
# day on which everything is wild then counts for little more than another, and Gaussian rows lose
# a few percent of their information.
FREEDOM = 8.0
_NORMAL = np.linspace(-4, 4, 321)
_STUDENT = special.stdtrit(FREEDOM, special.ndtr(_NORMAL))
# The multiplications that one set of held-out rows may spend on its gaps.
_GAP_WORK = 2e8


def to_student(normal_scores: Array) -> Array:
    return np.interp(normal_scores, _NORMAL, _STUDENT)


def squares(values: Array, width: int) -> Array:
    """From (row, couple) to (row, variable, variable), with ones on the diagonal."""
    index, (first, second) = np.zeros((width, width), np.int64), np.triu_indices(width, 1)
    index[first, second] = index[second, first] = np.arange(1, len(first) + 1)
    return np.column_stack([np.ones(len(values)), values]).take(index, axis=1)


def log_densities(stack: Array, scores: Array) -> Array:
    """Of each row's Student scores under its own matrix, up to terms that no matrix changes."""
    known, width = ~np.isnan(scores), scores.shape[1]
    # The factor of a bordered matrix has the whitened row as its last line.
    whole = np.empty((len(stack), width + 1, width + 1))
    whole[:, :width, :width] = observed_part(stack, known)
    whole[:, width, :width] = whole[:, :width, width] = np.nan_to_num(scores)
    whole[:, width, width] = 1e30
    root = np.linalg.cholesky(whole)
    determinant = 2 * np.log(np.einsum("tii->ti", root)[:, :width]).sum(axis=1)
    return _student(determinant, np.sum(root[:, width, :width] ** 2, axis=1), known.sum(axis=1))


def total_log_density(correlation: Array, scores: Array) -> float:
    """As `log_densities`, summed, under one matrix. With very many gaps, of some of the rows."""
    most = int(np.isnan(scores).sum(axis=1).max())
    scores = scores[:: int(np.ceil(len(scores) / max(_GAP_WORK / (most**3 + 1), 30)))]
    precision, filled = np.linalg.inv(correlation), np.nan_to_num(scores)
    pulled, gaps = filled @ precision, np.isnan(scores)
    distance, determinant = np.sum(pulled * filled, axis=1), np.linalg.slogdet(correlation)[1]
    if most:
        # Schur's complement takes the missing variables out.
        index = np.argsort(~gaps, axis=1, kind="stable")[:, :most]
        real = np.take_along_axis(gaps, index, axis=1)
        corner = observed_part(precision[index[:, :, None], index[:, None, :]], real)
        own = np.take_along_axis(pulled, index, axis=1) * real
        distance -= np.sum(own * np.linalg.solve(corner, own[..., None])[..., 0], axis=1)
        determinant = determinant + np.linalg.slogdet(corner)[1]
    return float(_student(determinant, distance, np.sum(~gaps, axis=1)).sum())


def _student(determinant: Array, distance: Array, width: Array) -> Array:
    return -(determinant + (FREEDOM + width) * np.log1p(distance / FREEDOM)) / 2
