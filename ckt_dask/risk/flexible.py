"""A portfolio's scenarios under a blend of families, and under a vine."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special
from scipy.cluster import hierarchy, vq
from scipy.stats import qmc

from ckt_dask.copulas.blend import BlendLaw
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.law import Law
from ckt_dask.copulas.vines.law import VineLaw
from ckt_dask.copulas.vines.vine import Vine
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.scenarios import Grid, Losses, Simulator

# A vine is slow to draw from, so places whose edges have about the same taus share their draws.
# They fall into at most so many kinds, which are found among so many of them.
_KINDS, _SORTED = 12, 1000


@dataclass(frozen=True)
class BlendScenarios:
    """Each family's own draws, with its weight at each place."""

    parts: list[Simulator]

    @property
    def grid(self) -> Grid:
        return self.parts[0].grid

    def each(self, law: Law, gains: Array) -> Iterator[Losses]:
        assert isinstance(law, BlendLaw)
        parameters = zip(*(part.parameters(law) for part in self.parts), strict=True)
        for by_family, weights, own in zip(parameters, law.weights, gains, strict=True):
            exposures, each = self.grid.exposures(own), []
            for part, parameter, moved in zip(self.parts, by_family, self._moved, strict=True):
                place, chance = part.draws(parameter, exposures)
                each.append(Losses.of(own, np.interp(place, np.arange(len(moved)), moved), chance))
            yield Losses.mixed(each, weights)

    @cached_property
    def _moved(self) -> list[Array]:
        """Where each family's own ranks lie on the first one's grid."""
        return [self.grid.places(self.grid.family.scores(own.grid.ranks)) for own in self.parts]


@dataclass(frozen=True)
class VineScenarios:
    """For places like those with the covariates `x`. Each takes `count` of its kind's `n_draws`."""

    vine: Vine
    held: Array
    x: Array
    n_draws: int
    count: int
    _by_kind: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def grid(self) -> Grid:
        return Grid(Family("gaussian"))

    def each(self, law: Law, gains: Array) -> Iterator[Losses]:
        assert isinstance(law, VineLaw)
        kinds = vq.vq(self._taus(law.x), self._taus(self._typical))[0].tolist()
        for number, (kind, own) in enumerate(zip(kinds, gains, strict=True)):
            start = number * self.count % self.n_draws
            run = slice(start, start + self.count)
            chance = self._uniform[1][run]
            yield Losses.of(own, self._places(law, kind)[run], chance / chance.sum())

    def _places(self, law: VineLaw, kind: int) -> Array:
        if kind not in self._by_kind:
            typical = VineLaw(self.vine, self._typical, law.tau, law.share, law.decline)
            blank = np.full((self.n_draws, self.vine.width), np.nan)
            u = typical.drawn(np.full(self.n_draws, kind), blank, self._uniform[0], self._order)
            self._by_kind[kind] = self.grid.places(special.ndtri(u[:, self.held]))
        return self._by_kind[kind]

    @cached_property
    def _order(self) -> list[int]:
        held = self.held.tolist()
        return self.vine.way_through(held, start=held[0])

    @cached_property
    def _uniform(self) -> tuple[Array, Array]:
        """The draws and their weights. The first variable is drawn more often in both its tails."""
        points = qmc.Sobol(len(self._order), rng=0).random(self.n_draws)
        weights = np.sin(np.pi * points[:, 0])
        points[:, 0] = np.sin(np.pi / 2 * points[:, 0]) ** 2
        return points, weights

    @cached_property
    def _typical(self) -> Array:
        """The covariates of one place of each kind, near the middle of Ward's cluster."""
        x = self.x[:: len(self.x) // _SORTED + 1]
        taus, first = np.unique(self._taus(x), axis=0, return_index=True)
        if len(taus) <= _KINDS:
            return x[first]
        kind = hierarchy.fcluster(hierarchy.ward(taus), _KINDS, "maxclust")
        middles = np.array([taus[kind == own].mean(axis=0) for own in np.unique(kind)])
        return x[first[vq.vq(middles, taus)[0]]]

    def _taus(self, x: Array) -> Array:
        """By (place, edge that follows the covariates), after a column of zeros."""
        middle = np.hstack([np.full((len(x), self.vine.width), 0.5), x])
        pairs = (edge.pair for edge in self.vine.edges)
        following = (own for own in pairs if max(own.inputs, default=0) >= self.vine.width)
        each = [own.tau(middle[:, list(own.inputs)]) for own in following]
        return np.column_stack([np.zeros(len(x)), *each])
