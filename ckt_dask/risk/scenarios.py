"""A portfolio's losses under a copula, from quasi-random draws that favour the large ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special
from scipy.stats import qmc

from ckt_dask.copulas.families import Family
from ckt_dask.copulas.law import Law
from ckt_dask.loops.compiled import Array

# The margins' quantiles are listed at so many ranks, out to these.
_N_RANKS, _LEAST_RANK = 385, 1e-9
# The draws come in four parts. Each is shifted towards a loss by this share of the quantile's
# normal score, and has its Student divisor shrunk by so much. The first is plain, which bounds
# the weights.
_SHIFTS, _SHRINKS = np.array([0, 0.7, 0.9, 1.1]), np.array([0, 2, 8, 40])
# For a family of two variables, both normal scores are widened instead.
_WIDTHS = np.array([1, 1.6, 1.6, 2.4])


@dataclass(frozen=True)
class Losses:
    """By draw: the `loss`, its `chance`, and each variable's `place` among the listed ranks."""

    loss: Array
    chance: Array
    place: Array

    @classmethod
    def of(cls, gains: Array, place: Array, chance: Array) -> "Losses":
        """From the `gains` by (variable, rank)."""
        below = place.astype(np.int64)
        index = below + _N_RANKS * np.arange(len(gains))
        low = gains.take(index)
        return cls(-(low + (place - below) * (gains.take(index + 1) - low)).sum(1), chance, place)

    @classmethod
    def mixed(cls, parts: Sequence["Losses"], shares: Array) -> "Losses":
        chances = [share * own.chance for own, share in zip(parts, shares, strict=True)]
        loss, place = ([getattr(own, name) for own in parts] for name in ("loss", "place"))
        return cls(np.concatenate(loss), np.concatenate(chances), np.concatenate(place))

    @cached_property
    def _ordered(self) -> tuple[Array, Array]:
        order = np.argsort(-self.loss)
        return np.cumsum(self.chance[order]) - self.chance[order] / 2, self.loss[order]

    def value_at_risk(self, q: float) -> float:
        return float(np.interp(q, *self._ordered))

    def figures(self, q: float) -> Array:
        """The value at risk and the expected shortfall."""
        at_risk = self.value_at_risk(q)
        return at_risk + np.array([0, self.chance @ np.maximum(self.loss - at_risk, 0) / q])


class Scenarios(Protocol):
    """The same draws serve every day and place, so that their risks differ only truly."""

    @property
    def grid(self) -> "Grid":
        """The ranks at which it takes the gains."""

    def each(self, law: Law, gains: Array) -> Iterator[Losses]:
        """At each of the law's places, from as many draws.

        `gains` is by (place, held variable, rank): each holding times its variable's quantile.
        """


@dataclass(frozen=True)
class Grid:
    """Ranks that lie evenly in the inverse hyperbolic sine of a family's scores."""

    family: Family

    @cached_property
    def ranks(self) -> Array:
        return self.family.shares(np.sinh(np.linspace(*self._ends, _N_RANKS)))

    def places(self, scores: Array) -> Array:
        low, high = self._ends
        place = (np.arcsinh(scores) - low) * ((_N_RANKS - 1) / (high - low))
        return place.clip(0, _N_RANKS - 1 - 1e-9)

    def exposures(self, gains: Array) -> Array:
        """What each holding gains from a low rank to a high one."""
        low, high = np.searchsorted(self.ranks, [0.02, 0.98])
        return gains[:, high] - gains[:, low]

    @cached_property
    def _ends(self) -> tuple[float, float]:
        low, high = np.arcsinh(self.family.scores(np.array([_LEAST_RANK, 1 - _LEAST_RANK])))
        return float(low), float(high)


@dataclass(frozen=True)
class Simulator:
    """The `Scenarios` of one family, with `count` draws of the `held` variables."""

    family: Family
    held: Array
    q: float
    count: int
    _by_tau: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.family)

    def each(self, law: Law, gains: Array) -> Iterator[Losses]:
        for parameter, own in zip(self.parameters(law), gains, strict=True):
            yield Losses.of(own, *self.draws(parameter, self.grid.exposures(own)))

    def parameters(self, law: Law) -> Array:
        """By place: the held variables' correlations, or for another family their taus."""
        tau = law.tau[:, self.held][:, :, self.held]
        return self.family.correlations(tau) if self.family.for_many else tau

    def draws(self, parameter: Array, exposures: Array) -> tuple[Array, Array]:
        """Their places and their chances."""
        if self.family.for_many:
            return self._mixed(parameter, exposures), self._tilted[2]
        return self._paired(float(parameter[0, 1])), self._widened[1]

    def _mixed(self, correlation: Array, exposures: Array) -> Array:
        normal, scale, _ = self._tilted
        root = np.linalg.cholesky(correlation)
        worst = -exposures @ root
        # A reflection turns the first coordinate, which was shifted, towards the loss.
        mirror = worst / (np.linalg.norm(worst) or 1.0) - np.eye(len(self.held))[0]
        if mirror @ mirror > 1e-12:
            root = root - 2 * np.outer(root @ mirror, mirror) / (mirror @ mirror)
        return self.grid.places(normal @ root.T * scale + self.family.skew * scale**2)

    def _paired(self, tau: float) -> Array:
        """Between the draws of two near taus, since each tau's are slow to make."""
        steps = np.floor(tau * 50) / 50, (np.floor(tau * 50) + 1) / 50
        for step in steps:
            if step not in self._by_tau:
                u = self._widened[0]
                second = self.family.apply("hinv1", u, np.full(len(u), step))
                self._by_tau[step] = self.grid.places(special.ndtri(np.c_[u[:, 0], second]))
        low, high = (self._by_tau[step] for step in steps)
        return low + 50 * (tau - steps[0]) * (high - low)

    @cached_property
    def _uniform(self) -> tuple[Array, Array]:
        """The draws, and the part of each."""
        points = qmc.Sobol(len(self.held) + 1, rng=0).random(self.count).clip(1e-12, 1 - 1e-12)
        return points, np.arange(self.count) * len(_SHIFTS) // self.count

    @cached_property
    def _tilted(self) -> tuple[Array, Array, Array]:
        """Normal draws, the root of Student's mixing variable, and each draw's chance."""
        (points, part), freedom = self._uniform, self.family.freedom
        normal, shifts = special.ndtri(points[:, 1:]), -special.ndtri(self.q) * _SHIFTS
        normal[:, 0] += shifts[part]
        ratios, scale = np.outer(normal[:, 0], shifts) - shifts**2 / 2, np.ones(self.count)
        if np.isfinite(freedom):
            shrinks = 1 + _SHRINKS / freedom
            squares = special.chdtri(freedom, points[:, 0]) / shrinks[part]
            ratios += freedom / 2 * np.log(shrinks) - np.outer(squares, shrinks - 1) / 2
            scale = np.sqrt(freedom / squares)
        return normal, scale[:, None], 1 / np.exp(ratios).mean(axis=1) / self.count

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        points, part = self._uniform
        normal = special.ndtri(points[:, :2]) * _WIDTHS[part, None]
        ratios = np.exp(np.outer(np.sum(normal**2, axis=1), 1 - _WIDTHS**-2) / 2) / _WIDTHS**2
        return special.ndtr(normal).clip(1e-10, 1 - 1e-10), 1 / ratios.mean(axis=1) / self.count
