"""What is settled before the rows' terms are added up: the terms, the units and the doubts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.engine.independence.scoring import (
    FullMargins,
    Given,
    Scored,
    Scorer,
    adjusted_for_all,
)
from ckt_dask.engine.order import Order, order_of_scores
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.leftover import doubts_of_scores
from ckt_dask.margins.scores.waves import Basis
from ckt_dask.measures.forms import SIZE, Scores, Terms, terms_for
from ckt_dask.model.independence import Allowance, PValues, TermSums, pvalues_of
from ckt_dask.pairs.scores import Units
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.tables import Rows


class Setting(NamedTuple):
    """What is known of all the rows, beside their values."""

    reading: Reading
    n_rows: int
    n_groups: int = 0
    stretches: Stretches | None = None

    @classmethod
    def of(cls, read: PreparedRows) -> "Setting":
        return cls(read.reading.described(), read.n_rows, read.n_groups, read.stretches)


class Outcome(NamedTuple):
    """`margins` says which were used, and `order` is the time that was allowed for, if any."""

    pvalues: PValues
    margins: str
    order: Order | None


@dataclass(frozen=True, repr=False)
class Plan:
    """All that is settled before the rows' terms are added up.

    Where the margins are the full ones, the `scorer` gives any rows their scores.
    """

    setting: Setting
    terms: Terms
    order: Order | None
    allowance: Allowance
    scorer: Scorer | None = None

    @classmethod
    def of(cls, sample: Rows, setting: Setting, given: Given, scored: list[Scored]) -> "Plan":
        first, second = scored
        n_scores = len(first.scores.values), len(second.scores.values)
        terms = terms_for(*n_scores, given.basis.set_sizes)
        series = first.main, second.main, given.basis.cell
        order = order_of_scores(sample, setting.reading, *series, setting.stretches)

        # The centring's error is the same however many more rows it is applied to.
        excess = first.centring.inflation(second.centring, len(sample)) - 1
        inflation = 1 + excess * setting.n_rows / len(sample)
        n_left = min(own.centring.n_beyond + own.centring.left.sum() for own in scored)
        allowance = Allowance(inflation, max(n_left, 1), np.zeros(len(terms.first)))
        return cls(setting, terms, order, allowance)

    def with_margins(
        self, margins: list[FullMargins], given: Given, scored: list[Scored]
    ) -> "Plan":
        """For scores from these full `margins`."""
        centrings = tuple(own.centring for own in scored)
        return replace(self, scorer=Scorer(given.waves, tuple(margins), centrings))

    def shown_by_neighbours(self, sample: Rows, given: Given, scored: list[Scored]) -> Array:
        """By the variables' `main` scores: as `doubts_of_scores`."""
        first, second = (own.main for own in scored)
        if given.is_empty:
            return np.zeros((len(first), len(second)))
        reading = self.setting.reading
        rows = adjusted_for_all(_timed(sample, self.order, reading), reading)
        couples = np.argwhere(np.ones((len(first), len(second))))
        couples[:, 1] += len(first)
        scores = np.concatenate([first, second]).T.astype(float)
        locations = np.column_stack([own.location for own in scored]).astype(float)
        seen = rows, scores, locations, given.regressors, given.lines(scored)
        return doubts_of_scores(*seen, couples, self.setting.n_rows).reshape(len(first), -1)

    def doubting(self, doubts: Array) -> "Plan":
        """They are by the variables' `main` scores. A quicker wave takes the size's."""
        by_term = doubts[self.terms.first.clip(max=SIZE), self.terms.second.clip(max=SIZE)]
        return replace(self, allowance=self.allowance._replace(doubt=by_term))

    @property
    def kinds(self) -> list[Units]:
        kinds = []
        if self.setting.n_groups:
            kinds.append(Units.across_rows(self.setting.n_groups, None))
        if self.order is not None:
            time = self.order.stretches
            kinds.append(Units.over_time(len(time), time.n_frequencies, faint=False))
        return kinds

    def sums(self, rows: Rows, scores: list[Scores], basis: Basis) -> TermSums:
        first, second = scores
        terms = self.terms.of_rows(first, second, basis.modifiers)
        expected = self.terms.expected_squares(first, second, basis.modifiers)
        timed = _timed(rows, self.order, self.setting.reading)
        return TermSums.of(terms, expected, timed, self.kinds)

    def outcome(self, sums: TermSums) -> Outcome:
        pvalues = pvalues_of(sums, self.terms, self.kinds, self.allowance)
        return Outcome(pvalues, self._note(), self.order)

    def outcome_of(self, rows: Rows, given: Given, scored: list[Scored]) -> Outcome:
        """For a table in one piece."""
        return self.outcome(self.sums(rows, [own.scores for own in scored], given.basis))

    def _note(self) -> str:
        if not self.setting.reading.covariate_columns:
            return ""
        if self.scorer is None:
            allowing = "; the p-values allow for what it may leave"
            return "removed by a quick regression" + allowing * bool(self.allowance.doubt.any())
        models = [own.model for own in self.scorer.margins if own.model is not None]
        method = max((own.method for own in models), key=len)
        return f"removed in full ({method}); the p-values allow for what they may leave"


def _timed(rows: Rows, order: Order | None, reading: Reading) -> Rows:
    """With the time and the stretches of an order that the test itself has found."""
    if order is None or order.clock is None:
        return rows
    return order.stretches.mark(replace(rows, time=order.clock.distinct(rows, reading)))
