"""Look in the residuals for what additive splines miss: interactions, steps and changing shapes."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis, Smooth, Step
from ckt_dask.margins.leftover import space_of
from ckt_dask.margins.noise import cosines
from ckt_dask.model.curves.waves import products
from ckt_dask.rows.disclosure.places import round_cut
from ckt_dask.solvers.grams import gram

_COUPLES_PER_ROUND, _FALSE_COUPLE, _FALSE_SHAPE = 6, 0.02, 0.02
# The squared standard errors that a step must gain. Noise reaches it in one scan of some thousands.
_STEP_GAIN = 22.0
# Noise reaches this gain along about one regressor in fifty, which then costs only time.
_HAAR_BINS, _HAAR_HALVES, _HAAR_GAIN = 256, (1, 4, 12), 18.0
_FEWEST_BEYOND, _EXACT_CUTS = 5, 4000


@dataclass(frozen=True)
class Search:
    """Beside a `basis`, on these rows. `units` are as in `LeastSquares`.

    `slowest` has a few centred columns for each term.
    """

    basis: MarginBasis
    matrix: Array
    weight: Array
    units: tuple[Any, ...]
    slowest: list[Array]

    @classmethod
    def of(
        cls, basis: MarginBasis, matrix: Array, weight: Array, units: tuple[Any, ...]
    ) -> "Search":
        slowest = [_slowest(term, x, weight) for term, x in zip(basis.terms, matrix.T, strict=True)]
        return cls(basis, matrix, weight, units, slowest)

    def extended(self, residuals: list[Array], steps: bool) -> MarginBasis | None:
        """With the terms that show in any of the residuals, or None if there are none."""
        basis, values = self.basis, np.column_stack(residuals)
        weighted, couples = self.weight[:, None] * values, self.couples(values)
        least = _STEP_GAIN * self._effects(weighted)
        found = _new_steps(basis, self.matrix, self.weight, weighted, least) if steps else []
        if not (couples or found):
            return None
        return replace(basis, couples=(*basis.couples, *couples), steps=(*basis.steps, *found))

    def couples(self, values: Array) -> list[tuple[int, int]]:
        """The new couples whose products foretell one of these centred columns."""
        basis, slowest, weighted = self.basis, self.slowest, self.weight[:, None] * values
        couples = [c for c in combinations(range(len(basis.terms)), 2) if basis.affords(c)]
        if not couples:
            return []
        pvalues = scan_couples(slowest, weighted.T, weighted.T**2, self._effects(weighted))
        limit = _FALSE_COUPLE / len(couples) / values.shape[1]
        found = [couple for couple in couples if pvalues[couple] < limit]
        return sorted(found, key=lambda couple: pvalues[couple])[:_COUPLES_PER_ROUND]

    def beside(self, location: Array) -> "Search":
        """With a location as one more term."""
        waves = cosines(space_of(location[:, None])[:, 0], 3)
        return replace(
            self, slowest=[*self.slowest, waves - self.weight @ waves / self.weight.sum()]
        )

    def moves(self, values: Array) -> bool:
        """Whether some term foretells these centred columns, which are unrelated to each other."""
        weighted, pvalues = self.weight[:, None] * values, []
        for own, effect in zip(self.slowest, self._effects(weighted), strict=True):
            noise = effect * np.maximum(own.T**2 @ weighted**2, 1e-300)
            each = (own.T @ weighted) ** 2 / noise
            pvalues += [special.chdtrc(each.size, each.sum())]
            pvalues += [each.size * special.chdtrc(1, each.max())]
        return bool(min(pvalues) < _FALSE_SHAPE / len(pvalues))

    def _effects(self, weighted: Array) -> Array:
        if not self.units:
            return np.ones(len(self.slowest))
        each = (products(own, weighted) for own in self.slowest)
        return np.array([_design_effect(scores, self.units) for scores in each])


def is_smooth(matrix: Array, weight: Array, residuals: list[Array]) -> bool:
    """Whether no Haar wavelet of any regressor's rank stands out in the residuals."""
    for place in (space_of(matrix).T * _HAAR_BINS).astype(np.int64):
        for residual in residuals:
            sums = [
                np.bincount(place, (weight * residual) ** power, _HAAR_BINS) for power in (1, 2)
            ]
            total, squares = np.cumsum(np.pad(sums, [(0, 0), (1, 0)]), axis=1)
            for half in _HAAR_HALVES:
                size = total[2 * half :] - 2 * total[half:-half] + total[: -2 * half]
                if (
                    size**2 > _HAAR_GAIN * (squares[2 * half :] - squares[: -2 * half]) + 1e-9
                ).any():
                    return False
    return True


def _slowest(term: Labels | Smooth, x: Array, weight: Array) -> Array:
    columns = term.slowest(x)
    columns = columns - weight @ columns / weight.sum()
    if isinstance(term, Labels):
        return columns
    columns = np.ascontiguousarray(columns[:, :3])
    matrix = columns.T @ columns / len(x) + 1e-9 * np.eye(3)
    return columns @ np.linalg.inv(np.linalg.cholesky(matrix)).T


def _design_effect(scores: Array, units: tuple[Any, ...]) -> float:
    """How many times noisier these scores' sums are than if the rows were independent."""
    alone = max(np.sum(scores**2), 1e-300)
    return 1 + sum(max(np.sum((unit @ scores) ** 2) / alone - 1, 0) for unit in units)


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
    slowest = basis.slowest(matrix)
    for a, b in basis.couples:
        if a in smooth and b in smooth:
            columns = np.hstack([own[a], own[b], products(slowest[a], slowest[b])])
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
        middle = np.quantile(x, 0.5, method="lower")
        return 0.0, round_cut(middle, x[x > middle].min(initial=np.inf))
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
    above, below = x[order[ends[gain.argmax()] + np.arange(2)]]
    return float(gain.max()), round_cut(below, above)


def _whitener(matrix: Array) -> Array:
    """W with W' matrix W = I, over the directions in which the matrix is not nearly zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * max(values.max(initial=0.0), 1e-300)
    return vectors[:, kept] / np.sqrt(values[kept])


def scan_couples(
    columns: list[Array], residuals: Array, noises: Array, effects: Array | float = 1.0
) -> Array:
    """By two covariates: a rough p-value for the products of their centred columns.

    It is the least for any row of `residuals`, whose variances are the `noises`. Each covariate has
    one of the design `effects`.
    """
    matrix = np.vstack([own.T for own in columns], dtype=np.float32)
    sizes, squares = np.array([own.shape[1] for own in columns]), matrix**2
    starts, df, least = np.cumsum(sizes) - sizes, np.outer(sizes, sizes), 1.0
    factor = np.repeat(np.sqrt(effects) + 0 * sizes, sizes)
    for residual, noise in zip(residuals, noises, strict=True):
        # Scaled into the range of single precision.
        size = noise.mean() + 1e-300
        sums = (matrix * (residual / size**0.5).astype(np.float32)) @ matrix.T
        variances = (squares * (noise / size).astype(np.float32)) @ squares.T
        each = sums**2 / (variances * np.outer(factor, factor) + 1e-30)
        total, most = (
            f.reduceat(f.reduceat(each, starts), starts, 1) for f in (np.add, np.maximum)
        )
        own = np.minimum(special.chdtrc(df, total), df * special.chdtrc(1, most))
        least = np.minimum(least, own)
    return np.asarray(least)
