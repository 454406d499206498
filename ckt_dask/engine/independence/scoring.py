"""One variable's scores given some covariates, from its quick margin or from its full one.

They depend on no other variable, so a search for a graph can keep them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ckt_dask.engine.independence.refusals import check_enough_rows, check_unsettled, check_varies
from ckt_dask.errors import InputError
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
    neighbours_agree,
    share_interactions,
)
from ckt_dask.margins.scores.smoother import Smoothed, Smoother
from ckt_dask.margins.scores.waves import Basis, Waves
from ckt_dask.measures.forms import SIZE, Scores
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.tables import Rows

SEED = 0
# Among so many numbers, a row still has neighbours.
_FEW_NUMBERS = 2
# Beside a full margin, whose time they hardly add to, an index is refined in so many steps.
_INDEX_STEPS = 8


def regressors_of(reading: Reading) -> Regressors:
    """No row is compared with a neighbour here, so each covariate is one to adjust for."""
    if unlisted := [own.columns[0].name for own in reading.nuisance if not own.levels]:
        raise InputError(
            f"{unlisted[0]!r} has over {MAX_LEVELS} labels, too many to hold fixed in a test. "
            "Merge them or, if they only mark rows that depend on each other, pass it as groups."
        )
    regressors = Regressors.of(reading.covariates, reading.nuisance)
    return replace(regressors, n_axes=0, codes=np.zeros((1, 0), np.int64))


def adjusted_for_all(rows: Rows, reading: Reading) -> Rows:
    """The rows as `regressors_of` takes them."""
    return replace(rows, nuisance=reading.covariate_values(rows), level=None)


def of_variable(rows: Rows, number: int) -> Rows:
    return replace(rows, y=rows.y[:, [number]])


@dataclass(frozen=True, repr=False)
class FullMargin:
    """Gives any rows of one variable their conditional ranks. With no covariate, no `model`."""

    model: Margins | None
    ranks: Ranks

    @classmethod
    def of(cls, rows: Rows, regressors: Regressors, name: str) -> "FullMargin":
        check_varies(rows.x1, name)
        model = fit_margins(rows, regressors, SEED) if regressors.names else None
        y, location = _removed(rows, model)
        is_tied = model is not None and bool(model.tied[0])
        return cls(model, Ranks.of(y, rows.weights, location if is_tied else None))

    def __call__(self, rows: Rows) -> Placed:
        y, location = _removed(rows, self.model)
        ranks = self.ranks(y, location).clip(1e-4, 1 - 1e-4)
        return Placed(special.ndtri(ranks), ranks, location)


def _removed(rows: Rows, model: Margins | None) -> tuple[Array, Array]:
    if model is None:
        return rows.x1, np.zeros(len(rows))
    y, locations = model(rows)
    return y[:, 0], locations[:, 0]


class Scored(NamedTuple):
    """A variable's `scores` and `location` in some rows, and the `centring` that made them.

    A quick margin also has the sizes of its `effects`, as `place_quickly` gives them.
    """

    scores: Scores
    location: Array
    centring: Centring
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

    def __init__(self, rows: Rows, regressors: Regressors) -> None:
        assert rows.nuisance is not None
        self.regressors = regressors
        check_enough_rows(len(rows), len(rows) - 1, int(np.sum(regressors.n_labels == 0)))
        self.waves, self.basis = Waves.with_basis(rows.nuisance, regressors.n_labels > 0)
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
        return self._centred(variable, placed)._replace(effects=effects)

    def score_fully(self, rows: Rows, name: str, margin: FullMargin) -> Scored:
        return self._centred(self._checked(rows, name)[0], margin(rows), _INDEX_STEPS)

    def share_a_margin(self, first: Scored, second: Scored) -> bool:
        """Whether what the quick margins have left in both could pass for their dependence."""
        own = agreement(first.main, second.main)
        if not own.any():
            return False
        assert first.effects is not None
        assert second.effects is not None
        block, n_rows = self._smoother.ridge.block, len(self._matrix)
        has_many = len(self.basis.ranks) > _FEW_NUMBERS
        if has_many and share_interactions(first.effects, second.effects, block, own, n_rows):
            return True
        orders = np.vstack([self._orders, *map(np.argsort, self.indices([first, second]))])
        return neighbours_agree(first.main, second.main, own, orders)

    def indices(self, variables: list[Scored]) -> list[Array]:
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

    def _centred(self, variable: Ranked, placed: Placed, n_steps: int = 0) -> Scored:
        centring, scores = self._centrer.fit(variable, placed, n_steps)
        return Scored(scores, placed.location.astype(np.float32), centring)

    @cached_property
    def _orders(self) -> Array:
        """Those in which rows have neighbours: along each smooth number, and in all covariates."""
        orders = list(self._centrer.orders[self.waves.is_smooth])
        labels = [self._matrix[:, j] / self.regressors.n_labels[j] for j in self.waves.labels]
        if len(self.basis.ranks) + len(labels) > 1:
            orders.append(hilbert_order(np.vstack([self.basis.ranks, *labels])))
        return np.array(orders, np.int64).reshape(len(orders), len(self._matrix))


@dataclass(frozen=True, repr=False)
class Scorer:
    """Gives any rows of two variables their scores."""

    waves: Waves
    margins: tuple[FullMargin, ...]
    centrings: tuple[Centring, ...]

    def __call__(self, rows: Rows) -> tuple[list[Scores], Basis]:
        assert rows.nuisance is not None
        basis = self.waves.at(rows.nuisance)
        each = enumerate(zip(self.margins, self.centrings, strict=True))
        scores = [centring(margin(of_variable(rows, j)), basis) for j, (margin, centring) in each]
        return scores, basis
