"""Score many steps at once, on the quadratic expansion of a spline's likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy import sparse, special

from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.jumps.steps import Step, apart, rise
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.elimination import VAGUE, inverse_root
from ckt_dask.solvers.grams import gram
from ckt_dask.solvers.links import Likelihood, Logit
from ckt_dask.solvers.smoothing import Smoothed

# A spline has bent around a jump that it lacks, so each step is also scored on stiffer ones.
_STIFFER = (1.0, 10.0, 300.0)
# The precision of the prior for a step's size, on the logit scale.
_SIZE_PRECISION = 0.25
# The fewest and most places that a scan tries, and the most for a burst's edge. Its time grows
# with their squares.
_SCAN_BINS, _BURST_EDGES = (64, 512), 128
# What a burst pays for the choice of its second edge, in log likelihood.
_SECOND_EDGE = 4.0
# In blurs: the least distance between two steps, and from a step to the end of the rows.
ROOM = 4.0
# A step is tried this far from its place, and up to this width, on the scaled axis.
_FARTHEST, _WIDEST = 0.12, 0.12
# The ratio from one width to the next. A jump has the first two, because runs of nearby rows are
# ragged: on two covariates they smear it over about one and a half blurs.
_WIDER, SHARP = 1.5, 2
# The width of the slopes that a jump is to be told from. A lower one loses true jumps to noise, and
# a higher one lets more slopes pass for jumps (benchmarks/jumps.py).
STEEP = 0.02
_N_PLACES = 81


@dataclass(frozen=True)
class Blur:
    """How far a jump is smeared by pairs that straddle it, and by cells.

    It has two parts: `shares[level]` of the rows along an axis, and `widths[axis]` in its units.
    """

    shares: Array
    widths: Array


@dataclass(frozen=True)
class Track:
    """The records of some levels, in order along an axis. `u` is their scaled value.

    `rank` is the share of the pairs up to each, and `share` and `width` are as in `Blur`.
    """

    axis: int
    scaling: Scaling
    levels: Array
    index: Array
    u: Array
    rank: Array
    share: float
    width: float

    @classmethod
    def of(
        cls, records: Records, blur: Blur, axis: int, scaling: Scaling, levels: Array
    ) -> "Track":
        index = np.flatnonzero(np.isin(records.level, levels))
        # Rounded, so that the means of one value in several cells are equal.
        u = scaling(records.z[index, axis]).round(9)
        order = np.argsort(u, kind="stable")
        index, count = index[order], records.count[index[order]]
        rank = (np.cumsum(count) - count / 2) / count.sum()
        share = float(np.average(blur.shares[records.level[index]], weights=count))
        return cls(axis, scaling, levels, index, u[order], rank, share, float(blur.widths[axis]))

    def blur(self, places: Array) -> Array:
        """The width that a jump at each place seems to have."""
        rank = np.interp(places, self.u, self.rank)
        # Cells line up in columns, so their density is only even over many blurs.
        reach = max(0.05, 10 * self.share)
        low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, 1)
        sparsity = np.diff(np.interp([low, high], self.rank, self.u), axis=0)[0] / (high - low)
        z = self.scaling.invert(places)
        across = self.scaling(z + self.width) - self.scaling(z - self.width)
        return np.maximum(np.hypot(self.share * sparsity, across / 2), 1e-6)

    def has_room(self, places: Array, blur: Array | float, others: list[Step]) -> Array:
        """Whether each place is clear of the ends, and of the other steps in these levels."""
        cyclic, room = self.scaling.cyclic, ROOM * blur
        clear = (self.u[0] + room / 2 < places) & (places < self.u[-1] - room / 2)
        # In a thin tail, a long stretch holds only a few cells.
        rank = np.interp(places, self.u, self.rank)
        clear = cyclic | (clear & (np.minimum(rank, 1 - rank) > ROOM / 2 * self.share))
        for other in others:
            if other.axis == self.axis and np.array_equal(other.levels, self.levels):
                clear &= np.abs(apart(places, other.place, cyclic)) > room
        return clear

    def between(self, places: Array) -> Array:
        """The nearest values below and above each place."""
        u = np.concatenate([self.u - 1, self.u, self.u + 1]) if self.scaling.cyclic else self.u
        above = np.searchsorted(u, places).clip(1, len(u) - 1)
        return np.array([u[above - 1], u[above]])

    def step(self, place: float, width: float) -> Step:
        place = place % 1 if self.scaling.cyclic else place
        return Step(self.axis, self.scaling, self.levels, float(place), float(width))


@dataclass(frozen=True)
class Expansion:
    """A weighted least squares problem that stands for the likelihood near a fit.

    `sums` has each record's weight, its weighted response, and its weighted columns. Each of
    `splines` is one penalty's log evidence, inverse root of the Hessian, and coefficients.
    """

    sums: Array
    splines: list[tuple[float, Array, Array]]

    @classmethod
    def of(cls, likelihood: Likelihood, fit: Smoothed, without: int | None = None) -> "Expansion":
        """`without` is a column to leave out, so that others can be tried in its stead."""
        eta = likelihood.design @ fit.coef
        _, slope, weight = Logit.terms(eta, likelihood.up, likelihood.down)
        kept = np.arange(len(fit.coef)) != without
        columns, response = likelihood.design[:, kept], weight * eta - slope
        weighted = weight[:, None] * columns
        hessian = gram(likelihood.design, weight)[np.ix_(kept, kept)]
        target, splines = response @ columns, []
        for factor in _STIFFER:
            ridge = factor * (fit.ridge[kept] - VAGUE) + VAGUE
            root = inverse_root(hessian + np.diag(ridge))
            white = root @ target
            volume = np.linalg.slogdet(hessian + np.diag(ridge))[1] - np.log(ridge).sum()
            splines.append(((white @ white - volume) / 2, root, white @ root))
        splines = [(evidence - splines[0][0], root, coef) for evidence, root, coef in splines]
        return cls(np.column_stack([weight, response, weighted]), splines)

    def binned(self, index: Array, bins: Array, values: Array) -> tuple[Array, Array]:
        """The sums over each bin of some records, and the mean of their values in it."""
        order = np.argsort(bins, kind="stable")
        starts = np.flatnonzero(np.diff(bins[order], prepend=-np.inf))
        edges = np.append(starts, len(order))
        shape = len(starts), len(self.sums)
        members = sparse.csr_array((np.ones(len(order)), index[order], edges), shape)
        return members @ self.sums, np.add.reduceat(values[order], starts) / np.diff(edges)

    def gains(self, own: Array, crossed: Array) -> Array:
        """The log evidence for each new column, from its weighted square and its `sums`."""
        each = [
            evidence + _gain(score, own - np.sum(overlap**2, axis=1))
            for evidence, score, overlap in self.scores(crossed)
        ]
        return np.max(each, axis=0)

    def scores(self, crossed: Array) -> Iterator[tuple[float, Array, Array]]:
        """For each spline: its evidence, the new columns' scores, and what it can mimic of them."""
        for evidence, root, coef in self.splines:
            yield evidence, crossed[:, 1] - crossed[:, 2:] @ coef, crossed[:, 2:] @ root.T


def scan(expansion: Expansion, track: Track, others: list[Step]) -> tuple[float, list[Step]]:
    """The likeliest jump along a track, or the two edges of a burst, and its log evidence."""
    n_bins, cyclic = np.clip(0.7 / track.share, *_SCAN_BINS), track.scaling.cyclic
    bins = np.floor(track.rank[np.searchsorted(track.u, track.u)] * n_bins + OFF_GRID)
    sums, u = expansion.binned(track.index, bins, track.u)
    ends = np.append(u, u[0] + 1) if cyclic else u
    places = (ends[1:] + ends[:-1]) / 2
    blur = track.blur(places)
    clear = track.has_room(places, blur, others)
    if not clear.any():
        return -np.inf, []
    places, blur = places[clear], blur[clear]
    columns = rise(apart(u, places[:, None], cyclic), blur[:, None], cyclic)
    gains = expansion.gains(columns**2 @ sums[:, 0], columns @ sums)
    edges = np.arange(0, len(places), ceil(len(places) / _BURST_EDGES))
    far = np.abs(apart(places[edges], places[edges, None], cyclic)) > ROOM * blur[edges]
    bursts = np.where(far, _burst_gains(expansion, columns[edges], sums), -np.inf)
    best = [gains.argmax()]
    if bursts.max() > gains.max():
        best = sorted(edges[list(np.unravel_index(bursts.argmax(), bursts.shape))])
    return max(gains.max(), bursts.max()), [track.step(places[i], blur[i]) for i in best]


def _burst_gains(expansion: Expansion, columns: Array, sums: Array) -> Array:
    """The log evidence for the difference of each two columns, over the bins of `sums`."""
    crossed, each = (columns * sums[:, 0]) @ columns.T, []
    for evidence, score, overlap in expansion.scores(columns @ sums):
        left = crossed - overlap @ overlap.T
        information = np.add.outer(np.diag(left), np.diag(left)) - 2 * left
        each.append(evidence + _gain(np.subtract.outer(score, score), information))
    return np.max(each, axis=0) - _SECOND_EDGE


@dataclass(frozen=True)
class Profile:
    """A step's log evidence by (width, place). The first `SHARP` widths are those of a jump.

    `spacing` is the length of the axis that each place stands for, and `evidence` is by width.
    """

    track: Track
    widths: Array
    places: Array
    spacing: Array
    gains: Array
    evidence: Array

    @classmethod
    def of(cls, expansion: Expansion, track: Track, place: float, others: list[Step]) -> "Profile":
        """Places and bins are fine near the step, and coarse far from it."""
        cyclic, blur = track.scaling.cyclic, float(track.blur(np.array([place]))[0])
        reach = np.arcsinh(max(_FARTHEST / blur, ROOM))
        offsets = blur * np.sinh(np.linspace(-reach, reach, _N_PLACES))
        places = place + offsets
        clear = track.has_room(places, blur, others) | (np.abs(offsets) < blur / 1e6)
        own = apart(track.u, place, cyclic)
        sums, own = expansion.binned(
            track.index, np.floor(16 * np.arcsinh(own / blur) + OFF_GRID), own
        )
        # A slope that fits between two neighbouring values is a jump, for all that they show.
        gap = float(np.ptp(track.between(np.array([place]))))
        narrowest = max(_WIDER**SHARP * blur, min(gap / 2, _WIDEST))
        slopes = max(STEEP, narrowest) * _WIDER ** np.arange(-30, 5)
        slopes = slopes[(narrowest <= slopes) & (slopes <= max(_WIDEST, _WIDER * narrowest))]
        widths = np.append(blur * _WIDER ** np.arange(SHARP), slopes)
        columns = rise(apart(own, offsets[:, None], cyclic), widths[:, None, None], cyclic)
        columns = columns.reshape(-1, len(own))
        gains = expansion.gains(columns**2 @ sums[:, 0], columns @ sums).reshape(len(widths), -1)
        # A slope may be centred past an end. Its tail is how a logit looks as tau nears 1 or -1.
        tails = np.outer(widths >= narrowest, ~track.has_room(places, blur, []))
        spacing = np.gradient(offsets)
        evidence = special.logsumexp(gains, b=spacing * (clear | tails), axis=1)
        return cls(track, widths, places[clear], spacing[clear], gains[:, clear], evidence)

    def lead(self, width: float) -> float:
        """By how much a jump's log evidence beats that of every slope of this width or more."""
        slopes = self.evidence[SHARP:][self.widths[SHARP:] >= width]
        return float(self.evidence[:SHARP].max() - slopes.max(initial=-np.inf))

    def posterior(self, row: int) -> Array:
        """Each place's chance, at one width. Far from the peak there may be another step."""
        gains, number = self.gains[row], np.arange(len(self.places))
        peak, low = gains.argmax(), gains < gains.max() - 6
        near = np.cumsum(low) == np.cumsum(low)[peak]
        chance = np.exp(gains - gains[peak]) * self.spacing * (near | (number == peak))
        return chance / chance.sum()

    def step(self, row: int) -> Step:
        return self.track.step(float(self.posterior(row) @ self.places), self.widths[row])


def level_gains(expansion: Expansion, records: Records, step: Step, sets: list[Array]) -> Array:
    """The log evidence for a step in each set of levels."""
    levels, index = np.unique(records.level), np.arange(len(records))
    column = replace(step, levels=levels).column(records)
    sums = expansion.sums * column[:, None]
    sums[:, 0] *= column
    by_level, _ = replace(expansion, sums=sums).binned(index, records.level, column)
    crossed = np.array([np.isin(levels, some) for some in sets]) @ by_level
    return expansion.gains(crossed[:, 0], crossed)


def _gain(score: Array, information: Array) -> Array:
    precision = np.maximum(information, 0) + _SIZE_PRECISION
    return (score**2 / precision - np.log(precision / _SIZE_PRECISION)) / 2
