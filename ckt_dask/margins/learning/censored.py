"""Two models of a censored time given the covariates: of the time itself, and of its censoring.

The time follows a transformation model with normal noise, and the censoring follows
Cox's model. Both see only the order of the times.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.likelihoods import between, maximise
from ckt_dask.solvers.least_squares import LeastSquares

_CLASSES, _LOCATION_BINS, _GRID = 24, 100, 300
# With fewer censored rows, the covariates' effect on censoring is left out.
_FEWEST_CENSORED = 10
_MOST_LOG_RISK, _MOST_KNOTS = 4.0, 1000


@dataclass(frozen=True)
class Course:
    """A time in classes that end at `edges`, each with about as many events.

    `passed` counts the classes that each row is known to have outlived.
    """

    edges: Array
    passed: Array
    seen: Array
    weight: Array

    @classmethod
    def of(cls, time: Array, seen: Array, weight: Array) -> "Course":
        events = np.sort(time[seen])
        count = int(np.clip(len(events) // 4, 1, _CLASSES))
        edges = np.unique(events[np.arange(1, count + 1) * len(events) // count - 1])
        ends = np.searchsorted(events, edges, "right")
        # A time that is censored within a class counts to its nearer end.
        middles = events[(np.append(0, ends[:-1]) + ends) // 2]
        passed = np.where(
            seen, np.searchsorted(edges, time), np.searchsorted(middles, time, "right")
        )
        return cls(edges, passed, seen, weight)

    def cuts(self, location: Array) -> Array:
        """Where each class ends in the location plus noise, so that it has its number of events."""
        low, high, n_classes = location.min(), location.max() + 1e-9, len(self.edges)
        part = ((location - low) / (high - low) * _LOCATION_BINS).astype(np.int64)
        part = part.clip(max=_LOCATION_BINS - 1)
        sizes = np.bincount(part, self.weight, _LOCATION_BINS)
        centres = np.bincount(part, self.weight * location, _LOCATION_BINS) / (sizes + 1e-300)
        cell = (self.passed + self.seen) * _LOCATION_BINS + part
        last = np.bincount(cell, self.weight, (n_classes + 1) * _LOCATION_BINS)
        at_risk = np.cumsum(last.reshape(n_classes + 1, -1)[::-1], axis=0)[::-1][1:]
        events = np.bincount(self.passed[self.seen], self.weight[self.seen], n_classes)
        grid = np.linspace(low - 4.5, high + 4.5, _GRID)
        beyond, cuts = special.log_ndtr(centres - grid[:, None]), [-np.inf]
        for rows, wanted in zip(at_risk, events, strict=True):
            left = np.minimum(beyond - special.log_ndtr(centres - cuts[-1]), 0)
            found = np.interp(min(wanted, 0.9999 * rows.sum()), -np.expm1(left) @ rows, grid)
            cuts.append(max(found, cuts[-1] + 1e-3))
        return np.array([*cuts, np.inf])

    def bounds(self, location: Array) -> tuple[Array, Array]:
        """What each row's noise is known to lie between."""
        cuts = self.cuts(location)
        high = np.where(self.seen, cuts[np.minimum(self.passed + 1, len(cuts) - 1)], np.inf)
        return cuts[self.passed] - location, high - location

    def locate(self, problem: LeastSquares) -> Array:
        """The rows' locations."""
        return maximise(problem, between(self.bounds), np.zeros(len(self.seen)))[1]

    def completed(self, location: Array, uniform: Array) -> Array:
        """A class for every row's time, drawn from what is known of it. They keep their order."""
        low, high = (special.ndtr(-end) for end in self.bounds(location))
        drawn = location - special.ndtri(np.clip(high + uniform * (low - high), 1e-15, 1 - 1e-15))
        return 1.0 * (np.argsort(np.argsort(drawn)) * _CLASSES // len(drawn))


@dataclass(frozen=True)
class Hazard:
    """The baseline's cumulative hazard of censoring: 0, then its value after each of `times`."""

    times: Array
    cumulative: Array

    @classmethod
    def of(cls, time: Array, seen: Array, weight: Array, risk: Array) -> "Hazard":
        """Breslow's estimate, which for equal risks is Kaplan and Meier's. Events come first."""
        times, at = np.unique(time, return_inverse=True)
        lost = np.bincount(at, weight * lost_early(time, seen))
        rows, risks = (
            np.cumsum(np.bincount(at, own)[::-1])[::-1] - np.bincount(at, own * seen)
            for own in (weight, weight * risk)
        )
        kept = np.flatnonzero(lost)
        steps = -np.log1p(-lost[kept] / rows[kept]) * rows[kept] / risks[kept]
        return cls(times[kept], np.append(0, np.cumsum(steps)))

    def thinned(self) -> "Hazard":
        """With few enough times to look up quickly, among them those of the large steps."""
        if len(self.times) <= _MOST_KNOTS:
            return self
        after, half = self.cumulative[1:], _MOST_KNOTS // 2
        part = np.floor(after / after[-1] * half) + np.arange(len(after)) * half // len(after)
        kept = np.flatnonzero(np.diff(part, prepend=-1))
        means = np.add.reduceat(after, kept) / np.diff(kept, append=len(after))
        return Hazard(self.times[kept], np.append(0, means))

    def endured(self, time: Array, seen: Array) -> Array:
        """Up to each row's own end."""
        sides = (np.searchsorted(self.times, time, side) for side in ("left", "right"))
        return self.cumulative[np.where(seen, *sides)]


def lost_early(time: Array, seen: Array) -> Array:
    """Censored before the last event. Later censoring hides no order that could have shown."""
    return ~seen & (time < time[seen].max())


def relative_risk(log_risk: Array) -> Array:
    return np.exp(log_risk.clip(-_MOST_LOG_RISK, _MOST_LOG_RISK))


def fit_risk(problem: LeastSquares, time: Array, seen: Array) -> Array:
    """The coefficients of the log of a row's relative risk of being censored."""
    lost = lost_early(time, seen)
    if lost.sum() < _FEWEST_CENSORED:
        return np.zeros(problem.roughness.shape[1])

    def likelihood(log_risk: Array) -> tuple[Array, Array]:
        risk = relative_risk(log_risk)
        expected = risk * Hazard.of(time, seen, problem.weight, risk).endured(time, seen)
        # Where a row was lost against all odds, a full step would overshoot.
        return lost - expected, np.maximum(expected, 0.1 * lost + 1e-6)

    return maximise(problem, likelihood, np.zeros(len(time)))[0].coef[:, 0]
