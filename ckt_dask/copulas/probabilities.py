"""A copula's probabilities and draws, over a mixture of places that each have their own taus."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ckt_dask.copulas import elliptical
from ckt_dask.copulas.families import Family
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array

# Simulation stops at this relative error, or after so many batches, and gives up above the last.
_PRECISION, _MOST_BATCHES, _TOO_ROUGH = 0.005, 40, 0.05


def _refuse(reason: str) -> None:
    raise InputError(reason)


@dataclass(frozen=True)
class Mixture:
    """`tau` is by (place, variable, variable), and `share` by place.

    `decline` gets the reason if a chance cannot be simulated well. If it returns, so does the rough
    chance.
    """

    family: Family
    tau: Array
    share: Array
    decline: Callable[[str], None] = _refuse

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
            if error < _PRECISION * chance:
                break
        if error >= _TOO_ROUGH * chance:
            self.decline(
                f"This event is too rare to simulate to within {_TOO_ROUGH:.0%}: the draws suggest "
                f"a chance of about {chance:.1g}. Ask about a wider tail, or about fewer of the "
                "variables with at_least (--at-least)."
            )
        return chance
