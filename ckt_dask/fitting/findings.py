"""The part of a fit that does not depend on the method: its counts, and where its rows lie."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.curves.domain import Domain, borrowed_rows, tails_of
from ckt_dask.curves.fitted import Counts, Fitted, Tests, Ties
from ckt_dask.curves.histogram import Histogram
from ckt_dask.curves.steps import Change
from ckt_dask.fitting.default import Learned, projection_to
from ckt_dask.fitting.study import Plan
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, SIGNED, TOTAL, UNTIED
from ckt_dask.pooling.counting import CountedPairs
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.ties import TieRule, rule_weights
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows

MANY_TIES = 0.05


@dataclass(frozen=True)
class Findings:
    """`rows` are as they were read. `paired_levels` are those of the `paired` covariates."""

    rows: PreparedRows
    plan: Plan
    rule: str
    ties: TieRule
    counts: Counts
    paired: Covariates
    paired_levels: Array

    @classmethod
    def of(cls, rows: PreparedRows, plan: Plan, pairs: CountedPairs) -> "Findings":
        """Raise InputError if there is no pair to learn from."""
        totals, mean_tau, ties = pairs.check_totals()
        reading, overall = rows.reading, rows.survey.overall
        counts = Counts(
            reading.variables,
            reading.n_input,
            rows.n_rows,
            reading.n_weightless,
            rows.n_groups,
            round(totals[COUNT]),
            float(max(1 - totals[UNTIED] / totals[TOTAL], 0.0)),
            float(overall[SIGNED] / max(overall @ rule_weights(pairs.rule, overall), 1e-300)),
            mean_tau,
            pairs.pairing.description,
            rows.stretches.n_frequencies if rows.stretches else 0,
        )
        levels = pairs.use("Counting pairs", _paired_levels)
        return cls(rows, plan, pairs.rule, ties, counts, pairs.rows.covariates, levels)

    @property
    def warnings(self) -> list[str]:
        tied = (
            f"{self.counts.tied_share:.0%} of the pairs are tied, which pulls tau-a towards 0. For "
            "the tau-b that SciPy and R report, use ties='b' (--ties b)."
        )
        many = self.rule == "a" and self.counts.tied_share > MANY_TIES
        return [*self.plan.warnings, *[tied] * many]

    def fitted(self, learned: Learned, tests: Tests, jumps: tuple[Change, ...]) -> Fitted:
        counts, adds_up = self.counts, learned.covariates is not None
        whole = self.rows.covariates.completed() if adds_up else self.rows.covariates
        projection = projection_to(whole, learned.covariates or self.paired)
        paired = np.isin(projection.level, self.paired_levels)
        return Fitted(
            covariates=whole,
            domain=domain_of(self.rows, whole, paired, adds_up),
            curve=learned.curve,
            band=learned.band,
            ties=Ties(self.rule, self.ties, projection),
            counts=counts,
            tests=tests,
            attributes={"n_rows_": counts.n_rows, "n_pairs_": counts.n_pairs} | learned.attributes,
            jumps=jumps,
            paired=self.plan.paired if len(self.plan.paired) < len(whole.columns) else None,
            margins=self.plan.note,
        )


def domain_of(rows: PreparedRows, covariates: Covariates, paired: Array, adds_up: bool) -> Domain:
    """`paired` is by level. If the categories add up, a curve speaks for all labels that it met."""
    support, sample = rows.support.padded(len(covariates.levels)), rows.survey.sample
    paired = paired & (support.rows > 0)
    known = paired | adds_up
    for label in covariates.level_codes().T:
        known &= np.isin(label, label[paired]) & (np.bincount(label, support.rows)[label] > 1)
    histogram = Histogram.of(sample, sample.weights, support, covariates.periods)
    return Domain(
        support=support,
        histogram=histogram,
        unpaired=tuple(np.flatnonzero(~paired).tolist()),
        unknown=tuple(np.flatnonzero(~known).tolist()),
        tails=tails_of(sample, support, histogram),
        borrowed=borrowed_rows(covariates, support) * known if adds_up else None,
    )


def _paired_levels(pool: Pool) -> Array:
    return np.unique(pool.records().level)
