"""How far a copula's taus and its family may be off, and what that makes of a joint tail."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.rows.tables import Points
from ckt_dask.warning import silenced

_ONE_ERROR, _MOST_POINTS = 0.6827, 16


@dataclass(frozen=True)
class Doubt:
    """`mean` is the standard error of the mean tau, on Fisher's scale.

    `per_row` is a typical couple's variance over that which a single row would leave. The places
    are `local` unless they are an average over all the rows.
    """

    mean: float
    per_row: float
    local: bool

    @classmethod
    def of(
        cls,
        copula: FittedCopula,
        forecaster: Forecaster | None,
        points: Points,
        mixture: Mixture,
        local: bool,
    ) -> "Doubt":
        """The mean of the places' errors bounds that of their mean from above."""
        matrix, run = copula.matrix, slice(None, None, len(points) // _MOST_POINTS + 1)
        points, share = points.take(run), mixture.share[run] / mixture.share[run].sum()
        couples, mean = (
            matrix.evaluate(points, _ONE_ERROR),
            matrix.mean.evaluate(points, _ONE_ERROR),
        )
        tau, errors = couples[0] @ share, (couples[2] - couples[1]) @ share / 2
        single = 4 * (1 / 9 - (2 / np.pi * np.arcsin(np.sin(np.pi / 2 * tau) / 2)) ** 2) + 1e-6
        known = np.isfinite(errors)
        # A method without a band is taken to be as good as a spline with a few degrees of freedom.
        per_row = (
            float(np.median((errors**2 / single)[known]))
            if known.any()
            else 5 / matrix.mean.counts.n_rows
        )
        error = (mean[2] - mean[1]) @ share / 2
        if not np.isfinite(error):
            error = np.sqrt(per_row * np.nanmean(single))
        factor = 1.0
        if forecaster is not None and forecaster.memory is not None:
            # A memory is off by its noise, and by about as much again for lagging behind.
            factor += 2 * forecaster.memory.noise / per_row
        level = float(np.nan_to_num(mean[0]) @ share)
        if copula.latent:
            # A latent tau moves further than the one that is seen.
            own = np.nanmean(mixture.share @ mixture.tau[:, *matrix.couples.T])
            factor *= np.clip(abs(own) / max(abs(level), 1e-6), 1.15, 3) ** 2
        return cls(float(error * np.sqrt(factor) / (1 - level**2 + 1e-6)), per_row * factor, local)


def rival_spread(copula: FittedCopula, change: Callable[[Family], Array]) -> Array:
    """By (down or up, figure): the standard error that the choice of the family's shape leaves."""
    each = [change(Family(*own)) / max(away, 2.0) for own, away in copula.comparison.rivals]
    if not each:
        return np.zeros((2, 1))
    return np.maximum([-np.min(each, axis=0), np.max(each, axis=0)], 0)


def tail_interval(
    copula: FittedCopula,
    mixture: Mixture,
    doubt: Doubt,
    level: float,
    chance: Callable[[Mixture], float],
) -> tuple[float, float, float]:
    """The chance under the mixture, and its interval. The errors are added on the logit scale."""
    estimate, critical = chance(mixture), special.ndtri((1 + level) / 2)

    def change(other: Mixture) -> Array:
        ends = special.logit(np.clip([chance(other), estimate], 1e-300, 1 - 1e-16))
        return ends[:1] - ends[1:]

    fisher = np.arctanh(mixture.tau.clip(-0.9999, 0.9999))
    with silenced(), np.errstate(all="ignore"):
        shifted = (np.tanh(fisher + sign * critical * doubt.mean) for sign in (-1, 1))
        eye = np.eye(mixture.n_variables, dtype=bool)
        moves = [change(replace(mixture, tau=np.where(eye, 1, own)))[0] for own in shifted]
        rivals = rival_spread(copula, lambda family: change(replace(mixture, family=family)))
    half = np.hypot(np.maximum([-min(moves), max(moves)], 0), critical * rivals[:, 0])
    lower, upper = special.expit(special.logit(max(estimate, 1e-300)) + half * [-1, 1])
    return estimate, min(float(lower), estimate), float(upper)
