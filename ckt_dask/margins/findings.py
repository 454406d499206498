"""The part of a fit that does not depend on the method: counts, tests and where the rows lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.curves.bands import Band
from ckt_dask.curves.fitted import ConstancyTest, Counts, Fitted
from ckt_dask.curves.histogram import Histogram
from ckt_dask.curves.shapes import Curve
from ckt_dask.curves.waves import Waves
from ckt_dask.inference.score_tests import global_tests
from ckt_dask.inference.screening import Screening, screen
from ckt_dask.inference.small_levels import least_errors
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, SIGNED, TOTAL, UNTIED
from ckt_dask.margins.study import Study
from ckt_dask.pooling.counting import CountedPairs
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.ties import TieRule, rule_weights
from ckt_dask.rows.covariates import Covariates, Projection, level_key
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.support import Support

_MANY_TIES = 0.05


@dataclass(frozen=True)
class Findings:
    """`rows` are as they were read, and `paired_levels` those of the pool that have pairs.

    `least_errors` are by level of the pool, for a method that fits each level alone.
    """

    rows: PreparedRows
    study: Study
    rule: str
    ties: TieRule
    counts: Counts
    tests: tuple[ConstancyTest, ConstancyTest]
    importance: Array
    paired_levels: Array
    least_errors: Array | None

    @classmethod
    def of(cls, rows: PreparedRows, study: Study, pairs: CountedPairs) -> "Findings":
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
        waves = Waves.of(rows.covariates, rows.support)
        known = {"tests": study.tests, "screening": study.screening}
        n_levels = len(pairs.rows.support.rows)
        tested = pairs.use("Testing", _test, waves=waves, n_levels=n_levels, **known)
        return cls(rows, study, pairs.rule, ties, counts, *tested)

    @property
    def warnings(self) -> list[str]:
        tied = (
            f"{self.counts.tied_share:.0%} of the pairs are tied, which pulls tau-a towards 0. For "
            "the tau-b that SciPy and R report, use ties='b' (--ties b)."
        )
        many = self.rule == "a" and self.counts.tied_share > _MANY_TIES
        return [*self.study.warnings, *[tied] * many]

    def fitted(
        self,
        curve: Curve,
        band: Band | None,
        attributes: dict[str, Any],
        covariates: Covariates | None,
    ) -> Fitted:
        """With the method's part, which is as in `estimators.base.Learned`."""
        rows, study, counts = self.rows, self.study, self.counts
        whole = rows.covariates if covariates is None else rows.covariates.completed()
        support, sample = rows.support.padded(len(whole.levels)), rows.survey.sample
        projection = _projection(whole, study.paired, covariates)
        paired = np.isin(projection.level, self.paired_levels) & (support.rows > 0)
        known = _known_levels(whole, support, paired, add_up=covariates is not None)
        allowance = replace(study.allowance, waves=Waves.of(whole, support))
        if covariates is None and self.least_errors is not None:
            allowance = replace(allowance, least=self.least_errors[projection.level])
        return Fitted(
            whole,
            support,
            curve,
            band,
            self.rule,
            self.ties,
            counts,
            self.tests[0],
            {"n_rows_": counts.n_rows, "n_pairs_": counts.n_pairs} | attributes,
            projection,
            allowance,
            Histogram.of(sample, sample.weights, support, whole.periods),
            self.tests[1],
            self.importance,
            tuple(np.flatnonzero(~paired).tolist()),
            tuple(np.flatnonzero(~known).tolist()),
            study.paired if len(study.paired) < len(whole.columns) else None,
            study.note,
        )


def _projection(whole: Covariates, names: Sequence[str], fitted: Covariates | None) -> Projection:
    """To the covariates `names`, whose levels are numbered as in `fitted` if that is given."""
    own, projection = whole.subset(names)
    if fitted is None:
        return projection
    numbers = {level_key(labels): number for number, labels in enumerate(fitted.levels)}
    renumbered = np.array([numbers[level_key(labels)] for labels in own.levels])
    return replace(projection, level=renumbered[projection.level])


def _known_levels(covariates: Covariates, support: Support, paired: Array, add_up: bool) -> Array:
    """The levels that the curve speaks for: if categories `add_up`, all whose labels it met."""
    known = paired | add_up
    for label in covariates.level_codes().T:
        known &= np.isin(label, label[paired]) & (np.bincount(label, support.rows)[label] > 1)
    return known


def _test(
    pool: Pool,
    waves: Waves,
    n_levels: int,
    tests: tuple[ConstancyTest, ConstancyTest] | None,
    screening: Screening | None,
) -> tuple[tuple[ConstancyTest, ConstancyTest], Array, Array, Array | None]:
    """The last four fields of `Findings`. The pool gives the tests if the sample gave none."""
    assert pool.scores is not None
    tests = tests or global_tests(pool.scores, waves)
    if len(waves) > 1:
        importance = (screening or screen(pool.scores, waves)).importance
    else:
        importance = np.tile([[1.0], [tests[0].pvalue]], len(waves))
    return tests, importance, np.unique(pool.records().level), least_errors(pool, n_levels)
