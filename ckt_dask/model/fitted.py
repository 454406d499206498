"""All that a fit found. Results, plots and saved files read this and nothing else."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.measures.definitions import Measure, measure_of
from ckt_dask.measures.ties import TieRule
from ckt_dask.model.curves.bands import Band
from ckt_dask.model.curves.shapes import Curve
from ckt_dask.model.domain import UNKNOWN_ERROR, Domain
from ckt_dask.model.jumps.steps import Change
from ckt_dask.model.subgroups import CellSums, OwnMean, Residuals, Selection
from ckt_dask.model.tables import LEVELS
from ckt_dask.rows.checks.handling import AS_THEY_CAME, Handling
from ckt_dask.rows.covariates import Covariates, Projection
from ckt_dask.rows.sampling.contrasts import DesignFacts
from ckt_dask.rows.tables import Points

Kept = TypeVar("Kept")

_BATCH = 32_768
# The curves of so many of the largest levels stand in for one that has no pairs.
_LARGEST_LEVELS = 8


@dataclass(frozen=True)
class Counts:
    """What went into a fit. Both taus follow the fit's rule for ties.

    `overall_tau` ignores the covariates, and comes from a sample beyond `survey.SAMPLE_ROWS` rows.
    `mean_tau` averages over the pairs, and is shown only for a model of format 1, whose `n_groups`
    stops at 257. `n_waves` is the degrees of freedom over time, or 0 for a fit without `time`. A
    survey has the facts of its `sampling` design.
    """

    variables: tuple[str, ...]
    n_input: int
    n_rows: int
    n_weightless: int
    n_groups: int
    n_pairs: int
    tied_share: float
    overall_tau: float
    mean_tau: float
    pairing: str
    n_waves: int = 0
    handling: Handling = AS_THEY_CAME
    sampling: DesignFacts | None = None


@dataclass(frozen=True)
class ConstancyTest:
    """The test of a tau that is the same for all values of the covariates, or 0 for all.

    Attributes
    ----------
    statistic : a weighted sum of squared scores, for alternatives from a trend to a curve with
        sixteen turns, standardised to a chi-square.
    pvalue : the chance of a larger `statistic / df` under the F law with `df` and `df_denominator`.
    df : the degrees of freedom of `statistic`.
    df_denominator : those of its variance, with `groups`, `time` or very few telling rows. If
        infinite, `statistic` has the chi-square law.

    A model of format 1 or 2 keeps its stored values, whose p-value allowed for more than that law.
    """

    statistic: float
    pvalue: float
    df: int
    df_denominator: float = np.inf


@dataclass(frozen=True)
class Tests:
    """`importance` is by (share or p-value, covariate), with the numeric covariates first."""

    constancy: ConstancyTest
    independence: ConstancyTest | None = None
    importance: Array | None = None

    @classmethod
    def of(cls, table: Array, importance: Array) -> "Tests":
        """`table` has a row of a ConstancyTest's fields for each of the two tests."""
        one, other = (ConstancyTest(s, p, int(df), *more) for s, p, df, *more in table.tolist())
        return cls(one, other, importance)


@dataclass(frozen=True)
class Ties:
    """The `rule` that names the measure, and its `weights` where the rows were paired."""

    rule: str
    weights: TieRule
    projection: Projection | None = None

    def tau_a(self, points: Points, tau: Array) -> Array:
        return self.weights.tau_a(self.projection(points) if self.projection else points, tau)


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A curve with its uncertainty, and what it was fitted on.

    Attributes
    ----------
    band : None for a model that an earlier release saved without intervals.
    attributes : the method's own findings, such as `coef_`, under the estimator's names for them.
    varies_with : of several covariates, the names of those that move tau, unless that is all.
    margins : what was done about the margins, in words.
    residuals : what gives a subgroup its own mean. A fit of formats 1 to 3 has none.
    """

    covariates: Covariates
    domain: Domain
    curve: Curve
    band: Band | None
    ties: Ties
    counts: Counts
    tests: Tests
    attributes: dict[str, Any]
    jumps: tuple[Change, ...] = ()
    varies_with: tuple[str, ...] | None = None
    margins: str = ""
    residuals: Residuals | None = None

    @property
    def measure(self) -> Measure:
        return measure_of(self.ties.rule, self.attributes)

    def evaluate(self, points: Points, level: float | None, simultaneous: bool = False) -> Array:
        """Three rows: tau, and the two ends of its interval.

        All are NaN where a covariate is missing, and the ends also with no `level` or no band.
        """
        out = np.full((3, len(points)), np.nan)
        complete = np.flatnonzero((points.level >= 0) & ~np.isnan(points.z).any(axis=1))
        for start in range(0, len(complete), _BATCH):
            index = complete[start : start + _BATCH]
            some = points.take(index)
            out[0, index] = tau = self._tau(some)
            if self.band is not None and level is not None:
                critical = self.band.critical(level, simultaneous)
                ends = self.band.spread_for(simultaneous).bounds(some, tau, critical)
                out[1:, index] = self.interval(some, tau, *ends, critical)
        if level is not None and not self.covariates.columns and len(complete):
            # With no covariate to vary along, the curve is the mean of all the rows.
            everyone = Selection((), {LEVELS: np.ones(1)}, {})
            anywhere = points.take(complete[:1])
            default = self.residuals.curve if self.residuals else self.curve
            if own := self.own_mean(everyone, anywhere, default.tau(anywhere), np.ones(1)):
                lower, upper, _ = own.interval(level)
                out[1, complete] = np.minimum(lower, out[0, complete])
                out[2, complete] = np.maximum(upper, out[0, complete])
        return out

    def own_mean(
        self, selection: Selection, points: Points, tau: Array, share: Array
    ) -> OwnMean | None:
        """The mean score of a subgroup, if the fit has kept sums for it.

        A `share` of its rows lie at each of the points, where the default's curve has this `tau`.
        """
        if self.residuals is None:
            return None
        own = self.means_in(self.residuals.cells, selection, points, tau, share)
        return None if own is None or np.isnan(own.tau) else own

    def means_in(
        self, cells: CellSums, selection: Selection, points: Points, tau: Array, share: Array
    ) -> OwnMean | None:
        """As `own_mean`, from the `cells` of any curves on these rows. They are a first axis."""
        own = cells.own_mean(selection, np.sum(share * tau, axis=-1), self.covariates.level_codes())
        if own is None:
            return None
        unknown = UNKNOWN_ERROR * (share @ np.isin(points.level, self.domain.unknown))
        diluted = self._diluted(selection.asked)
        if self.counts.sampling is not None:
            own = replace(own, most_degrees=self.counts.sampling.degrees_of_freedom)
        return replace(own, own=unknown**2 + diluted**2, opposed=diluted**2)

    def interval(
        self, points: Points, tau: Array, lower: Array, upper: Array, critical: float | Array
    ) -> Array:
        """A spread's ends, widened at the edges of the data, and for gaps that were filled.

        A first axis may be for curves.
        """
        assert self.band is not None
        domain, (lower, upper) = self.domain, self.band.widened(points, lower, upper, critical)
        half = (upper - lower) / 2
        unseen = np.hypot(domain.drift(points), self._diluted(range(len(self.covariates.columns))))
        added = np.hypot(half, critical * unseen) - half
        least = critical * domain.own_errors()[points.level]
        ends = np.minimum(lower - added, tau - least), np.maximum(upper + added, tau + least)
        unknown = np.isin(points.level, domain.unknown)
        return np.clip([ends[0] - 2 * unknown, ends[1] + 2 * unknown], -1, 1)

    def combine(
        self, points: Points, tau: Array, weights: Array, asked: Collection[int]
    ) -> tuple[Array, Array]:
        """The centre and the standard error of each sum `weights @ tau`, as in `Band`."""
        assert self.band is not None
        domain = self.domain
        guessed = weights * np.isin(points.level, domain.unknown)
        centre, variance = self.band.combine(points, tau, weights - guessed, asked)
        by_level = [np.bincount(points.level, row, len(domain.support.rows)) for row in weights]
        variance = np.maximum(variance, np.square(by_level) @ domain.own_errors() ** 2)
        variance += (weights @ domain.drift(points)) ** 2
        variance += (self._diluted(asked) * np.abs(weights).sum(axis=1)) ** 2
        variance += (UNKNOWN_ERROR * np.abs(guessed).sum(axis=1)) ** 2
        return centre + guessed @ tau, np.sqrt(variance)

    def extrapolated(self, points: Points) -> Array:
        return self.domain.extrapolated(points, self.covariates.periods)

    def portable(self) -> "Fitted":
        """With the curve in a form that holds no rows and needs no cluster."""
        return replace(self, curve=getattr(self.curve, "grid", self.curve))

    def _diluted(self, asked: Collection[int]) -> float:
        """The standard error of what the `asked` covariates' filled gaps hide of their effects."""
        errors = dict(self.counts.handling.diluted)
        columns = [*self.covariates.numeric, *self.covariates.categorical]
        return math.hypot(*(errors.get(columns[j].name, 0.0) for j in asked))

    def _tau(self, points: Points) -> Array:
        tau, domain = np.clip(self.curve.tau(points), -1, 1), self.domain
        if (unknown := np.isin(points.level, domain.unknown)).any():
            rows = domain.support.rows
            rows = rows * ~np.isin(np.arange(len(rows)), domain.unpaired)
            largest, z = np.argsort(-rows, kind="stable")[:_LARGEST_LEVELS], points.z[unknown]
            each = [self.curve.tau(Points(np.full(len(z), at), z)) for at in largest]
            tau[unknown] = np.average(np.clip(each, -1, 1), axis=0, weights=rows[largest] + 1e-9)
        return tau


def required(part: Kept | None, what: str) -> Kept:
    """A part of a fit that a model of format 1 lacks."""
    if part is None:
        raise InputError(
            f"This model was saved by an earlier release, which kept no data for {what}. Refit it "
            "to get that."
        )
    return part
