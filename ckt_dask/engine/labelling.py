"""Study the rows, and make them ready for their pairs' labels: signs, ranks or censored times."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ckt_dask.engine.adjusting import Studied, adjusted, study_couple
from ckt_dask.engine.censoring import study_censored
from ckt_dask.engine.study import Plan, Policy
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.ranks import Ranking
from ckt_dask.margins.removal import Adjustment, Removed
from ckt_dask.measures.definitions import MEASURES, Labels
from ckt_dask.pairs.modes import Mode, NearbyPairs
from ckt_dask.pairs.pooling.everyone import balance
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
# Near 0, rho is so many times tau, and so is what the margins leave over.
_RHO_PER_TAU = 1.5
# The ranks come from a sample. Beyond it, rho is unsure by this over the root of its rows.
_RANK_NOISE = 0.1
# On many rows, pairs that are listed take most of the time. So many partners leave rho a variance
# 6% above that of all pairs, about what 32 leave tau.
MANY_ROWS, _RANK_PARTNERS = 200_000, 8
_AFFORDED_PAIRS = 1_000_000

# From the rows as read, and their variables and locations as the margins leave them: the values to
# compare, and any marks that the labels need.
Scorer = Callable[[Rows, Array, Array | None], tuple[Array, Array | None]]


@dataclass(frozen=True)
class Labelling:
    """What was `studied`, and how pairs get their `labels`.

    `overall` is the measure without the covariates, unless the survey's channels give it.
    `attributes` become the estimator's own.
    """

    studied: Studied
    labels: Labels = field(default_factory=Labels)
    scorer: Scorer | None = None
    overall: float | None = None
    attributes: dict[str, Any] = field(default_factory=dict)

    def adjusted(
        self, rows: PreparedRows, plan: Plan, columns: Callable[[Rows], Array] | None = None
    ) -> PreparedRows:
        """The rows as they are to be paired, with any further `columns` as their `nuisance`."""
        if self.scorer is None and columns is None:
            return adjusted(rows, plan, self.studied.removed)
        covariates, projection = rows.covariates.subset(plan.paired)
        level_rows = np.bincount(projection.level, rows.reading.level_rows)
        change = _Change(plan.adjustment or Adjustment(None, None, None), self.scorer, columns)
        return rows.mapped(change, covariates, level_rows, self.studied.removed)


@dataclass(frozen=True)
class _Change:
    adjustment: Adjustment
    scorer: Scorer | None
    columns: Callable[[Rows], Array] | None

    def __call__(self, rows: Rows, removed: Removed | None = None) -> Rows:
        removed = removed if removed and self.adjustment.margins else self.adjustment.removed(rows)
        y, marks = self.scorer(rows, *removed) if self.scorer else (removed[0], None)
        nuisance = self.columns(rows) if self.columns else None
        return replace(self.adjustment(rows, removed), y=y, marks=marks, nuisance=nuisance)


def suited(mode: Mode, rule: str, rows: PreparedRows) -> Mode:
    """With the automatic number of partners that this measure and these rows call for."""
    if not isinstance(mode, NearbyPairs) or mode.k != "auto":
        return mode
    graded = MEASURES[rule].graded
    if (
        (graded or rows.reading.censored)
        and not rows.covariates.numeric
        and rows.n_rows < MANY_ROWS
    ):
        # Few rows afford all their pairs, and no covariate is blurred by them.
        return replace(
            mode, k=int(np.clip(_AFFORDED_PAIRS // rows.n_rows, 32, max(rows.n_rows, 32)))
        )
    return replace(mode, k=_RANK_PARTNERS) if graded and rows.n_rows > MANY_ROWS else mode


def study_measure(rows: PreparedRows, policy: Policy) -> Labelling:
    if rows.reading.censored:
        studied, follower, attributes = study_censored(rows, policy)
        labels = Labels(censoring=follower.censoring)
        return Labelling(studied, labels, follower, np.nan, attributes)
    if not MEASURES[policy.rule].graded:
        return Labelling(study_couple(rows, policy))
    studied = study_couple(rows, replace(policy, always=True))
    known = {"adjustment": studied.plan.adjustment, "n_rows": rows.n_rows}
    ranking, overall, doubt = rows.runner.call(_STAGE, _rank, rows.sample(), **known)

    def of_ranks(plan: Plan) -> Plan:
        change = plan.adjustment
        if change and change.strata and change.strata.tied.any() and rows.matching is None:
            # A tied variable's ranks have the mean 0 at any location, so any two rows may pair.
            change = replace(change, strata=None)
        unsure = float(np.hypot(_RHO_PER_TAU * plan.doubt, doubt))
        note = plan.note.replace(
            ", pairing rows of like fitted mean", ", ranked by an ordered probit"
        )
        return replace(plan, adjustment=change, doubt=unsure, note=note)

    screened = studied.screened and of_ranks(studied.screened)
    studied = studied._replace(plan=of_ranks(studied.plan), screened=screened)
    return Labelling(studied, Labels(graded=True), ranking, overall)


def _rank(sample: Rows, adjustment: Adjustment | None, n_rows: int) -> tuple[Ranking, float, float]:
    """The conditional ranks, the plain rho, and the error of rho that the ranks' own adds."""
    margins, weight = adjustment.margins if adjustment else None, sample.weights
    y, locations = adjustment.removed(sample) if adjustment else (sample.y, None)
    ranking = Ranking.of(sample, y, locations, margins.tied if margins else np.zeros(2, bool))
    ranks = np.array([balance(own, weight) for own in sample.y.T])
    products = ranks * weight @ ranks.T
    overall = products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-300)
    return ranking, float(overall), _RANK_NOISE * np.sqrt(max(1 / len(sample) - 1 / n_rows, 0))
