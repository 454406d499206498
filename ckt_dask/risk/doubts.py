"""How far a copula's taus and its family may be off, and what that makes of a joint tail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ckt_dask.copulas.blend import BlendLaw
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.law import Law
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.copulas.tail_counts import Count
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.volatility.model import Volatility
from ckt_dask.rows.tables import Points
from ckt_dask.warning import silenced, warn

_ONE_ERROR, _MOST_POINTS = 0.6827, 16


@dataclass(frozen=True)
class Doubt:
    """`mean` is the standard error of the mean tau, on Fisher's scale.

    `per_row` is a typical couple's variance over that which a single row would leave. The places
    are `local` unless they are an average over all the rows. `volatility` has the standard error of
    the logarithm of each variable's next one.
    """

    mean: float
    per_row: float
    local: bool
    volatility: Array

    @classmethod
    def of(
        cls,
        copula: FittedCopula,
        forecaster: Forecaster | None,
        volatility: Volatility | None,
        points: Points,
        law: Law,
        local: bool,
    ) -> "Doubt":
        """The mean of the places' errors bounds that of their mean from above."""
        matrix, run = copula.matrix, slice(None, None, len(points) // _MOST_POINTS + 1)
        points, share = points.take(run), law.share[run] / law.share[run].sum()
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
            own = np.nanmean(law.share @ law.tau[:, *matrix.couples.T])
            factor *= np.clip(abs(own) / max(abs(level), 1e-6), 1.15, 3) ** 2
        of_volatility = np.zeros(len(copula.margins)) if volatility is None else volatility.errors
        of_mean = float(error * np.sqrt(factor) / (1 - level**2 + 1e-6))
        return cls(of_mean, per_row * factor, local, of_volatility)


def rival_spread(copula: FittedCopula, law: Law, change: Callable[[Law], Array]) -> Array:
    """By (down or up, figure): the standard error that the choice of the copula's shape leaves."""
    each = [change(rival) / away for rival, away in _rivals(copula, law)]
    if not each:
        return np.zeros((2, 1))
    return np.maximum([-np.min(each, axis=0), np.max(each, axis=0)], 0)


def _rivals(copula: FittedCopula, law: Law) -> list[tuple[Law, float]]:
    """Other laws that the rows allow, each with how many standard errors away it is."""
    if isinstance(law, BlendLaw):
        moves = 2 * np.eye(len(law.blend.families) - 1)
        return [(replace(law, errors=own), 2.0) for own in (*moves, *-moves)]
    if not isinstance(law, Mixture) or copula.comparison is None:
        return []
    rivals = copula.comparison.rivals
    return [(replace(law, family=Family(*own)), max(away, 2.0)) for own, away in rivals]


@dataclass(frozen=True)
class JointTail:
    """That at `least` so many variables are in their outer share q, at these `points`."""

    copula: FittedCopula
    points: Points
    law: Law
    q: float
    upper: bool
    least: int

    @cached_property
    def estimate(self) -> float:
        """The rows overrule a copula that they contradict, unless its family was named."""
        if self._overruling is None:
            return self._own
        return min(self._overruling.corrected(self._own), self._most)

    def interval(self, doubt: Doubt, level: float) -> tuple[float, float]:
        """The copula's own, widened to the rows' where they give cause to doubt it."""
        ends = self._own_interval(doubt, special.ndtri((1 + level) / 2)).tolist()
        if self._overruling:
            ends = list(map(self._overruling.corrected, ends))
        for count in self._counts:
            if count.doubted:
                ends += count.interval(self._own, level).tolist()
        if self._counts:
            ends = [min(end, self._most) for end in ends]
        return min(*ends, self.estimate), max(*ends, self.estimate)

    def _own_interval(self, doubt: Doubt, critical: float) -> Array:
        """The errors are added on the logit scale."""
        # The interval's ends may be rarer events than the estimate, and need less precision.
        law: Mixture | BlendLaw
        if isinstance(self.law, Mixture | BlendLaw):
            law = replace(self.law, decline=warn)
        else:
            law = Mixture(self.copula.family, self.law.tau, self.law.share, warn)
        fisher = np.arctanh(law.tau.clip(-0.9999, 0.9999))
        eye = np.eye(law.tau.shape[1], dtype=bool)
        with silenced(), np.errstate(all="ignore"):
            start = self._logit_under(law) if self.copula.vine else _logit(self._own)
            shifted = (np.tanh(fisher + sign * critical * doubt.mean) for sign in (-1, 1))
            moves = [self._logit_under(replace(law, tau=np.where(eye, 1, own))) for own in shifted]
            rivals = rival_spread(self.copula, law, lambda own: self._logit_under(own) - start)[
                :, 0
            ]
        if self.copula.vine or self.copula.blend:
            # Its many choices of families leave it as unsure as a count of all the rows would be.
            rivals = np.hypot(rivals, (1 + self._own * self.copula.margins[0].n_rows) ** -0.5)
        of_taus = np.maximum([start - min(moves), max(moves) - start], 0)[:, 0]
        half = np.hypot(of_taus, critical * rivals)
        return special.expit(special.logit(max(self._own, 1e-300)) + half * [-1, 1])

    def _logit_under(self, law: Law) -> Array:
        return _logit(law.joint_tail(self.q, self.upper, self.least))

    @cached_property
    def _own(self) -> float:
        return self.law.joint_tail(self.q, self.upper, self.least)

    @property
    def _most(self) -> float:
        """What no copula exceeds, by Markov's inequality."""
        return self.q * self.law.tau.shape[1] / self.least

    @property
    def _overruling(self) -> Count | None:
        if self.copula.named:
            return None
        return next((own for own in self._counts if own.contradicted), None)

    @cached_property
    def _counts(self) -> list[Count]:
        """Where only some of the variables were counted, those of the same share of those."""
        counts = self.copula.counts
        least = 0 if counts is None else round(self.least * counts.width / self.law.tau.shape[1])
        if counts is None or least < 2:
            return []
        x = self.copula.covariates(self.points)
        return counts.near(x, self.law.share, int(self.upper), self.q, least)


def _logit(chance: float) -> Array:
    return special.logit(np.clip([chance], 1e-300, 1 - 1e-16))
