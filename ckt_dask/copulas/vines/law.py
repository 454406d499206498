"""A vine's chances, densities and draws at some places."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from ckt_dask.copulas.law import PRECISION, Decline, check_precision, draw_places
from ckt_dask.copulas.vines.vine import Vine, Walk
from ckt_dask.loops.compiled import Array

# A walk keeps two values for each row and edge, and has at most about so many.
_WALK_VALUES = 8_000_000
# A chance takes batches of so many draws, and at most so many draws times edges.
_BATCH, _MOST_WORK, _FEWEST_BATCHES = 1024, 4_000_000, 8
# The draws that stand in for the gaps of one row.
_GAP_DRAWS = 64


@dataclass(frozen=True)
class VineLaw:
    """A `Law`, at places with the covariates `x`. Its `tau` is that of the couples' own curves."""

    vine: Vine
    x: Array
    tau: Array
    share: Array
    decline: Decline

    def cdf(self, u: Array) -> Array:
        return np.array([self._all_within(row, upper=False) for row in u])

    def joint_tail(self, q: float, upper: bool, least: int) -> float:
        width = self.vine.width
        if least == width:
            return self._all_within(np.full(width, q), upper)
        return self._simulate(partial(self._some_within, q=q, upper=upper, least=least))

    def log_densities(self, spans: Array) -> Array:
        """A point mass takes its span's middle."""
        u, out = spans.mean(axis=0), np.full(len(self.x), np.nan)
        patterns, pattern = np.unique(np.isnan(u), axis=0, return_inverse=True)
        for number in np.flatnonzero(np.sum(~patterns, axis=1) > 1):
            own, known = np.flatnonzero(pattern == number), np.flatnonzero(~patterns[number])
            count = _GAP_DRAWS if len(self.vine.around(known.tolist())) > len(known) else 1
            uniform = np.tile(qmc.Sobol(u.shape[1], rng=0).random(count), (len(own), 1))
            weights = self._weighed(own.repeat(count), u[own].repeat(count, axis=0), uniform)[1]
            out[own] = special.logsumexp(weights.reshape(-1, count), axis=1) - np.log(count)
        return out

    def draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return draw_places(self, n, generator)

    def weigh(self, place: Array, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """The variables that lie between the known ones in the vine are drawn on the way."""
        return self._weighed(place, u, generator.uniform(size=u.shape))

    def complete(self, place: Array, u: Array, generator: np.random.Generator) -> Array:
        known = np.flatnonzero(~np.isnan(u).any(axis=0)).tolist()
        return self.drawn(place, u, generator.uniform(size=u.shape), self.vine.order(known))

    def drawn(self, place: Array, u: Array, uniform: Array, order: list[int]) -> Array:
        """`u`, with draws for its columns of NaN that are in the `order`.

        `uniform` has a column for each step of that.
        """
        out = np.empty(u.shape)
        for run, walk in self._walks(place):
            for step, variable in enumerate(order):
                if np.isnan(u[0, variable]):
                    walk.draw(variable, uniform[run, step])
                else:
                    walk.see(variable, u[run, variable])
            out[run] = walk.ranks
        return out

    def _weighed(self, place: Array, u: Array, uniform: Array) -> tuple[Array, Array]:
        known = np.flatnonzero(~np.isnan(u[0])).tolist()
        order = self.vine.way_through(known, start=known[0])
        out, log_weights = np.empty(u.shape), np.zeros(len(u))
        for run, walk in self._walks(place):
            for variable in order:
                if variable in known:
                    log_weights[run] += walk.log_density(variable, u[run, variable])
                else:
                    walk.draw(variable, uniform[run, variable])
            out[run] = walk.ranks
        return out, log_weights

    def _walks(self, place: Array) -> Iterator[tuple[slice, Walk]]:
        step = _WALK_VALUES // self.vine.width**2
        for run in (slice(i, i + step) for i in range(0, len(place), step)):
            yield run, Walk(self.vine, self.x[place[run]])

    def _all_within(self, shares: Array, upper: bool) -> float:
        """That each variable is within its outer share, by the GHK simulator."""
        limited = np.flatnonzero(shares < 1).tolist()
        if len(limited) < 2 or not shares.all():
            return float(shares.min())
        order = self.vine.way_through(limited, start=int(shares.argmin()))

        def chances(walk: Walk, uniform: Array, _: int) -> Array:
            draw, limits = (walk.draw_above, 1 - shares) if upper else (walk.draw_below, shares)
            steps = [draw(own, limits[own], uniform[:, i]) for i, own in enumerate(order)]
            return np.prod(steps, axis=0)

        return self._simulate(chances)

    def _some_within(
        self, walk: Walk, uniform: Array, start: int, q: float, upper: bool, least: int
    ) -> Array:
        """By Karp and Luby's estimator: one variable is put in its tail, and the rest follow."""
        first, *others = self.vine.order([start])
        walk.see(first, 1 - q * uniform[:, 0] if upper else q * uniform[:, 0])
        for step, variable in enumerate(others, 1):
            walk.draw(variable, uniform[:, step])
        count = np.sum(walk.ranks >= 1 - q if upper else walk.ranks <= q, axis=1)
        return self.vine.width * q * (count >= least) / np.maximum(count, 1)

    def _simulate(self, chances: Callable[[Walk, Array, int], Array]) -> float:
        """The mean of unbiased `chances`. The seeds are fixed, so that an answer repeats.

        Each round has a batch for each variable to start from. Their means tell the error.
        """
        width, means = self.vine.width, []
        size = 2 ** int(np.log2(max(4 * _BATCH // width, 256)))
        most = max(_MOST_WORK // (size * width * len(self.vine.edges)), _FEWEST_BATCHES)
        for seed in range(most):
            points = qmc.Sobol(width + 1, rng=seed)
            each = []
            for start in range(width):
                uniform = points.random(size)
                place = np.searchsorted(np.cumsum(self.share)[:-1], uniform[:, -1])
                each.append(chances(Walk(self.vine, self.x[place]), uniform, start).mean())
            means.append(np.mean(each))
            error = np.std(means) / np.sqrt(max(seed, 1))
            if len(means) >= _FEWEST_BATCHES and error < PRECISION * np.mean(means):
                break
        check_precision(float(np.mean(means)), float(error), self.decline)
        return float(np.mean(means))
