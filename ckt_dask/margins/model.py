"""Both variables' margins: fitted on a sample, then applied to any rows.

Tau at z does not change when a variable is shifted and scaled by a function of z. So a variable
without ties is replaced by its standardised residual. That would invent an order among tied values,
so a tied variable stays as it is, and its location only tells which rows may pair.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import count_below
from ckt_dask.margins.basis import MarginBasis, Regressors, Smooth
from ckt_dask.margins.location import Location, fit_continuous, fit_tied
from ckt_dask.margins.lookup import Lookup, Segments
from ckt_dask.margins.regressors import OutOfFold, boost, boosting_pays, fold_of
from ckt_dask.margins.search import extended
from ckt_dask.pooling.scores import sums_by
from ckt_dask.rows.tables import Rows
from ckt_dask.solvers.least_squares import LeastSquares

# With this share of tied pairs, whatever the covariates, a variable keeps its ties.
_TIED = 0.01
# Weights are capped until they are worth this many rows, or half of the rows: a fit through a few
# heavy rows would leave nothing of them.
_ENOUGH_ROWS = 2000
_ROUNDS = 4
# Rows in a batch: many, so that each table is used often, unless they get columns of their own.
_BATCH, _WIDE_BATCH = 131_072, 16_384


@dataclass(frozen=True)
class Scale:
    """The noise's size: log-linear in a small basis of the regressors and the location."""

    basis: MarginBasis
    coef: Array

    @classmethod
    def of(
        cls,
        regressors: Regressors,
        matrix: Array,
        residual: Array,
        weight: Array,
        units: tuple[Any, ...],
    ) -> "Scale":
        """`matrix` ends with the location."""
        kinds = np.append(regressors.n_labels, 0), np.append(regressors.periods, 0)
        basis = MarginBasis.of(matrix, *kinds, n_knots=5)
        columns, roughness = basis.columns(matrix), basis.roughness()
        # A wrong scale invents little, so here the slopes are shrunk too.
        slopes = np.append(0.0, ~roughness[:, 1:].any(axis=0))
        problem = LeastSquares(columns, weight, np.vstack([roughness, slopes]), units=units)
        size = np.abs(residual) / max(np.average(np.abs(residual), weights=weight), 1e-300)
        log_scale, strengths = np.zeros(len(size)), np.full(len(roughness) + 1, weight.sum() / 10)
        for _ in range(2):
            fit = problem.fit(log_scale + np.minimum(size / np.exp(log_scale), 5) - 1, strengths)
            log_scale, strengths = np.clip(columns @ fit.coef, -2, 2), fit.strengths
        return cls(basis, fit.coef)

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, self.coef[:, None])

    def __call__(self, matrix: Array, known: Segments | None = None) -> Array:
        return np.exp(np.clip(self._lookup(matrix, known)[:, 0], -2, 2))


@dataclass(frozen=True)
class Margin:
    """One variable's. Unless it is tied, `response` transforms each of its sampled `values`.

    The location is the basis times `coef`, plus what is `learned` by a regressor.
    """

    values: Array
    response: Array | None
    coef: Array
    learned: OutOfFold | None = None
    scale: Scale | None = None

    @property
    def tied(self) -> bool:
        return self.response is None

    def transformed(self, y: Array) -> Array:
        assert self.response is not None
        # A step function, because interpolating would depend on more than the order.
        return self.response[count_below(np.ascontiguousarray(y), self.values[:-1])]


@dataclass(frozen=True)
class Margins:
    """`freedom` is the share of the sample's degrees of freedom that the locations used up."""

    regressors: Regressors
    basis: MarginBasis
    margins: tuple[Margin, ...]
    seed: int
    freedom: float
    by_user: bool = False

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, np.column_stack([m.coef for m in self.margins]))

    def locations(self, matrix: Array, fold: Array, known: Segments | None = None) -> Array:
        """By (row, variable), in units of the noise."""
        out = self._lookup(matrix, known)
        for location, margin in zip(out.T, self.margins, strict=True):
            if margin.learned is not None:
                seen = self.regressors.one_hot(matrix) if self.by_user else np.c_[matrix, location]
                location += margin.learned(seen, fold)
        return out

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """The variables as they are to be compared, and their locations."""
        y, locations = np.array(rows.y), np.empty(rows.y.shape)
        learned = any(margin.learned for margin in self.margins)
        wide = learned or self.basis.couples or len(self.regressors.names) > 8
        for start in range(0, len(rows), size := _WIDE_BATCH if wide else _BATCH):
            run, known = slice(start, start + size), Segments()
            matrix = self.regressors(rows.take(run))
            fold = fold_of(rows.take(run), self.seed) if learned else np.empty(0)
            locations[run] = self.locations(matrix, fold, known)
            for x, location, margin in zip(y[run].T, locations[run].T, self.margins, strict=True):
                if not margin.tied:
                    x[:] = margin.transformed(x) - location
                if margin.scale is not None:
                    # The location's segments are this variable's own.
                    x /= margin.scale(np.column_stack([matrix, location]), known)
                    known.pop(matrix.shape[1], None)
        return y, locations

    @property
    def method(self) -> str:
        learned = [margin.learned for margin in self.margins if margin.learned is not None]
        if self.by_user:
            return type(learned[0].fits[0]).__name__
        parts = ["splines" if any(isinstance(t, Smooth) for t in self.basis.terms) else "means"]
        more = {
            "interactions": self.basis.couples,
            "steps": self.basis.steps,
            "boosted trees": learned,
        }
        parts += [name for name, used in more.items() if used]
        return ", ".join(parts)


def fit_margins(
    sample: Rows,
    regressors: Regressors,
    seed: int,
    regressor: Any = None,
    trees: str = "all",
    keep_ties: bool = True,
) -> Margins:
    """With a user's `regressor`, that gives the locations of the variables' normal scores.

    Boosted `trees` are added if they help "all" the variables, to "each" they help, or "never". A
    copula's margins do not `keep_ties`.
    """
    matrix, weight, fold = regressors(sample), _tempered(sample.weights), fold_of(sample, seed)
    ranked, units = [_Ranked.of(y, keep_ties) for y in sample.y.T], _units_of(sample)
    if regressor is None:
        basis, fits = _fit_splines(matrix, weight, ranked, regressors, units)
        margins = [
            own.margin(fit.response, fit.coef) for own, fit in zip(ranked, fits, strict=True)
        ]
        seen = basis, matrix, fold, regressors.n_labels
        each = [slice(j, j + 1) for j in range(len(fits))]
        for some in {"all": [slice(None)], "each": each, "never": []}[trees]:
            margins[some] = _with_trees(margins[some], fits[some], *seen)
        freedom = float(np.mean([fit.freedom for fit in fits]) / len(sample))
    else:
        basis, freedom = MarginBasis(()), 0.0
        margins = [_by_user(regressor, regressors.one_hot(matrix), own, fold) for own in ranked]
    model = Margins(regressors, basis, tuple(margins), seed, freedom, regressor is not None)
    for j, location in enumerate(model.locations(matrix, fold).T):
        if not margins[j].tied:
            residual = margins[j].transformed(sample.y[:, j]) - location
            scale = Scale.of(regressors, np.c_[matrix, location], residual, weight, units)
            margins[j] = replace(margins[j], scale=scale)
    return replace(model, margins=tuple(margins))


def sketch_margins(sample: Rows, regressors: Regressors, seed: int) -> Margins | None:
    """Only the additive locations of the normal scores, or None if a variable is tied.

    That takes a third of the time, and can show that the margins are far from mattering.
    """
    ranked = [_Ranked.of(y) for y in sample.y.T]
    if any(own.tied for own in ranked):
        return None
    matrix, weight = regressors(sample), _tempered(sample.weights)
    basis, margins, freedom = _additive_basis(matrix, weight, regressors), [], []
    problem = _problem(basis, matrix, weight, regressors, _units_of(sample))
    for own in ranked:
        fit = problem.fit(scores := special.ndtri(own.ranks))
        noise = np.sqrt(fit.variance)
        margins.append(own.margin(scores / noise, fit.coef / noise))
        freedom.append(fit.freedom / len(sample))
    return Margins(regressors, basis, tuple(margins), seed, float(np.mean(freedom)))


@dataclass(frozen=True)
class _Ranked:
    """A variable's distinct values, the first row with each, and each row's mid-rank in (0, 1)."""

    values: Array
    first: Array
    ranks: Array
    tied: bool

    @classmethod
    def of(cls, y: Array, keep_ties: bool = True) -> "_Ranked":
        values, first, same, counts = np.unique(y, True, True, True)
        ranks = (np.cumsum(counts) - counts / 2)[same] / len(y)
        tied = bool(counts @ (counts - 1) > _TIED * len(y) * (len(y) - 1))
        return cls(values, first, ranks, tied and keep_ties)

    def margin(
        self, response: Array | None, coef: Array, learned: OutOfFold | None = None
    ) -> Margin:
        return Margin(
            self.values, None if response is None else response[self.first], coef, learned
        )


def _tempered(weight: Array) -> Array:
    """Capped weights, scaled to add up to the number of rows that they are worth."""
    weight = weight / weight.max()
    while weight.sum() ** 2 / (weight @ weight) < min(len(weight) / 2, _ENOUGH_ROWS):
        weight = np.minimum(2 * weight, 1)
    return weight * weight.sum() / (weight @ weight)


def _units_of(rows: Rows) -> tuple[Any, ...]:
    """A shock that a group or a date shares is noise. A spline must not take it for a margin."""
    labels = [rows.group, None if rows.stretch is None else rows.units()]
    numbered = [np.unique(own, return_inverse=True)[1] for own in labels if own is not None]
    return tuple(sums_by(unit, np.ones(len(rows))) for unit in numbered)


def _n_numeric(regressors: Regressors) -> int:
    return max(int(np.sum(regressors.n_labels == 0)), 1)


def _additive_basis(matrix: Array, weight: Array, regressors: Regressors) -> MarginBasis:
    n_numeric = _n_numeric(regressors)
    n_knots = int(np.clip(1.5 * np.sqrt(weight.sum()) / n_numeric**0.75, 4, 100 / n_numeric**0.5))
    return MarginBasis.of(matrix, regressors.n_labels, regressors.periods, n_knots)


def _problem(
    basis: MarginBasis, matrix: Array, weight: Array, regressors: Regressors, units: tuple[Any, ...]
) -> LeastSquares:
    problem = LeastSquares(basis.columns(matrix), weight, basis.roughness(), units=units)
    if weight.sum() >= 3 * (_n_numeric(regressors) + 1):
        return problem
    # Free slopes would leave next to no residuals.
    return replace(problem, floor=np.append(1e-6, np.ones(problem.roughness.shape[1] - 1)))


def _fit_splines(
    matrix: Array,
    weight: Array,
    ranked: list[_Ranked],
    regressors: Regressors,
    units: tuple[Any, ...],
) -> tuple[MarginBasis, list[Location]]:
    """Additive splines, and the interactions and steps that show in either variable's residuals.

    Both variables get the same columns and are fitted on the rows themselves. Then a residual is
    orthogonal to whatever the other margin's error has in those columns, and few rows are enough.
    """
    basis = _additive_basis(matrix, weight, regressors)
    # Rows that pair on their only covariate are too near for a step to come between them.
    n_rounds = 1 if len(regressors.names) == regressors.n_covariates == 1 else _ROUNDS
    for rounds_left in reversed(range(n_rounds)):
        problem = _problem(basis, matrix, weight, regressors, units)
        fits = [(fit_tied if own.tied else fit_continuous)(problem, own.ranks) for own in ranked]
        residuals = [fit.residual for fit in fits]
        if not (rounds_left and (larger := extended(basis, matrix, weight, residuals, units))):
            break
        basis = larger
    return basis, fits


def _with_trees(
    margins: list[Margin],
    fits: list[Location],
    basis: MarginBasis,
    matrix: Array,
    fold: Array,
    n_labels: Array,
) -> list[Margin]:
    """Only what is left in both variables can look like dependence."""
    if len(n_labels) < 2:
        return margins
    locations = Lookup.of(basis, np.column_stack([fit.coef for fit in fits]))(matrix)
    both = zip(locations.T, fits, strict=True)
    seen = [(np.c_[matrix, location], fit.residual, fold, n_labels) for location, fit in both]
    if not all(boosting_pays(*own) for own in seen):
        return margins
    return [replace(m, learned=boost(*own)) for m, own in zip(margins, seen, strict=True)]


def _by_user(regressor: Any, matrix: Array, ranked: _Ranked, fold: Array) -> Margin:
    scores = special.ndtri(ranked.ranks)
    try:
        learned = OutOfFold.of(regressor, matrix, scores, fold)
        noise = max(float(np.std(scores - learned(matrix, fold))), 1e-6)
    except ValueError as error:
        raise InputError(
            f"The regressor given as margins failed on {len(matrix):,} rows ({error}). Change its "
            "parameters, or use margins='auto'."
        ) from error
    response = None if ranked.tied else scores / noise
    return ranked.margin(response, np.zeros(1), replace(learned, factor=1 / noise))
