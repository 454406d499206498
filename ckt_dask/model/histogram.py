"""Where the rows lie, as weights in a grid of bins: for averages, and to tell extrapolation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.ndimage import distance_transform_cdt, maximum_filter, minimum_filter

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.loops.searching import count_below
from ckt_dask.model.curves.scaling import Scaling, scalings
from ckt_dask.rows.disclosure.places import Places, nearest
from ckt_dask.rows.disclosure.shuffling import Binned, synthetic
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

# The bins along each axis. An average errs by their squared width. Two axes get fewer, so that many
# rows share a bin; of more, each row has its own anyway.
_FINE_BINS, _BINS = 256, 64
# A point is near rows if its patch or an adjoining one has any. Patches are as small as still hold
# so many rows each, if spread evenly, up to so many along an axis: for one axis, and for two.
_ROWS_PER_PATCH, _MOST_PATCHES = (24, 10), (48, 24)
# One covariate's range is taken among at least so many rows that are next to a point in another,
# and may be exceeded by this share of itself. With normal rows, that ends 3.7 deviations out.
_ROWS_PER_SLICE, _BEYOND_SLICE = 40, 0.25
# The slack is rounded up to a multiple of this: in patches, scaled axes or the cloud's radii.
_SLACK_STEP = 1 / 32


@dataclass(frozen=True)
class Coding:
    """Gives each value the code of its bin in the histogram. No fit may keep this.

    For each axis: the `centres` of all its codes, the codes that are `used`, and the `edges`
    between those. The `scalings` are as in `Histogram`.
    """

    centres: tuple[Array, ...]
    scalings: tuple[Scaling, ...]
    used: tuple[Array, ...]
    edges: tuple[Array, ...]

    @classmethod
    def of(cls, sample: Points, places: list[Places], support: Support, periods: Array) -> "Coding":
        """A row is binned by its `places`, so each code has five rows."""
        scaled = scalings(support.overall, periods, unskew=True)
        n_bins = _BINS if len(periods) == 2 else _FINE_BINS
        centres, used, edges = [], [], []
        for z, own, scaling, listed in zip(sample.z.T, places, scaled, support.values, strict=True):
            z = np.sort(z)
            if len(listed):
                centres.append(listed)
                # A listed value may have under five rows in the sample.
                codes = nearest(np.where(np.isin(z, listed), z, own(z)), listed)
            else:
                centres.append(scaling.invert((np.arange(n_bins) + 0.5) / n_bins))
                codes = np.minimum(scaling(own.values) * n_bins, n_bins - 1)[own.groups(z)]
            codes = np.maximum.accumulate(codes.astype(np.int64))
            last = np.flatnonzero(np.diff(codes))
            used.append(np.append(codes[last], codes[-1]))
            middles = z[last] / 2 + z[last + 1] / 2
            edges.append(np.where(middles < z[last + 1], middles, z[last]))
        return cls(tuple(centres), scaled, tuple(used), tuple(edges))

    @property
    def sizes(self) -> list[int]:
        return [len(own) for own in self.centres]

    def __call__(self, points: Points) -> dict[int, Array]:
        """By axis, the points' codes; and under -1, their levels."""
        codes = {-1: points.level}
        for axis, z in enumerate(points.z.T):
            codes[axis] = self.used[axis][count_below(np.ascontiguousarray(z), self.edges[axis])]
        return codes


@dataclass(frozen=True)
class Histogram:
    """The bins that hold any `synthetic` rows like a sample's: each one's level and its `codes`.

    `centres[axis]` has the value for each code, and `scalings[axis]` spreads the values over
    [0, 1]. `count` is a bin's sampled rows, `weight` their weight and `squares` its sum of squares.
    `outermost`, by (end, axis), is where the outer bins lie once scaled, and `slack` how far the
    real rows reach beyond what each check of `far` allows. A file of format 2 or 3 has neither,
    since its bins are the real rows' own.
    """

    level: Array
    codes: Array
    centres: tuple[Array, ...]
    scalings: tuple[Scaling, ...]
    count: Array
    weight: Array
    squares: Array
    outermost: Array | None = None
    slack: Array | None = None

    @classmethod
    def of(cls, sample: Points, weight: Array, coding: Coding, support: Support) -> "Histogram":
        by_axis = coding(sample)
        codes = np.column_stack([by_axis[axis] for axis in range(sample.z.shape[1])])
        real = Binned(sample.level, codes.astype(np.uint8), weight)
        rows = synthetic(real, support.rows.sum())
        first, which = rows.bins()
        terms = None, rows.weight, rows.weight**2
        sums = (np.bincount(which, term).astype(np.float32) for term in terms)
        histogram = cls(
            rows.level[first], rows.codes[first], coding.centres, coding.scalings, *sums
        )
        return histogram._with_slack_for(sample)

    @property
    def points(self) -> Points:
        both = zip(self.centres, self.codes.T, strict=True)
        return Points(self.level, np.column_stack([centres[code] for centres, code in both]))

    def points_with(self, held: Mapping[int, float]) -> Points:
        """The bins' points, with some axes held at values."""
        points = self.points
        for axis, value in held.items():
            points.z[:, axis] = value
        return points

    def along(self, axis: int, bins: Array) -> "Histogram":
        """Of one axis alone, with the rows of these bins in one level."""
        return Histogram(
            level=np.zeros(len(bins), np.int64),
            codes=self.codes[bins, axis, None],
            centres=(self.centres[axis],),
            scalings=(self.scalings[axis],),
            count=self.count[bins],
            weight=self.weight[bins],
            squares=self.squares[bins],
            outermost=None if self.outermost is None else self.outermost[:, [axis]],
            slack=None if self.slack is None else self.slack[[axis]],
        )

    @property
    def n_checks(self) -> int:
        n_axes = len(self.centres)
        n_patched = n_axes * (n_axes + 1) // 2 * (2 if self.level.any() else 1)
        return n_patched + (n_axes**2 + 1 if n_axes > 1 else 0)

    def far(self, points: Points) -> Array:
        """Whether no row is near a point: in a gap, or at a combination that does not occur."""
        far = np.zeros(len(points), bool)
        for check, excess in enumerate(self._excesses(points)):
            far |= excess > (0 if self.slack is None else self.slack[check])
        return far

    def _with_slack_for(self, sample: Points) -> "Histogram":
        """So that no real row is far from the synthetic ones."""
        own = self._scaled_bins()
        ended = replace(self, outermost=np.array([own.min(axis=1), own.max(axis=1)]))
        largest = np.array([excess.max(initial=0) for excess in ended._excesses(sample)])
        return replace(ended, slack=np.ceil(largest / _SLACK_STEP) * _SLACK_STEP)

    def _excesses(self, points: Points) -> Iterator[Array]:
        """For each check: by how much each point is too far from the histogram's rows."""
        own = self._scaled_bins()
        asked = self._scaled(points)
        if self.outermost is not None:
            # The outermost rows were binned by their mean, and the support knows where they end.
            asked.clip(*self.outermost[:, :, None], out=asked)
        pooled = np.zeros_like(self.level), np.zeros_like(points.level)
        yield from self._empty_patches(own, asked, *pooled)
        if len(own) > 1:
            for u, (edges, low, high) in zip(asked, self._slices, strict=True):
                part = count_below(u, edges)
                for other, lowest, highest in zip(asked, low.T, high.T, strict=True):
                    yield np.maximum(lowest.take(part) - other, other - highest.take(part))
            yield _off_the_cloud(own, asked)
        if self.level.any():
            yield from self._empty_patches(own, asked, self.level, points.level.clip(0))

    @cached_property
    def _slices(self) -> list[tuple[Array, Array, Array]]:
        """For each axis: the edges of its slices, and by (slice, axis), the ends of their rows.

        A child's age leaves little room for its height, however near the grown-ups are.
        """
        # An axis has few values, and their numbers are much quicker to sort and to compare.
        values, numbers = [], []
        for centres, code in zip(self._scaled_centres(), self.codes.T, strict=True):
            distinct, number = np.unique(centres, return_inverse=True)
            values.append(distinct)
            numbers.append(number.astype(code.dtype).take(code))
        by_axis = np.array(numbers)

        def lookup(ends: Array) -> Array:
            return np.column_stack([own[end] for own, end in zip(values, ends, strict=True)])

        slices = []
        n_slices = int(np.clip(self.count.sum() / _ROWS_PER_SLICE, 1, _BINS))
        for axis, distinct in enumerate(values):
            order = counting_sort(by_axis[axis], len(distinct) - 1)[0]
            ordered = by_axis.take(order, axis=1)
            along = ordered[axis]
            before = np.cumsum(self.count[order]) * n_slices / self.count.sum()
            edges = np.unique(along[np.searchsorted(before, np.arange(1, n_slices))])
            edges = edges[edges < along[-1]]
            starts = np.append(0, np.searchsorted(along, edges, "right"))
            low = minimum_filter(lookup(np.minimum.reduceat(ordered, starts, axis=1)), (3, 1))
            high = maximum_filter(lookup(np.maximum.reduceat(ordered, starts, axis=1)), (3, 1))
            room = _BEYOND_SLICE * (high - low) + 1 / _BINS
            slices.append((distinct[edges], low - room, high + room))
        return slices

    def _scaled(self, points: Points) -> Array:
        """By (axis, point), with 0 for a missing value."""
        scaled = np.empty(points.z.T.shape)
        for axis, scaling in enumerate(self.scalings):
            scaled[axis] = scaling(points.z[:, axis])
        scaled[np.isnan(scaled)] = 0
        return scaled

    def _scaled_centres(self) -> list[Array]:
        both = zip(self.scalings, self.centres, strict=True)
        return [np.nan_to_num(scaling(centres)) for scaling, centres in both]

    def _scaled_bins(self) -> Array:
        """As `_scaled`, for the histogram's own points."""
        both = zip(self._scaled_centres(), self.codes.T, strict=True)
        return np.array([centres.take(code) for centres, code in both])

    def _empty_patches(
        self, own: Array, asked: Array, own_level: Array, level: Array
    ) -> Iterator[Array]:
        """For each axis, and each two: the patches between a point's and the nearest with rows."""
        rows = np.bincount(own_level, self.count, level.max(initial=0) + 1)
        for n_axes, each, limit in zip((1, 2), _ROWS_PER_PATCH, _MOST_PATCHES, strict=True):
            most = np.clip((rows / each) ** (1 / n_axes), 2, limit).astype(int)
            # A discrete covariate gets one empty patch between values, so that they do not adjoin.
            sizes = [np.minimum(most, 2 * len(centres) - 1) for centres in self.centres]
            filled, wanted = _patches(own, sizes, own_level), _patches(asked, sizes, level)
            within_level = np.zeros([3] * (1 + n_axes), bool)
            within_level[1] = True
            for axes in combinations(range(len(own)), n_axes):
                shape = [sizes[a].max() for a in axes]
                empty = np.ones((len(rows), *shape), bool)
                empty.ravel()[_flat_index(own_level, [filled[a] for a in axes], shape)] = False
                steps = distance_transform_cdt(empty, within_level)
                # A level without rows has no nearest patch.
                between = np.where(steps < 0, np.inf, steps - 1)
                yield between.take(_flat_index(level, [wanted[a] for a in axes], shape))


def _flat_index(level: Array, patches: list[Array], shape: list[int]) -> Array:
    """Into a table by level and patches. Indexing by each in turn takes several times as long."""
    index = level.astype(np.intp)
    for patch, size in zip(patches, shape, strict=True):
        index *= size
        index += patch
    return index


def _patches(scaled: Array, sizes: list[Array], level: Array) -> list[Array]:
    """Each point's along each axis, which has so many in each level."""
    both = zip(scaled, (size.take(level) for size in sizes), strict=True)
    return [np.minimum(u * size, size - 1).astype(int) for u, size in both]


def _off_the_cloud(own: Array, asked: Array) -> Array:
    """Covariates can be bound more tightly than a patch is wide, or in a way that no two show."""
    mean = own.mean(axis=1, keepdims=True)
    covariance = (own - mean) @ (own - mean).T / own.shape[1] + np.eye(len(own)) / _BINS**2
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    farthest, distance = (np.sum((white @ (u - mean)) ** 2, axis=0) for u in (own, asked))
    return np.sqrt(distance / (1.2 * farthest.max() + 2)) - 1
