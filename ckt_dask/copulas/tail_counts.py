"""How often the rows' variables are in their tails together, against what a copula expects.

No family holds every tail. Where these counts contradict the copula, they have the last word.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.copulas.choice import SHARES
from ckt_dask.copulas.regions import Regions
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import sums_by

TAILS = ("low", "high", "the first low, the second high", "the first high, the second low")
# A count contradicts the copula if it is off by this share, and by Bonferroni's test over all the
# counts at this level. They overlap so much that a true family is overruled far less often.
_SHARE_OFF, _LEVEL = 0.15, 0.05
# From so many standard errors, a question's own count widens its interval. Fewer would widen many
# that are right. Checked on benchmarks/risks.py.
_DOUBTFUL = 2.5
# A chance that under so many draws show is only known to be small.
_FEW_DRAWS = 20
# A count keeps at least this share of a Poisson variance. Below it, the fit's own errors matter.
_LEAST_LEFT = 0.5
THEIR_SUM = 1


class Ranked(NamedTuple):
    """Rows of `ranks`, each with its covariates `x` and its `weight`."""

    ranks: Array
    x: Array
    weight: Array


class Count(NamedTuple):
    """An event's `observed` and `expected` chance, in a region that is worth `n_rows` rows.

    `least` is the smallest chance that the draws can measure. The copula is `contradicted` in this
    very event, and `doubted` if there is reason not to take its word for it.
    """

    observed: float
    expected: float
    n_rows: float
    least: float
    contradicted: bool
    doubted: bool

    def corrected(self, chance: float) -> float:
        """The copula's chance at a place in the region, as the rows put it."""
        return min(self.observed * self._relative(chance), 1.0)

    def interval(self, chance: float, level: float) -> Array:
        """For `corrected`: Jeffreys's, for a Poisson count."""
        ends = (1 + np.array([-level, level])) / 2
        counts = special.gammaincinv(self.observed * self.n_rows + 0.5, ends)
        return np.minimum(counts / self.n_rows * self._relative(chance), 1.0)

    def _relative(self, chance: float) -> float:
        return (chance + self.least) / (self.expected + self.least)


@dataclass(frozen=True)
class TailCounts:
    """Chances by (region, tail, share, k - 1), that at least k variables are in that outer share.

    In place of k = 1 stands `THEIR_SUM`: that the sum of their normal scores, as a portfolio would
    have it, lies in that outer share of all the rows' sums.

    The first region has all the rows, and then come the `regions`. `n_rows` is what each count's
    rows are worth, or 0 where a point mass hides the tail. `n_draws` is by region.
    """

    regions: Regions
    observed: Array
    expected: Array
    n_rows: Array
    n_draws: Array

    def __post_init__(self) -> None:
        # These may come from a file.
        fits = self.observed.shape == self.expected.shape == self.n_rows.shape
        n_regions = len(self.regions.column) + 1
        if not (fits and self.observed.shape[::2] == (n_regions, len(SHARES))):
            raise ValueError("the tails' counts do not fit their regions")

    @classmethod
    def of(
        cls, regions: Regions, rows: Ranked, unit: Array, reach: Array, drawn: Ranked
    ) -> "TailCounts":
        """A value on a point mass stands for the ranks within `reach` of its own."""
        width = rows.ranks.shape[1]
        of_rows, of_draws = _shares(regions, rows), _shares(regions, drawn)
        n_rows, n_draws = (1 / (np.sum(own**2, axis=1) + 1e-300) for own in (of_rows, of_draws))
        by_unit = sums_by(unit, of_rows[0])
        tails = _sides(width)
        observed, expected, worth = np.empty((3, len(of_rows), len(tails), len(SHARES), width))
        for tail, is_high in enumerate(tails):
            sums, drawn_sums = (_sums(own.ranks, is_high) for own in (rows, drawn))
            for number, q in enumerate(SHARES):
                at, limit = (slice(None), tail, number), np.quantile(sums, 1 - q)
                events, surplus = _events(rows.ranks, q, is_high, sums > limit)
                of_copula = _events(drawn.ranks, q, is_high, drawn_sums > limit)
                slopes, left = _control(*of_copula)
                controlled = events - np.outer(surplus, slopes)
                observed[at] = np.maximum(of_rows @ controlled, 0)
                expected[at] = of_draws @ of_copula[0]
                # Events that come in runs, or in groups, are worth fewer rows.
                excess = controlled - of_rows[0] @ controlled
                alone = of_rows[0] ** 2 @ excess**2 + 1e-300
                effect = left * np.maximum(np.sum((by_unit @ excess) ** 2, axis=0) / alone, 1)
                worth[at] = 1 / (effect / n_rows[:, None] + 1 / n_draws[:, None])
                edge = np.where(is_high, 1 - q, q)
                if (np.mean(np.abs(rows.ranks - edge) < reach, axis=0) > q / 20).any():
                    worth[at] = 0
        # A point mass in either tail bends every sum.
        worth[..., 0] *= worth[..., 1].all(axis=(1, 2), keepdims=True)
        worth[(of_rows.sum(axis=1) == 0) | (of_draws.sum(axis=1) == 0)] = 0
        return cls(regions, observed, expected, worth, n_draws)

    @property
    def width(self) -> int:
        """The number of variables that were counted."""
        return self.observed.shape[3]

    def near(self, x: Array, share: Array, tail: int, q: float, least: int) -> list[Count]:
        """For places with these covariates and shares: in each region that they lie in.

        The count that is the most off comes first. Beyond the outermost share that was counted,
        both chances fall in proportion to q.
        """
        inside = np.flatnonzero(np.append(True, self.regions.hold(x) @ share > 0.99))
        at = inside, tail, slice(None), least - 1
        observed, expected, n_rows = (
            _between_shares(own[at], q) for own in (self.observed, self.expected, self.n_rows)
        )
        errors = _errors_off(observed, expected, n_rows, self.n_draws[inside])
        # Where the copula is known to be wrong, less evidence is needed of the next count.
        is_wrong = self._errors[inside].max(axis=(1, 2, 3)) > self._critical
        is_off = errors > np.where(is_wrong, _DOUBTFUL, self._critical)
        beyond = min(q / SHARES[0], 1)
        return [
            Count(
                float(observed[i] * beyond),
                float(expected[i] * beyond),
                float(n_rows[i] / beyond),
                float(_FEW_DRAWS / self.n_draws[inside[i]] * beyond),
                contradicted=bool(is_off[i] and observed[i] * n_rows[i] >= 1),
                doubted=bool(errors[i] > _DOUBTFUL or is_wrong[i]),
            )
            for i in np.argsort(-errors, kind="stable")
            if n_rows[i] > 1 and q <= SHARES[-1]
        ]

    def misfit(self, names: tuple[str, ...]) -> str:
        """In words, the count that contradicts the copula most, if any does.

        `names` are the covariates'.
        """
        if self._errors.max() < self._critical:
            return ""
        region, tail, share, k = at = np.unravel_index(self._errors.argmax(), self._errors.shape)
        which = f"at least {k + 1} of the {self.width} variables lie in their"
        if k + 1 == THEIR_SUM:
            which = "the sum of the variables' normal scores lies in its"
        elif self.width == 2:
            which = "both variables lie in their"
        where = f" in a part of {names[self.regions.column[region - 1]]!r}" if region else ""
        return (
            f"In {self.observed[at]:.2%} of the rows{where}, {which} outer {SHARES[share]:.0%} "
            f"({TAILS[tail]}); the copula expects {self.expected[at]:.2%}."
        )

    @cached_property
    def _critical(self) -> float:
        """In standard errors. Counts that are expected to be 0 can hardly be off by chance."""
        n_tests = np.sum(self.expected * self.n_rows >= 1) + 1
        return float(-special.ndtri(_LEVEL / 2 / n_tests))

    @cached_property
    def _errors(self) -> Array:
        n_draws = self.n_draws[:, None, None, None]
        return _errors_off(self.observed, self.expected, self.n_rows, n_draws)


def _errors_off(observed: Array, expected: Array, n_rows: Array, n_draws: Array) -> Array:
    """The root of a Poisson count's deviance, or 0 for a gap that is too small to matter."""
    expected = np.maximum(expected, 0.5 / n_draws)
    deviance = 2 * n_rows * special.kl_div(observed, expected)
    return np.sqrt(deviance.clip(0)) * (np.abs(observed - expected) > _SHARE_OFF * expected)


def _between_shares(values: Array, q: float) -> Array:
    """From (region, share) to the share q. Tails' chances are about powers of it."""
    place = np.interp(np.log(q), np.log(SHARES), np.arange(len(SHARES)))
    weights = np.maximum(1 - np.abs(np.arange(len(SHARES)) - place), 0)
    return np.where(
        values[:, weights > 0].all(axis=1), np.prod(values**weights, 1), values @ weights
    )


def _sides(width: int) -> Array:
    """By (one of the `TAILS`, variable): whether it is high. Only two variables have all four."""
    if width == 2:
        return np.array([[False, False], [True, True], [False, True], [True, False]])
    return np.repeat([[False], [True]], width, axis=1)


def _sums(ranks: Array, is_high: Array) -> Array:
    """Of the normal scores, each towards its own side."""
    return special.ndtri(ranks.clip(1e-9, 1 - 1e-9)) @ np.where(is_high, 1, -1)


def _events(ranks: Array, q: float, is_high: Array, of_sum: Array) -> tuple[Array, Array]:
    """By (row, k - 1), and by row how many more variables than usual are in their outer share."""
    n_outer = np.sum(np.where(is_high, ranks > 1 - q, ranks < q), axis=1)
    at_least = n_outer[:, None] >= np.arange(2, ranks.shape[1] + 1)
    return 1.0 * np.column_stack([of_sum, at_least]), n_outer - q * ranks.shape[1]


def _control(events: Array, surplus: Array) -> tuple[Array, Array]:
    """Each event's slope on the surplus, and the share of a Poisson variance that it leaves.

    The surplus is a control variate: the margins' luck, which says nothing of a copula.
    """
    slopes = surplus @ events / (surplus @ surplus)
    left = np.var(events - np.outer(surplus, slopes), axis=0) / (events.mean(axis=0) + 1e-300)
    return slopes, np.where(events.any(axis=0), left.clip(_LEAST_LEFT, 1), 1)


def _shares(regions: Regions, rows: Ranked) -> Array:
    """By (region, row): the row's share of the region's weight."""
    weights = np.vstack([rows.weight, regions.hold(rows.x) * rows.weight])
    return weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
