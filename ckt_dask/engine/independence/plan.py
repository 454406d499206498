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
from ckt_dask.engine.study import are_ticks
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

# Positions are spread by this, where rows side by side in the input have nothing in common.
_FAR_APART = 100
# A summary names a doubt of so many standard errors.
_NOTABLE = 0.5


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
        # Where the noise spans only a few rows, both variables' ranks follow the rows' own spacing.
        by_spacing = min(first.sharpness, second.sharpness) / len(sample)
        allowance = Allowance(inflation, max(n_left, 1), np.full(len(terms.first), by_spacing))
        return cls(setting, terms, order, allowance)

    def with_margins(
        self, margins: list[FullMargins], given: Given, scored: list[Scored]
    ) -> "Plan":
        """For scores from these full `margins`."""
        centrings = tuple(own.centring for own in scored)
        return replace(self, scorer=Scorer(given.waves, tuple(margins), centrings))

    def shown_by_neighbours(self, sample: Rows, given: Given, scored: list[Scored]) -> Array:
        """By term: as `doubts_of_scores`."""
        if given.is_empty:
            return np.zeros(len(self.terms.first))
        rows = adjusted_for_all(self._as_neighbours(sample), self.setting.reading)
        first, second = (own.scores.values for own in scored)
        by_term = np.column_stack([self.terms.first, len(first) + self.terms.second])
        couples, couple = np.unique(by_term, axis=0, return_inverse=True)
        scores = np.concatenate([first, second]).T.astype(float)
        locations = np.column_stack([own.location for own in scored]).astype(float)
        seen = rows, scores, locations, given.regressors, given.lines(scored)
        return doubts_of_scores(*seen, couples, self.setting.n_rows)[couple]

    def is_in_time(self, sample: Rows) -> bool:
        """Whether rows that follow each other share their noise.

        Those that are alike along a measured number, and no clock, share a margin.
        """
        if self.order is None:
            return False
        clock, reading = self.order.clock, self.setting.reading
        if clock is None or clock.column is None:
            return True
        is_date = reading.covariate_columns[clock.column].kind == "date"
        return is_date or are_ticks(np.unique(clock.of(sample, reading)))

    def _as_neighbours(self, sample: Rows) -> Rows:
        """Rows that are near in time or in the input tell of no margin, if they are in time."""
        if self.is_in_time(sample):
            return _timed(sample, self.order, self.setting.reading)
        return replace(sample, position=sample.position * _FAR_APART)

    def by_term(self, doubts: Array) -> Array:
        """From doubts by the variables' `main` scores. A quicker wave takes the size's."""
        return doubts[self.terms.first.clip(max=SIZE), self.terms.second.clip(max=SIZE)]

    def doubting(self, *doubts: Array) -> "Plan":
        """With these further doubts, each by term."""
        total = np.linalg.norm([self.allowance.doubt, *doubts], axis=0)
        return replace(self, allowance=self.allowance._replace(doubt=total))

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
            in_errors = self.allowance.doubt.max() * np.sqrt(self.setting.n_rows)
            return "removed by a quick regression" + allowing * bool(in_errors > _NOTABLE)
        models = [own.model for own in self.scorer.margins if own.model is not None]
        method = max((own.method for own in models), key=len)
        return f"removed in full ({method}); the p-values allow for what they may leave"


def _timed(rows: Rows, order: Order | None, reading: Reading) -> Rows:
    """With the time and the stretches of an order that the test itself has found."""
    if order is None or order.clock is None:
        return rows
    return order.stretches.mark(replace(rows, time=order.clock.distinct(rows, reading)))
