"""Some rows, and each step by which margins learn from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors, Smooth
from ckt_dask.margins.learning.calendar import with_calendar
from ckt_dask.margins.learning.location import Location, Ranked, Within, fit_continuous, fit_tied
from ckt_dask.margins.learning.search import Search, is_smooth
from ckt_dask.margins.leftover import Neighbours, space_of, standardised
from ckt_dask.margins.model import Conditional, Margin, Margins
from ckt_dask.margins.network import Network, train_network
from ckt_dask.margins.noise import Scale, Shape, cosines
from ckt_dask.margins.regressors import OutOfFold, fold_of
from ckt_dask.rows.survey import some_rows
from ckt_dask.rows.tables import Rows, sums_by
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares

# After its first round, the search for interactions and steps sees only so many rows and knots.
_ROUNDS, SEARCHED_ROWS, _COARSE_KNOTS = 3, 12_000, 20
# Weights are capped until they are worth this many rows, or half of the rows: a fit through a few
# heavy rows would leave nothing of them.
_ENOUGH_ROWS = 2000
_FEWEST_TRAINED = 1000
# The kurtosis of an event in one row of fifteen.
_RARE = 13
# A network is tried if neighbours agree by so many standard errors.
_AGREEING = 3.5
# It also learns so many cosines of each score's rank, with this weight, for the shape's sake.
_TRAINED_COSINES, _COSINE_WEIGHT = 4, 0.5


@dataclass(frozen=True)
class Lesson:
    rows: Rows
    regressors: Regressors
    seed: int
    keep_ties: bool

    @classmethod
    def of(cls, rows: Rows, regressors: Regressors, seed: int, keep_ties: bool) -> "Lesson":
        if rows.match is not None:
            rows = rows.take(np.argsort(rows.match, kind="stable"))
        regressors = with_calendar(regressors, rows)
        return cls(regressors.unclocked(rows), regressors, seed, keep_ties)

    def part(self, n_rows: float) -> "Lesson":
        rows = some_rows(self.rows, n_rows, self.seed)
        return self if rows is self.rows else replace(self, rows=rows)

    @cached_property
    def matrix(self) -> Array:
        return self.regressors.with_cycles(self.regressors(self.rows))

    @cached_property
    def weight(self) -> Array:
        """Capped weights, scaled to add up to the number of rows that they are worth."""
        weight = self.rows.weights / self.rows.weights.max()
        while weight.sum() ** 2 / (weight @ weight) < min(len(weight) / 2, _ENOUGH_ROWS):
            weight = np.minimum(2 * weight, 1)
        weight = weight * weight.sum() / (weight @ weight)
        return weight if self.within is None else weight * self.within.freedom + 1e-9

    @cached_property
    def within(self) -> Within | None:
        return None if self.rows.match is None else Within.of(self.rows.match)

    @cached_property
    def units(self) -> tuple[Any, ...]:
        """A shock that a group or a date shares is noise, and must not pass for a margin."""
        rows = self.rows
        labels = [] if self.within else [rows.group, None if rows.stretch is None else rows.units()]
        numbered = [np.unique(own, return_inverse=True)[1] for own in labels if own is not None]
        return tuple(sums_by(unit, np.ones(len(rows))) for unit in numbered)

    @cached_property
    def ranked(self) -> list[Ranked]:
        return [Ranked.of(y, self.keep_ties) for y in self.rows.y.T]

    @cached_property
    def additive(self) -> MarginBasis:
        n = self._n_numeric
        n_knots = int(np.clip(1.5 * np.sqrt(self.weight.sum()) / n**0.75, 4, 100 / n**0.5))
        return MarginBasis.of(self.matrix, *self.regressors.kinds, n_knots)

    @cached_property
    def coarse(self) -> MarginBasis:
        return self.additive.coarser(_COARSE_KNOTS)

    @property
    def is_large(self) -> bool:
        """Then what a quick look misses is far below tau's noise."""
        return bool(self.weight.sum() > SEARCHED_ROWS)

    @property
    def _n_numeric(self) -> int:
        return max(int(np.sum(self.regressors.kinds[0] == 0)), 1)

    def search(self, basis: MarginBasis) -> Search:
        return replace(self._search, basis=basis)

    @cached_property
    def _search(self) -> Search:
        return Search.of(self.coarse, self.matrix, self.weight, self.units)

    def problem(self, basis: MarginBasis, network: Network | None = None) -> LeastSquares:
        def columns(some: slice | Array) -> Array:
            own = basis.columns(self.matrix[some], network(self.matrix[some]) if network else None)
            return own if self.within is None else self.within.centred(own, some)

        roughness = basis.roughness(network.width if network else 0)
        design = Design(columns, len(self.rows))
        problem = LeastSquares(design, self.weight, roughness, units=self.units)
        if self.weight.sum() >= 3 * (self._n_numeric + 1):
            return problem
        # Free slopes would leave next to no residuals.
        return replace(problem, floor=np.append(1e-6, np.ones(roughness.shape[1] - 1)))

    def located(
        self, basis: MarginBasis, network: Network | None = None
    ) -> tuple[Margins, list[Location]]:
        """All variables get the same columns, and are fitted on the rows themselves.

        Then a residual is orthogonal to whatever another margin's error has in those columns.
        """
        problem, margins, fits = self.problem(basis, network), [], []
        for own in self.ranked:
            if own.tied and self.within is None:
                fit = fit_tied(problem, own.ranks)
            else:
                fit = fit_continuous(problem, own.ranks, self.within, transform=not own.tied)
            response = None if own.tied or fit.response is None else fit.response[own.first]
            margins.append(Margin(own.values, response, fit.coef))
            fits.append(fit)
        freedom = float(np.mean([fit.freedom for fit in fits]) / len(self.rows))
        shrunk = float(np.mean([fit.shrunk for fit in fits]) / self.weight.sum())
        shared = self.regressors, basis, tuple(margins), self.seed
        return Margins(*shared, freedom, False, network, shrunk), fits

    def refitted(self, model: Margins, basis: MarginBasis) -> Margins:
        same = (model.basis.couples, model.basis.steps) == (basis.couples, basis.steps)
        return model if same else self.located(basis)[0]

    def by_splines(self) -> tuple[Margins, MarginBasis]:
        """The additive model, and its basis with the interactions and steps that residuals show."""
        model, fits = self.located(self.coarse if self.is_large else self.additive)
        residuals = [fit.residual for fit in fits]
        # Few knots serve, and no step need be sought, unless something finer is left.
        smooth = self.is_large and is_smooth(self.matrix, self.weight, residuals)
        if self.is_large and not smooth:
            model, fits = self.located(self.additive)
        lesson, few, basis = self, self.part(SEARCHED_ROWS), model.basis
        for turn in range(_ROUNDS):
            fits = few.located(basis)[1] if turn else fits
            residuals = [fit.residual for fit in fits]
            # A few rare events side by side would pass for a step.
            tied = (r for r, own in zip(residuals, self.ranked, strict=True) if own.tied)
            rare = self.regressors.alone and any(np.mean(r**4) > _RARE * r.var() ** 2 for r in tied)
            larger = lesson.search(basis).extended(residuals, (turn > 0 or not smooth) and not rare)
            if larger is None:
                break
            lesson, basis = few, replace(larger, terms=few.coarse.terms)
        return model, replace(basis, terms=model.basis.terms)

    def by_user(self, regressor: Any) -> Margins:
        matrix, fold = self.regressors.one_hot(self.matrix), fold_of(self.rows, self.seed)
        margins = []
        for own in self.ranked:
            scores = special.ndtri(own.ranks)
            try:
                learned = OutOfFold.of(regressor, matrix, scores, fold)
                residual = scores - learned(matrix, fold)
            except ValueError as error:
                raise InputError(
                    f"The regressor given as margins failed on {len(matrix):,} rows ({error}). "
                    "Change its parameters, or use margins='auto'."
                ) from error
            noise = max(float(np.std(residual)), 1e-6)
            response = None if own.tied else scores[own.first] / noise
            learned = replace(learned, factor=1 / noise)
            margins.append(Margin(own.values, response, np.zeros(1), learned))
        return Margins(self.regressors, MarginBasis(()), tuple(margins), self.seed, 0.0, True)

    def _at(self, model: Margins) -> Conditional:
        return Conditional(model, self.regressors(self.rows), model.folds(self.rows))

    def _beside(self, model: Margins, location: Array, n_knots: int) -> MarginBasis:
        """A coarse basis of the regressors and a location."""
        terms = (self.additive if model.by_user else model.basis).terms
        coarse = MarginBasis(terms).coarser(n_knots).terms
        return MarginBasis((*coarse, Smooth.of(location, 0.0, n_knots)))

    def scaled(self, model: Margins) -> Margins:
        at, margins = self._at(model), list(model.margins)
        for j in np.flatnonzero(~model.tied).tolist():
            residual = margins[j].transformed(self.rows.y[:, j]) - at.locations[:, j]
            basis = self._beside(model, at.locations[:, j], 5)
            scale = Scale.of(basis, at.beside(j), residual, self.weight, self.units)
            margins[j] = replace(margins[j], scale=scale)
        return replace(model, margins=tuple(margins))

    def shaped(self, model: Margins, wanted: Array) -> Margins:
        at, margins, shrunk = self._at(model), list(model.margins), 0.0
        n_knots = int(np.clip(1.2 * self.weight.sum() ** 0.2, 4, 14))
        for j in np.flatnonzero(wanted).tolist():
            residual = at.score(j, margins[j].transformed(self.rows.y[:, j]))
            basis = self._beside(model, at.locations[:, j], n_knots)
            seen = at.beside(j), at.hidden, residual, self.weight, self.units
            shape, left = Shape.of(basis, *seen)
            margins[j], shrunk = replace(margins[j], shape=shape), shrunk + left
        shrunk /= len(margins) * self.weight.sum()
        return replace(model, margins=tuple(margins), shrunk=model.shrunk + shrunk)

    def targets(self, model: Margins) -> list[Array]:
        """For each variable, columns that the regressors should no longer foretell.

        They are its score, and unless it is tied, the further cosines of that score's rank.
        """
        return self._targets(*model(self.rows), model.tied)

    def _targets(self, y: Array, locations: Array, are_tied: Array) -> list[Array]:
        targets = []
        for j, tied in enumerate(are_tied):
            if tied:
                targets.append(standardised(y[:, [j]], locations[:, [j]], np.ones(1, bool)))
                continue
            ranks = space_of(y[:, [j]], 2048)[:, 0]
            targets.append(np.c_[special.ndtri(ranks), cosines(ranks, 6)[:, 1:]])
        return [own - self.weight @ own / self.weight.sum() for own in targets]

    @property
    def affords_network(self) -> bool:
        return self.matrix.shape[1] > 1 and self.weight.sum() >= _FEWEST_TRAINED

    def is_settled(self, model: Margins) -> bool:
        """Whether nothing foretells the scores: no regressor, location, couple or neighbour."""
        y, locations = model(self.rows)
        targets, search = self._targets(y, locations, model.tied), self.search(model.basis)
        each = zip(locations.T, targets, model.tied, strict=True)
        if any(search.beside(location).moves(own) for location, own, tied in each if not tied):
            return False
        return self.matrix.shape[1] < 2 or not self.is_foretold(model.basis, targets)

    def is_foretold(self, basis: MarginBasis, targets: list[Array]) -> bool:
        """Whether a couple of regressors, or a row's neighbours, foretell the first targets."""
        values = np.hstack([own[:, :3] for own in targets])
        if self.search(basis).couples(values):
            return True
        near = Neighbours.of(self.rows, space_of(self.matrix))
        return bool(near.foretold(self.weight[:, None] * values).max() > _AGREEING)

    def network(self, model: Margins) -> Network | None:
        """For what the locations leave."""
        margins = tuple(replace(own, scale=None) for own in model.margins)
        y, locations = replace(model, margins=margins)(self.rows)
        waves = []
        for j, tied in enumerate(model.tied):
            if tied:
                y[:, [j]] = standardised(y[:, [j]], locations[:, [j]], np.ones(1, bool))
                continue
            ranks = space_of(y[:, [j]])[:, 0]
            waves.append(_COSINE_WEIGHT * cosines(ranks, _TRAINED_COSINES)[:, 1:])
        basis, values = MarginBasis(model.basis.terms), np.hstack([y.clip(-5, 5), *waves])
        coef = np.column_stack([own.coef[: basis.roughness().shape[1]] for own in margins])
        seen = self.rows, self.matrix, values - values.mean(axis=0), self.weight
        return train_network(Network(basis, coef, ()), *seen, self.seed)
