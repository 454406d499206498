"""A copula's probabilities and draws, over a mixture of places that each have their own taus."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ckt_dask.copulas import densities, elliptical
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.law import PRECISION, Decline, check_precision, refuse, rows_by_value
from ckt_dask.loops.compiled import Array

_MOST_BATCHES = 40


@dataclass(frozen=True)
class Mixture:
    """The `Law` of one family."""

    family: Family
    tau: Array
    share: Array
    decline: Decline = refuse

    @property
    def n_variables(self) -> int:
        return self.tau.shape[1]

    @cached_property
    def correlations(self) -> Array:
        return self.family.correlations(self.tau)

    def cdf(self, u: Array) -> Array:
        """At each row of `u`."""
        if self.n_variables > 2:
            return np.array([self._simulate(row, np.sum(row < 1), self.family) for row in u])
        each = [self.family.cdf(u, np.full(len(u), tau)) for tau in self.tau[:, 0, 1]]
        return self.share @ np.array(each)

    def joint_tail(self, q: float, upper: bool, least: int) -> float:
        """The chance that at least so many variables are in their outer share q."""
        if self.n_variables > 2:
            # The upper tail is the lower one of the opposite skew.
            family = replace(self.family, skew=-self.family.skew) if upper else self.family
            return self._simulate(np.full(self.n_variables, q), least, family)
        both = float(self.family.corners(q, self.tau[:, 0, 1])[int(upper)] @ self.share)
        return both if least == 2 else 2 * q - both

    def draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Uniform draws, and the place of each."""
        place = generator.choice(len(self.share), n, p=self.share)
        u = generator.uniform(size=(n, self.n_variables))
        if self.n_variables == 2 and not self.family.skew:
            u[:, 1] = self.family.apply("hinv1", u, self.tau[place, 0, 1])
            return u, place
        for at, correlation in enumerate(self.correlations):
            own = place == at
            law = correlation, self.family.freedom, self.family.skew
            u[own] = self.family.shares(elliptical.draw(*law, own.sum(), generator))
        return u, place

    def log_densities(self, spans: Array) -> Array:
        return densities.log_densities(self.family, self.tau, spans)

    def weigh(self, place: Array, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        known, log_weights = np.flatnonzero(~np.isnan(u[0])), np.zeros(len(u))
        if len(known) < 2:
            return u, log_weights
        if not self.family.for_many:
            return u, self.family.pair_log_densities(u, self.tau[place, :1, 1])[:, 0]
        for at, own in rows_by_value(place):
            correlation = self.correlations[at][np.ix_(known, known)]
            log_weights[own] = densities.joint(self.family, correlation[None], u[own][:, known])
        return u, log_weights

    def complete(self, place: Array, u: Array, generator: np.random.Generator) -> Array:
        out, is_free = u.copy(), np.isnan(u).sum(axis=0) > 0
        if not is_free.any():
            return out
        if not self.family.for_many:
            out[:, is_free] = generator.uniform(size=(len(u), is_free.sum()))
            last, family = (1, self.family) if is_free[1] else (0, self.family.flipped)
            out[:, last] = family.apply("hinv1", out[:, [1 - last, last]], self.tau[place, 0, 1])
            return out
        order, given = np.argsort(is_free, kind="stable"), self.family.scores(u[:, ~is_free])
        drawn = np.empty((len(u), is_free.sum()))
        for at, own in rows_by_value(place):
            law = self.correlations[at][np.ix_(order, order)], self.family.freedom, self.family.skew
            drawn[own] = elliptical.draw_given(*law, given[own], generator)
        out[:, is_free] = self.family.shares(drawn)
        return out

    def _simulate(self, u: Array, least: int, family: Family) -> float:
        """A variable whose `u` is 1 is left out. The seed is fixed, so that an answer repeats."""
        if np.sum(own := u < 1) < 2 or not u.all():
            return float(u.min())
        law = family.freedom, family.skew, family.scores(u[own])
        streams = [
            elliptical.chances_below(c[np.ix_(own, own)], *law, least, seed)
            for seed, c in enumerate(self.correlations)
        ]
        sums, count = np.zeros((2, len(streams))), 0
        for _ in range(max(_MOST_BATCHES // len(streams), 1)):
            draws = np.array([next(stream) for stream in streams])
            sums, count = sums + np.sum([draws, draws**2], axis=2), count + draws.shape[1]
            chance = float(self.share @ sums[0] / count)
            error = np.sqrt(self.share**2 @ np.abs(sums[1] - sums[0] ** 2 / count)) / count
            if error < PRECISION * chance:
                break
        check_precision(chance, error, self.decline)
        return chance
