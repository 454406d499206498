"""One variable's scores given some covariates, from its quick margin or from its full one.

They depend on no other variable, so a search for a graph can keep them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ckt_dask.engine.independence.refusals import (
    Untestable,
    check_enough_rows,
    check_unsettled,
    check_varies,
)
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins
from ckt_dask.margins.learning.lesson import Ranked
from ckt_dask.margins.model import Margins
from ckt_dask.margins.ranks import Ranks
from ckt_dask.margins.scores.centring import Centrer, Centring
from ckt_dask.margins.scores.quick import Placed, place_quickly
from ckt_dask.margins.scores.sharing import (
    agreement,
    hilbert_order,
    left_in_interactions,
    neighbours_agree,
)
from ckt_dask.margins.scores.smoother import Smoothed, Smoother
from ckt_dask.margins.scores.waves import Basis, Detail, Waves
from ckt_dask.measures.forms import SIZE, Scores
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.survey import SAMPLE_ROWS, some_rows
from ckt_dask.rows.tables import Rows

SEED = 0
_FINE = Detail()
# All but one category's labels may each need a column of a dense matrix.
_MOST_LABELS = 2 * MAX_LEVELS
# A conditional rank stays so far from 0 and 1, which bounds its normal score.
_LEAST_RANK = 1e-4
# Among so many numbers, a row still has neighbours.
_FEW_NUMBERS = 2
# Beside a full margin, whose time they hardly add to, an index is refined in so many steps.
_INDEX_STEPS = 6


def regressors_of(reading: Reading) -> Regressors:
    """No row is compared with a neighbour here, so each covariate is one to adjust for."""
    if unlisted := [own.columns[0].name for own in reading.nuisance if not own.levels]:
        raise Untestable(
            f"{unlisted[0]!r} has over {MAX_LEVELS} labels, too many to hold fixed in a test. "
            "Merge them or, if they only mark rows that depend on each other, pass it as groups."
        )
    regressors = Regressors.of(reading.covariates, reading.nuisance)
    if regressors.n_labels.sum() > _MOST_LABELS:
        raise Untestable(
            f"The covariates have over {_MOST_LABELS:,} labels in all, too many to hold fixed in a "
            "test. Merge some, or leave a category out."
        )
    return replace(regressors, n_axes=0, codes=np.zeros((1, 0), np.int64))


def adjusted_for_all(rows: Rows, reading: Reading) -> Rows:
    """The rows as `regressors_of` takes them."""
    return replace(rows, nuisance=reading.covariate_values(rows), level=None)


def of_variable(rows: Rows, number: int) -> Rows:
    return replace(rows, y=rows.y[:, [number]])


@dataclass(frozen=True, repr=False)
class FullMargins:
    """Gives any rows of some variables their conditional ranks. No covariate means no `model`."""

    model: Margins | None
    ranks: tuple[Ranks, ...]

    @classmethod
    def of(cls, rows: Rows, regressors: Regressors, names: Sequence[str]) -> "FullMargins":
        for y, name in zip(rows.y.T, names, strict=True):
            check_varies(y, name)
        model = fit_margins(rows, regressors, SEED) if regressors.names else None
        rows = some_rows(rows, SAMPLE_ROWS, SEED)
        y, locations = _removed(rows, model)
        tied = np.zeros(len(names), bool) if model is None else model.tied
        each = zip(y.T, locations.T, tied, strict=True)
        ranks = (Ranks.of(own, rows.weights, at if is_tied else None) for own, at, is_tied in each)
        return cls(model, tuple(ranks))

    @property
    def has_network(self) -> bool:
        return self.model is not None and self.model.network is not None

    def __call__(self, rows: Rows) -> list[Placed]:
        y, locations = _removed(rows, self.model)
        placed = []
        for own, values, location in zip(self.ranks, y.T, locations.T, strict=True):
            ranks = own(values, location).clip(_LEAST_RANK, 1 - _LEAST_RANK)
            placed.append(Placed(special.ndtri(ranks), ranks, location))
        return placed


def _removed(rows: Rows, model: Margins | None) -> tuple[Array, Array]:
    return (rows.y, np.zeros(rows.y.shape)) if model is None else model(rows)


def placed_by(margins: Sequence[FullMargins], rows: Rows) -> list[Placed]:
    """Both variables, which have their `margins` together or one each."""
    if len(margins) == 1:
        return margins[0](rows)
    return [own(of_variable(rows, j))[0] for j, own in enumerate(margins)]


class Scored(NamedTuple):
    """A variable's `scores` and `location` in some rows, and the `centring` that made them.

    `sharpness` is the spread of what the covariates explain, over that of the rest. A quick margin
    also has the sizes of its `effects`, as `place_quickly` gives them.
    """

    scores: Scores
    location: Array
    centring: Centring
    sharpness: float
    effects: Array | None = None

    @property
    def main(self) -> Array:
        """The rising score, and its size if it has one."""
        return self.scores.values[: SIZE + 1]


@dataclass
class Variable:
    """What has been fitted of one variable given some covariates, so that nothing is fitted twice.

    A table in one piece has `quick` scores, and maybe `full` ones. A large one has only `margin`,
    which is then a task.
    """

    quick: Scored | None = None
    full: Scored | None = None
    margin: Any = None


class Given:
    """The covariates of some rows, with all that the variables share of them.

    The rows are `adjusted_for_all`. Its methods take the same rows with one variable.
    """

    def __init__(self, rows: Rows, regressors: Regressors, detail: Detail = _FINE) -> None:
        assert rows.nuisance is not None
        self.regressors = regressors
        check_enough_rows(len(rows), len(rows) - 1, int(np.sum(regressors.n_labels == 0)))
        self.waves, self.basis = Waves.with_basis(rows.nuisance, regressors.n_labels > 0, detail)
        check_enough_rows(len(rows), self.waves.n_spare, int(self.waves.is_smooth.sum()))
        self._smoother = Smoother(self.basis)
        self._centrer = Centrer(self._smoother)
        self._matrix = rows.nuisance

    @property
    def is_empty(self) -> bool:
        return not self.basis.set_sizes

    def score_quickly(self, rows: Rows, name: str) -> Scored:
        variable, first_fit = self._checked(rows, name)
        placed, effects = place_quickly(variable, first_fit, self._smoother)
        return self._centred(variable, first_fit, placed)._replace(effects=effects)

    def score_fully(self, rows: Rows, name: str, placed: Placed) -> Scored:
        """From the ranks that a full margin gives."""
        return self._centred(*self._checked(rows, name), placed, _INDEX_STEPS)

    def signs_of_a_margin(self, first: Scored, second: Scored) -> tuple[Array, bool]:
        """Of one that two quick fits have left: `left_in_interactions` and `neighbours_agree`."""
        own = agreement(first.main, second.main)
        intricate = np.zeros(own.shape)
        if not own.any():
            return intricate, False
        assert first.effects is not None
        assert second.effects is not None
        if len(self.basis.ranks) > _FEW_NUMBERS:
            block, n_rows = self._smoother.ridge.block, len(self._matrix)
            intricate = left_in_interactions(first.effects, second.effects, block, own, n_rows)
        orders = np.vstack([self._orders, *map(np.argsort, self._indices([first, second]))])
        return intricate, neighbours_agree(first.main, second.main, own, orders)

    def lines(self, variables: list[Scored]) -> Array:
        """The rows' places along each number, also within each cell, and along the indices."""
        lines = [*self.basis.ranks, *self._within_cells, *self._indices(variables)]
        return np.reshape(lines, (len(lines), len(self._matrix)))

    @property
    def _within_cells(self) -> list[Array]:
        if not self.waves.in_cells:
            return []
        smooth = self.basis.ranks[self.waves.is_smooth]
        return list((self.basis.cell + smooth) / len(self.waves.cells))

    def _indices(self, variables: list[Scored]) -> list[Array]:
        """The rows' places along each variable's index."""
        each = (own.centring.own.along_index(self.basis) for own in variables)
        return [places for places in each if places is not None]

    def _checked(self, rows: Rows, name: str) -> tuple[Ranked, Smoothed]:
        check_varies(rows.x1, name)
        variable = Ranked.of(rows.x1)
        first_fit = self._smoother.smoothed(variable.scores)
        share_left = first_fit.residual.var() / variable.scores.var()
        check_unsettled(rows, self.regressors, name, share_left)
        return variable, first_fit

    def _centred(
        self, variable: Ranked, first_fit: Smoothed, placed: Placed, n_steps: int = 0
    ) -> Scored:
        centring, scores = self._centrer.fit(variable, placed, n_steps)
        sharpness = np.std(variable.scores - first_fit.residual) / first_fit.residual.std()
        return Scored(scores, placed.location.astype(np.float32), centring, float(sharpness))

    @cached_property
    def _orders(self) -> Array:
        """Those in which rows have neighbours: along `lines`, and in all covariates at once."""
        orders = list(self._centrer.orders[self.waves.is_smooth])
        orders += map(np.argsort, self._within_cells)
        labels = [self._matrix[:, j] / self.regressors.n_labels[j] for j in self.waves.labels]
        if len(self.basis.ranks) + len(labels) > 1:
            orders.append(hilbert_order(np.vstack([self.basis.ranks, *labels])))
        return np.array(orders, np.int64).reshape(len(orders), len(self._matrix))


@dataclass(frozen=True, repr=False)
class Scorer:
    """Gives any rows of two variables their scores."""

    waves: Waves
    margins: tuple[FullMargins, ...]
    centrings: tuple[Centring, ...]

    def __call__(self, rows: Rows) -> tuple[list[Scores], Basis]:
        assert rows.nuisance is not None
        basis = self.waves.at(rows.nuisance)
        each = zip(self.centrings, placed_by(self.margins, rows), strict=True)
        return [centring(placed, basis) for centring, placed in each], basis
