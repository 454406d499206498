"""All that a fit found. Results, plots and saved files read this and nothing else."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ckt_dask.curves.allowance import Allowance
from ckt_dask.curves.bands import Band
from ckt_dask.curves.histogram import Histogram
from ckt_dask.curves.shapes import Curve
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.ties import TieRule
from ckt_dask.rows.covariates import Covariates, Projection
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

Kept = TypeVar("Kept")

_BATCH = 32_768
# The levels whose curves stand in for one that has no pairs, and the standard error of that.
_MOST_LENDERS, _IGNORANCE = 8, 0.6


@dataclass(frozen=True)
class Counts:
    """What went into a fit. Both taus follow the fit's rule for ties.

    `overall_tau` ignores the covariates, and comes from a sample beyond `survey.SAMPLE_ROWS` rows.
    `mean_tau` averages over the pairs, and is shown only for a model of format 1, whose `n_groups`
    stops at 257. `n_waves` is the degrees of freedom over time, or 0 for a fit without `time`.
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


@dataclass(frozen=True)
class ConstancyTest:
    """The test of a tau that is the same for all values of the covariates, or 0 for all.

    Attributes
    ----------
    statistic : the score statistic of the most significant of several nested alternatives, from a
        trend to a curve with sixteen turns. It is roughly chi-square.
    pvalue : its p-value, allowing for that choice.
    df : the degrees of freedom of `statistic`.
    """

    statistic: float
    pvalue: float
    df: int


@dataclass(frozen=True)
class Fitted:
    """A curve with its uncertainty, and what it was fitted on.

    Attributes
    ----------
    band : None for a fit without intervals.
    rule : the name of the rule for ties.
    attributes : the method's own findings, such as `coef_`, under the estimator's names for them.
    projection : the way to the points of the curve, band and `ties`, which may lack covariates.
    importance : by (share or p-value, covariate), with the numeric covariates first.
    unpaired : the levels that had no pairs. Those in `unknown` take the other levels' mean curve.
    paired : the names of the covariates that the curve varies with, if it leaves some out.
    margins : what was done about the margins, in words.

    A model of format 1 has none of the fields that have a default.
    """

    covariates: Covariates
    support: Support
    curve: Curve
    band: Band | None
    rule: str
    ties: TieRule
    counts: Counts
    constancy: ConstancyTest
    attributes: dict[str, Any]
    projection: Projection | None = None
    allowance: Allowance | None = None
    histogram: Histogram | None = None
    independence: ConstancyTest | None = None
    importance: Array | None = None
    unpaired: tuple[int, ...] = ()
    unknown: tuple[int, ...] = ()
    paired: tuple[str, ...] | None = None
    margins: str = ""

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
                out[1:, index] = self._interval(some, tau, self.band.critical(level, simultaneous))
        return out

    def combine(
        self, points: Points, tau: Array, weights: Array, asked: Collection[int]
    ) -> tuple[Array, Array]:
        """The centre and the standard error of each sum `weights @ tau`, as in `Allowance`."""
        assert self.band is not None
        assert self.allowance is not None
        unknown = np.isin(points.level, self.unknown)
        centre, variance = self.band.spread.combine(self.project(points), tau, weights * ~unknown)
        shift, variance = self.allowance.combine(points, weights, variance, asked)
        guessed = weights * unknown
        variance += (_IGNORANCE * np.abs(guessed).sum(axis=1)) ** 2
        return centre + shift + guessed @ tau, np.sqrt(variance)

    def extrapolated(self, points: Points) -> Array:
        """Whether the curve at each point rests on no rows of its own."""
        outside = self.support.outside(points, self.covariates.periods)
        if self.histogram is None:
            return outside
        return outside | np.isin(points.level, self.unpaired) | self.histogram.far(points)

    def project(self, points: Points) -> Points:
        return points if self.projection is None else self.projection(points)

    def portable(self) -> "Fitted":
        """With the curve in a form that holds no rows and needs no cluster."""
        return replace(self, curve=getattr(self.curve, "grid", self.curve))

    def _tau(self, points: Points) -> Array:
        tau = np.clip(self.curve.tau(self.project(points)), -1, 1)
        if (unknown := np.isin(points.level, self.unknown)).any():
            rows = self.support.rows * ~np.isin(np.arange(len(self.support.rows)), self.unpaired)
            lenders, z = np.argsort(-rows, kind="stable")[:_MOST_LENDERS], points.z[unknown]
            lent = [self.curve.tau(self.project(Points(np.full(len(z), at), z))) for at in lenders]
            tau[unknown] = np.average(np.clip(lent, -1, 1), axis=0, weights=rows[lenders] + 1e-9)
        return tau

    def _interval(self, points: Points, tau: Array, critical: float) -> Array:
        assert self.band is not None
        lower, upper = self.band.spread.bounds(self.project(points), tau, critical)
        if self.allowance is not None:
            lower, upper = self.allowance.widen(points, lower, upper, critical)
        ends = np.clip([np.minimum(lower, tau), np.maximum(upper, tau)], -1, 1)
        return np.where(np.isin(points.level, self.unknown), [[-1], [1]], ends)


def required(part: Kept | None, what: str) -> Kept:
    """A part of a fit that a model of format 1 lacks."""
    if part is None:
        raise InputError(
            f"This model was saved by an earlier release, which kept no data for {what}. Refit it "
            "to get that."
        )
    return part
