"""All that a fit found. Results, plots and saved files read this and nothing else."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.curves.bands import Band
from ckt_dask.curves.shapes import Curve
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.ties import TieRule
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

_BATCH = 32_768


@dataclass(frozen=True)
class Counts:
    """What went into a fit. Both taus follow the fit's rule for ties.

    `overall_tau` ignores the covariates, and comes from a sample beyond `survey.SAMPLE_ROWS` rows.
    `mean_tau` averages over the pairs. `n_groups` is as in `rows.reading.Reading`.
    """

    variables: tuple[str, str]
    n_input: int
    n_rows: int
    n_weightless: int
    n_groups: int
    n_pairs: int
    tied_share: float
    overall_tau: float
    mean_tau: float
    pairing: str


@dataclass(frozen=True)
class ConstancyTest:
    """The test of a tau that is the same for all values of the covariates.

    Attributes
    ----------
    statistic : the chi-square score statistic of the most significant of several nested
        alternatives, from a trend to a curve with sixteen turns.
    pvalue : its p-value, allowing for that choice.
    df : the degrees of freedom of `statistic`.
    """

    statistic: float
    pvalue: float
    df: int


@dataclass(frozen=True)
class Fitted:
    """A curve with its uncertainty, and what it was fitted on.

    `band` is None for a fit without intervals. `rule` names the rule for ties.
    `attributes` are the method's own findings, such
    as `coef_`, under the names that the estimator gives them.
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

    def evaluate(self, points: Points, level: float | None, simultaneous: bool = False) -> Array:
        """Three rows: tau, and the two ends of its interval.

        All are NaN where a covariate is missing, and the ends also with no `level` or no band.
        """
        out = np.full((3, len(points)), np.nan)
        complete = np.flatnonzero((points.level >= 0) & ~np.isnan(points.z).any(axis=1))
        for start in range(0, len(complete), _BATCH):
            index = complete[start : start + _BATCH]
            some = points.take(index)
            out[0, index] = tau = np.clip(self.curve.tau(some), -1, 1)
            if self.band is not None and level is not None:
                out[1:, index] = self.band.interval(some, tau, level, simultaneous)
        return out

    def extrapolated(self, points: Points) -> Array:
        """Whether the curve at each point rests on no rows of its own."""
        return self.support.outside(points, self.covariates.periods)

    def portable(self) -> "Fitted":
        """With the curve in a form that holds no rows and needs no cluster."""
        return replace(self, curve=getattr(self.curve, "grid", self.curve))
