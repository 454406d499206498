"""Look in the residuals for what an additive smooth model misses: interactions and steps."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ckt_dask.curves.waves import products
from ckt_dask.inference.screening import scan_couples
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis, Smooth, Step
from ckt_dask.solvers.grams import gram

_COUPLES_PER_ROUND, _FALSE_COUPLE = 6, 0.01
# The squared standard errors that a step must gain. Noise reaches it in one scan of some thousands.
_STEP_GAIN = 22.0
_FEWEST_BEYOND, _EXACT_CUTS = 5, 4000


def extended(
    basis: MarginBasis, matrix: Array, weight: Array, residuals: list[Array], units: tuple[Any, ...]
) -> MarginBasis | None:
    """With the terms that show in any of the variables' residuals, or None if there are none.

    `units` are as in `LeastSquares`.
    """
    weighted = weight[:, None] * np.column_stack(residuals)
    slowest = [_slowest(term, x, weight) for term, x in zip(basis.terms, matrix.T, strict=True)]
    effects = np.array([_design_effect(products(own, weighted), units) for own in slowest])
    couples = _new_couples(basis, slowest, weighted, effects)
    steps = _new_steps(basis, matrix, weight, weighted, _STEP_GAIN * effects)
    if not (couples or steps):
        return None
    return replace(basis, couples=(*basis.couples, *couples), steps=(*basis.steps, *steps))


def _slowest(term: Labels | Smooth, x: Array, weight: Array) -> Array:
    columns = term.slowest(x)
    columns = columns - weight @ columns / weight.sum()
    return np.linalg.qr(columns[:, :3])[0] if isinstance(term, Smooth) else columns


def _design_effect(scores: Array, units: tuple[Any, ...]) -> float:
    """How many times noisier these scores' sums are than if the rows were independent."""
    alone = max(np.sum(scores**2), 1e-300)
    return 1 + sum(max(np.sum((unit @ scores) ** 2) / alone - 1, 0) for unit in units)


def _new_couples(
    basis: MarginBasis, slowest: list[Array], residuals: Array, effects: Array
) -> list[tuple[int, int]]:
    couples = [c for c in combinations(range(len(basis.terms)), 2) if basis.affords(c)]
    if not couples:
        return []
    noisier = [own * effect**0.25 for own, effect in zip(slowest, effects, strict=True)]
    pvalues = np.min([scan_couples(slowest, r, noisier, r * r) for r in residuals.T], axis=0)
    found = [couple for couple in couples if pvalues[couple] < _FALSE_COUPLE / len(couples)]
    return sorted(found, key=lambda couple: pvalues[couple])[:_COUPLES_PER_ROUND]


def _new_steps(
    basis: MarginBasis, matrix: Array, weight: Array, residuals: Array, least: Array
) -> list[Step]:
    """The best step along each number, and the best corner of each couple, that gains `least`."""
    smooth = {j: term for j, term in enumerate(basis.terms) if isinstance(term, Smooth)}
    known = replace(basis, terms=(), couples=()).columns(matrix)
    own = {j: np.hstack([known, term.columns(matrix[:, j])]) for j, term in smooth.items()}
    scan = partial(_best_cut, weight=weight, residuals=residuals)
    best = {j: scan(matrix[:, j], np.ones(len(matrix), bool), own[j]) for j in smooth}
    steps: list[Step] = [((j, cut),) for j, (gain, cut) in best.items() if gain > least[j]]
    for a, b in basis.couples:
        if a in smooth and b in smooth:
            columns = np.hstack([own[a], own[b], basis.crossed(matrix, (a, b))])
            # A corner shows as a smaller step along each of its sides, which is a place to start.
            cuts = {a: best[a][1], b: best[b][1]}
            for one, other in [(a, b), (b, a), (a, b), (b, a)][best[a] > best[b] :]:
                beyond = matrix[:, other] > cuts[other]
                sides = np.c_[columns, beyond]
                gain, cuts[one] = scan(matrix[:, one], beyond, sides)
            if gain > max(least[a], least[b]):
                steps += [((a, cuts[a]),), ((b, cuts[b]),), tuple(cuts.items())]
    return [step for step in dict.fromkeys(steps) if step not in basis.steps]


def _best_cut(
    x: Array, among: Array, columns: Array, weight: Array, residuals: Array
) -> tuple[float, float]:
    """The gain and the place of the best step in x among some rows, beside these fitted columns."""
    order = np.flatnonzero(among)[np.argsort(-x[among])]
    ends = np.flatnonzero(x[order[1:]] < x[order[:-1]])
    ends = ends[(ends >= _FEWEST_BEYOND) & (ends < len(order) - _FEWEST_BEYOND)]
    if not len(ends):
        return 0.0, float(np.median(x))
    white = _whitener(gram(columns, weight))
    # The fit was penalised, so its residuals still hold a little of the columns.
    fitted = columns @ (white @ (white.T @ (columns.T @ residuals)))
    residuals = residuals - weight[:, None] * fitted
    score = np.cumsum(residuals.take(order, axis=0), axis=0)[ends]
    # The information changes slowly, so between many cuts it is interpolated.
    exact = ends[np.unique(np.linspace(0, len(ends) - 1, _EXACT_CUTS).round().astype(int))]
    parts = weight[order], order, np.r_[0, exact + 1, len(order)]
    by_part = sparse.csr_array(parts, (len(exact) + 1, len(x)))[:-1]
    overlap = np.cumsum(by_part @ columns, axis=0) @ white
    left = np.cumsum(by_part.sum(axis=1)) - np.sum(overlap**2, axis=1)
    information = np.interp(ends, exact, left)
    noise = np.maximum(np.sum(residuals**2, axis=0) / weight.sum(), 1e-300)
    gain = (score**2 / noise).max(axis=1) / (np.maximum(information, 0) + weight.mean())
    return float(gain.max()), float(x[order[ends[gain.argmax()] + 1]])


def _whitener(matrix: Array) -> Array:
    """W with W' matrix W = I, over the directions in which the matrix is not nearly zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * max(values.max(initial=0.0), 1e-300)
    return vectors[:, kept] / np.sqrt(values[kept])
