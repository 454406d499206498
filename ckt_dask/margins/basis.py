"""The columns on which a variable's own location and scale are regressed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import add_broken_line, find_segments
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import spline_modes, splines
from ckt_dask.rows.covariates import MAX_LEVELS, Covariates
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, Places
from ckt_dask.rows.support import SHARES
from ckt_dask.rows.tables import Rows

# The most columns of each number in a product, and the widest couple that lowers the others' rank.
_HIGHEST_RANK = 5
_WIDEST_COUPLE = 60

# A number's ranks are listed at no more values, so that its table stays in the processor's cache.
_MOST_VALUES = 8192
_KEPT = np.sin(np.linspace(0, np.pi / 2, _MOST_VALUES)) ** 2
# A compact term lists so many of those values, and has so many even pieces besides.
_COMPACT_VALUES = 48
_COMPACT_PIECES = 48

# 1 where each of these (column, cut) is exceeded, and 0 elsewhere.
Step = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Regressors:
    """Turns rows into a matrix: numeric covariates, categories' codes, then the nuisance columns.

    `n_labels` is 0 for a numeric column, and `codes` is by (level, category). The columns that are
    `dates` can have `cycles`, as (column, period). If `clocked`, time itself is adjusted for.
    Each of `merged` is (column, some labels, the label that stands for them).
    """

    names: tuple[str, ...]
    n_labels: Array
    periods: Array
    n_axes: int
    codes: Array
    dates: tuple[int, ...] = ()
    cycles: tuple[tuple[int, float], ...] = ()
    clocked: bool = False
    merged: tuple[tuple[int, tuple[int, ...], int], ...] = ()

    @classmethod
    def of(cls, covariates: Covariates, nuisance: Sequence[Covariates]) -> "Regressors":
        if unlisted := [own.columns[0].name for own in nuisance if not own.levels]:
            raise InputError(
                f"{unlisted[0]!r} has over {MAX_LEVELS} labels, too many to fit margins for each. "
                "Merge them, or estimate tau alone, which needs no such margins."
            )
        codes, n_axes = covariates.level_codes(), len(covariates.numeric)
        columns = [*covariates.numeric, *covariates.categorical, *(c.columns[0] for c in nuisance)]
        others = [len(own.levels) * len(own.categorical) for own in nuisance]
        n_labels = np.array([*[0] * n_axes, *(codes.max(axis=0) + 1), *others], int)
        periods = np.array([column.period for column in columns])
        dates = tuple(j for j, own in enumerate(columns) if own.kind == "date" and not own.period)
        return cls(tuple(own.name for own in columns), n_labels, periods, n_axes, codes, dates)

    @property
    def n_covariates(self) -> int:
        return self.n_axes + self.codes.shape[1]

    @property
    def alone(self) -> bool:
        """Whether there is one covariate and nothing else, so that paired rows are near in all."""
        return len(self.names) == self.n_covariates == 1

    def __call__(self, rows: Rows) -> Array:
        nuisance = [] if rows.nuisance is None else [rows.nuisance]
        matrix = np.hstack([rows.z[:, : self.n_axes], self.codes[rows.levels], *nuisance])
        matrix[:, np.flatnonzero(self.n_labels == 1)] = 0
        for column, labels, stand_in in self.merged:
            matrix[np.isin(matrix[:, column], labels), column] = stand_in
        return matrix

    def without_dates(self) -> "Regressors":
        """Each date becomes a category with one label, and so has no effect."""
        n_labels = self.n_labels.copy()
        n_labels[list(self.dates)] = 1
        return replace(self, n_labels=n_labels, dates=())

    def without_rare_labels(self, rows: Rows) -> "Regressors":
        """For margins that a fit keeps, where a rare label's effect would be its rows' own values.

        A column's rare labels share one effect, or if their rows are still too few, the commonest
        label's.
        """
        matrix, merged = self(rows), list(self.merged)
        for column in np.flatnonzero(self.n_labels).tolist():
            counts = np.bincount(matrix[:, column].astype(np.int64))
            rare = np.flatnonzero((counts > 0) & (counts < FEWEST_SHARING))
            if len(rare):
                stand_in = rare[0] if counts[rare].sum() >= FEWEST_SHARING else counts.argmax()
                merged.append((column, tuple(rare.tolist()), int(stand_in)))
        return replace(self, merged=tuple(merged))

    def unclocked(self, rows: Rows) -> Rows:
        """Where time is adjusted for, what a stretch of it shares is a margin, and not noise."""
        return replace(rows, stretch=None) if self.clocked else rows

    def with_cycles(self, matrix: Array) -> Array:
        turns = [matrix[:, j] % period for j, period in self.cycles]
        return np.column_stack([matrix, *turns]) if turns else matrix

    @property
    def kinds(self) -> tuple[Array, Array]:
        """`n_labels` and `periods`, for a matrix with its cycles."""
        periods = np.append(self.periods, [period for _, period in self.cycles])
        return np.pad(self.n_labels, (0, len(self.cycles))), periods

    def one_hot(self, matrix: Array) -> Array:
        """As a user's regressor gets it: a category is a dummy for each label but the first."""
        both = zip(matrix.T[:, :, None], self.kinds[0], strict=True)
        return np.hstack([x == np.arange(1, n) if n else x for x, n in both])


@dataclass(frozen=True)
class Labels:
    """A category's dummies, whose effects are shrunk together."""

    n_labels: int

    def columns(self, x: Array) -> Array:
        dummies = np.zeros((len(x), self.n_labels))
        dummies[np.arange(len(x)), x.astype(np.int64)] = 1
        return dummies

    def slowest(self, x: Array, rank: int) -> Array:
        return self.columns(x)

    def turns(self, rank: int) -> Array:
        return np.ones(self.n_labels)

    def roughness(self) -> Array:
        return np.ones((1, self.n_labels))


@dataclass(frozen=True)
class Smooth:
    """A number's spline, and then three plain shapes: its rank, its normal score and itself.

    A variable that follows a covariate closely has ranks that follow the covariate's ranks, with
    all their unevenness, which no spline could. So a fit needs the sampled `values`, and keeps
    only a `thinned_basis`, which has no `counts` of their rows. Its `knots` also cut its range
    into `n_pieces` even pieces.
    """

    scaling: Scaling
    n_knots: int
    values: Array
    ranks: Array
    fence: tuple[float, float]
    counts: Array | None = None
    n_pieces: int = 512

    @classmethod
    def of(cls, x: Array, period: float, n_knots: int) -> "Smooth":
        values, counts = np.unique(x, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / len(x)
        percentiles = Places.of_counts(values, counts).quantiles(SHARES)
        if len(values) > _MOST_VALUES:
            # More densely in the tails, where the values lie far apart.
            kept = counts > len(x) / _MOST_VALUES + 1
            kept[np.rint(_KEPT * (len(values) - 1)).astype(np.int64)] = True
            values, ranks, counts = values[kept], ranks[kept], counts[kept]
        # Far enough out to keep a heavy tail straight, but not a wild value.
        lowest, low, high, highest = percentiles[[0, 1, -2, -1]]
        fence = max(lowest, low - 5 * (high - low)), min(highest, high + 5 * (high - low))
        scaling = Scaling.of(percentiles, period, unskew=True)
        return cls(scaling, max(min(n_knots, 2 * len(values)), 4), values, ranks, fence, counts)

    @cached_property
    def knots(self) -> Array:
        """Values between which a sum of the columns is as good as straight."""
        even = self.scaling.invert(np.linspace(0, 1, self.n_pieces + 1))
        return np.unique(np.r_[self.values, self.fence, even])

    def compact(self) -> "Smooth":
        """With so few `knots` that a wide table on them stays in the processor's cache.

        Its values are quantiles of `Places`, so a fit may keep them.
        """
        reach = -special.ndtri(min(self.ranks[0], 1 - self.ranks[-1]))
        shares = special.ndtr(np.linspace(-reach, reach, _COMPACT_VALUES))
        assert self.counts is not None
        values = np.unique(Places.of_counts(self.values, self.counts).quantiles(shares))
        ranks = np.interp(values, self.values, self.ranks)
        return replace(self, values=values, ranks=ranks, counts=None, n_pieces=_COMPACT_PIECES)

    def columns(self, x: Array) -> Array:
        return np.hstack([self.spline_at(self.scaling(x)), self.plain(x)])

    def times(self, x: Array, coef: Array) -> Array:
        """`columns(x) @ coef`, as one spline in place of one for each column."""
        modes = spline_modes(self.n_knots, self.scaling.cyclic, 2)[0]
        of_spline, of_plain = np.split(coef, [modes.shape[1]])
        total = splines(self.scaling(x), modes @ of_spline, self.scaling.cyclic)
        return total + self.plain(x) @ of_plain

    def plain(self, x: Array) -> Array:
        """A cycle has none."""
        if self.scaling.cyclic:
            return np.empty((len(x), 0))
        (low, high), rank = self.fence, np.zeros((len(x), 1))
        add_broken_line(
            rank, *find_segments(np.ascontiguousarray(x), self.values), self.ranks[:, None]
        )
        plain = (np.clip(x, low, high) - low) / (high - low or 1.0)
        return np.column_stack([3 * rank, special.ndtri(rank), 6 * plain])

    def slowest(self, x: Array, rank: int) -> Array:
        return self.spline_at(self.scaling(x), rank)

    def turns(self, rank: int) -> Array:
        """How quick each of the `slowest` columns is."""
        return np.arange(
            1.0, min(rank, spline_modes(self.n_knots, self.scaling.cyclic, 2)[1].size) + 1
        )

    def roughness(self) -> Array:
        """The slope is left free: what is shrunk away stays in both variables, as dependence."""
        spline = spline_modes(self.n_knots, self.scaling.cyclic, 2)[1]
        if self.scaling.cyclic:
            return spline[None]
        return np.array([np.append(spline, np.zeros(3)), np.append(0 * spline, np.ones(3))])

    def spline_at(self, scaled: Array, rank: int | None = None) -> Array:
        modes = spline_modes(self.n_knots, self.scaling.cyclic, 2)[0]
        return splines(scaled, modes[:, :rank], self.scaling.cyclic)


@dataclass(frozen=True)
class MarginBasis:
    """An intercept, a term for each column of a matrix, products of `couples`, and `steps`.

    A number enters the products with its `rank` slowest columns.
    """

    terms: tuple[Labels | Smooth, ...]
    couples: tuple[tuple[int, int], ...] = ()
    steps: tuple[Step, ...] = ()
    rank: int = 5

    @classmethod
    def of(cls, matrix: Array, n_labels: Array, periods: Array, n_knots: int) -> "MarginBasis":
        each = zip(matrix.T, n_labels.tolist(), periods.tolist(), strict=True)
        return cls(tuple(Labels(n) if n else Smooth.of(x, p, n_knots) for x, n, p in each))

    def coarser(self, n_knots: int) -> "MarginBasis":
        """The terms alone, each with at most so many knots to its spline."""
        terms = (
            replace(term, n_knots=min(n_knots, term.n_knots)) if isinstance(term, Smooth) else term
            for term in self.terms
        )
        return MarginBasis(tuple(terms))

    def compact(self) -> "MarginBasis":
        """As `Smooth.compact`."""
        terms = (term.compact() if isinstance(term, Smooth) else term for term in self.terms)
        return replace(self, terms=tuple(terms))

    def crossed(self, n_products: float) -> "MarginBasis":
        """With products of every two terms, of the highest rank that so many columns afford.

        Where even the slopes' products are too many, the widest couples are left out.
        """
        couples = list(combinations(range(len(self.terms)), 2))
        for rank in range(_HIGHEST_RANK, 0, -1):
            sizes = [len(term.turns(rank)) for term in self.terms]
            widths = np.array([sizes[a] * sizes[b] for a, b in couples], int)
            if widths[widths <= _WIDEST_COUPLE].sum() <= n_products:
                break
        order = np.argsort(widths, kind="stable")
        kept = order[np.cumsum(widths[order]) <= n_products]
        return replace(self, couples=tuple(couples[i] for i in np.sort(kept)), rank=rank)

    def columns(self, matrix: Array, hidden: Array | None = None, splines: bool = True) -> Array:
        """A network's `hidden` columns come last. Without `splines`, labels are left out too."""
        # By (column, row), so that each product is of two unbroken runs of memory.
        parts = [np.ones((1, len(matrix)))]
        for term, x in zip(self.terms, matrix.T, strict=False):
            if splines:
                parts.append(term.columns(x).T)
            elif isinstance(term, Smooth):
                parts.append(term.plain(x).T)
        slowest = self.slowest(matrix)
        for a, b in self.couples:
            parts.append((slowest[a][:, None] * slowest[b]).reshape(-1, len(matrix)))
        parts.append(self.beyond(matrix).T)
        if hidden is not None:
            parts.append(hidden.T)
        out = np.empty((sum(map(len, parts)), len(matrix)))
        return np.concatenate(parts, out=out).T

    def slowest(self, matrix: Array) -> dict[int, Array]:
        """The factors of the couples' products: for each term, by (column, row)."""
        used = sorted(set().union(*self.couples))
        return {j: self.terms[j].slowest(matrix[:, j], self.rank).T.copy() for j in used}

    def columns_of_products(self) -> slice:
        start = 1 + sum(term.roughness().shape[1] for term in self.terms)
        sizes = [len(term.turns(self.rank)) for term in self.terms]
        return slice(start, start + sum(sizes[a] * sizes[b] for a, b in self.couples))

    def beyond(self, matrix: Array) -> Array:
        out = np.ones((len(self.steps), len(matrix)))
        for own, step in zip(out, self.steps, strict=True):
            for j, cut in step:
                own *= matrix[:, j] > cut
        return out.T

    def roughness(self, n_hidden: int = 0) -> Array:
        turns = [term.turns(self.rank) for term in self.terms]
        crossed = [np.outer(turns[a], turns[b]).ravel() ** 2 for a, b in self.couples]
        # The products are one term, so that many faint ones speak for each other.
        crossed = [np.concatenate(crossed)] if crossed else []
        plain = [np.ones(count) for count in (len(self.steps), n_hidden) if count]
        terms = (term.roughness() for term in self.terms)
        return _block_diagonal([np.empty((0, 1)), *terms, *crossed, *plain])


def _block_diagonal(blocks: list[Array]) -> Array:
    """As SciPy's `block_diag`, which takes longer than a small fit."""
    blocks = [np.atleast_2d(block) for block in blocks]
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    out = np.zeros(ends[-1])
    for block, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        out[top:bottom, left:right] = block
    return out
