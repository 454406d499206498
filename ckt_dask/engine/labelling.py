"""Make the rows ready for their pairs' labels: signs, ranks or censored times."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ckt_dask.engine.adjusting import Margined, adjusted
from ckt_dask.engine.censoring import study_censored
from ckt_dask.engine.study import Plan, Policy
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.ranks import Ranking
from ckt_dask.margins.removal import Adjustment, Removal
from ckt_dask.measures.definitions import MEASURES, Labels
from ckt_dask.pairs.pooling.everyone import balance
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
# Near 0, rho is so many times tau, and so is what the margins leave over.
_RHO_PER_TAU = 1.5
# The ranks come from a sample. Beyond it, rho is unsure by this over the root of its rows.
_RANK_NOISE = 0.1

# From the rows as read, and their variables and locations as the margins leave them: the values to
# compare, and any marks that the labels need.
Scorer = Callable[[Rows, Array, Array | None], tuple[Array, Array | None]]
# Gives rows as read the columns of a regression's terms.
TermColumns = Callable[[Rows], Array]


@dataclass(frozen=True)
class Labelling:
    """The `plan` for two variables whose rows pair with neighbours, and their pairs' `labels`.

    `overall` is the measure without the covariates, unless the survey's channels give it.
    `attributes` become the estimator's own.
    """

    plan: Plan
    labels: Labels = field(default_factory=Labels)
    scorer: Scorer | None = None
    overall: float | None = None
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: PreparedRows, plan: Plan, rule: str) -> "Labelling":
        if not MEASURES[rule].graded:
            return cls(plan)
        ranked, overall = with_ranks(rows, Margined.of(plan))
        change = plan.adjustment
        if change and rows.matching is None:
            # A tied variable's ranks have the mean 0 at any location, so any two rows may pair.
            change = replace(change, strata=None)
        plan = Plan(change, float(ranked.doubt[0]), ranked.note)
        return cls(plan, Labels(graded=True), ranked.removal.ranking, overall)

    @classmethod
    def of_censored(cls, rows: PreparedRows, policy: Policy) -> "Labelling":
        plan, follower, attributes = study_censored(rows, policy)
        return cls(plan, Labels(censoring=follower.censoring), follower, np.nan, attributes)

    def adjusted(self, rows: PreparedRows, terms: TermColumns | None = None) -> PreparedRows:
        """The rows as they are to be paired, with any `terms` of a regression."""
        if self.scorer is None and terms is None:
            return adjusted(rows, self.plan)
        return rows.changed(_Change(self.plan.adjustment or Adjustment(), self.scorer, terms))


@dataclass(frozen=True)
class _Change:
    adjustment: Adjustment
    scorer: Scorer | None
    terms: TermColumns | None

    def __call__(self, rows: Rows) -> Rows:
        removed = self.adjustment.removed(rows)
        y, marks = self.scorer(rows, *removed) if self.scorer else (removed[0], None)
        terms = self.terms(rows) if self.terms else None
        return replace(self.adjustment(rows, removed), y=y, marks=marks, terms=terms)


def with_ranks(rows: PreparedRows, margined: Margined) -> tuple[Margined, float]:
    """With conditional ranks in place of the variables. Also the plain rho of the first two."""
    ranking, overall, n_sampled = rows.runner.call(
        _STAGE, _rank, rows.sample(), removal=margined.removal
    )
    of_ranks = _RANK_NOISE * np.sqrt(max(1 / n_sampled - 1 / rows.n_rows, 0))
    note = margined.note
    for by_strata in (", pairing", ", and are compared between"):
        note = note.replace(
            f"{by_strata} rows of like fitted mean", ", ranked by an ordered probit"
        )
    removal = replace(margined.removal, ranking=ranking)
    return Margined(removal, np.hypot(_RHO_PER_TAU * margined.doubt, of_ranks), note), overall


def _rank(sample: Rows, removal: Removal) -> tuple[Ranking, float, int]:
    y, locations = removal.residuals(sample)
    ranking = Ranking.of(sample, y, locations, np.isin(np.arange(y.shape[1]), removal.tied))
    ranks = np.array([balance(own, sample.weights) for own in sample.y.T[:2]])
    products = ranks * sample.weights @ ranks.T
    overall = products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-300)
    return ranking, float(overall), len(sample)
