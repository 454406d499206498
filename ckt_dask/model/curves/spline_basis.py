"""Cubic splines in the form that makes their roughness penalty diagonal, and their products."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product
from math import comb

import numpy as np
from scipy.linalg import block_diag, eigh

from ckt_dask.loops.compiled import FEW_ROWS, Array
from ckt_dask.loops.learning import even_cubics
from ckt_dask.loops.surfaces import add_surface, fill_products
from ckt_dask.model.curves.scaling import Scaling, scalings
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.structured import Line, Structured, Surface

# A straight line's roughness where it is penalised, relative to that of the first bend.
_SLOPE_ROUGHNESS = 0.3
_ROWS_PER_TIME_KNOT = 16
# From so many multiplications on, a curve's and a surface's Gram matrix is quicker by structure.
_LARGE_GRAM = 1e7, 2e8
# The columns of so many points stay in the processor's cache.
_BATCH_POINTS = 2048
# A point's columns take about as long as so many curves do without them.
_FEW_CURVES = 6
# With over so many labels in a factor, most of a point's columns are 0.
_MANY_LABELS = 12


def splines(u: Array, coefficients: Array, cyclic: bool) -> Array:
    """Cubic splines on even knots over [0, 1], one for each column of B-spline coefficients."""
    if u.ndim != 1 or coefficients.ndim != 2 or len(coefficients) < 4:
        raise ValueError("a spline's arrays have the wrong shape")
    coefficients = np.vstack([coefficients, coefficients[:3]]) if cyclic else coefficients
    return even_cubics(np.ascontiguousarray(u, float), np.ascontiguousarray(coefficients, float))


def through_columns(columns: Callable[[Points], Array], points: Points, coef: Array) -> Array:
    """`coef @ columns(points).T`, by (curve, point), without holding all the points' columns."""
    predictor = np.empty((len(coef), len(points)))
    for start in range(0, len(points), _BATCH_POINTS):
        some = slice(start, start + _BATCH_POINTS)
        predictor[:, some] = coef @ columns(points.take(some)).T
    return predictor


def inside(z: Array, box: Array) -> Array:
    return np.all((box[0] < z) & (z <= box[1]), axis=1)


@cache
def spline_modes(n_knots: int, cyclic: bool, order: int) -> tuple[Array, Array]:
    """Splines of mean square 1 in order of roughness, without the constant, and that roughness.

    Roughness is the mean squared difference of this order, relative to the first curved mode's.
    """
    size = n_knots if cyclic else n_knots + 3
    grid = (np.arange(20 * n_knots) + 0.5) / (20 * n_knots)
    dense = splines(grid, np.eye(size), cyclic)
    identity, gram = np.eye(size), dense.T @ dense / len(grid)
    differences = np.diff(np.vstack([identity, identity[:order]]) if cyclic else identity, order, 0)
    roughness, vectors = eigh(differences.T @ differences, gram)
    if cyclic:
        # A sine and its cosine are equally rough, and would come out mixed as rounding has it.
        number = np.arange(size)
        angles = np.outer(2 * np.pi * number / size, (number + 1) // 2)
        vectors = np.cos(angles - np.pi / 2 * ((number > 0) & (number % 2 == 0)))
        vectors /= np.sqrt(np.sum(vectors * (gram @ vectors), axis=0))
    else:
        # Polynomials below the order are not rough at all, and come out mixed: sort them by degree.
        powers = np.vander(np.linspace(-1, 1, size), order, increasing=True)
        vectors[:, :order] = powers @ np.linalg.inv(np.linalg.cholesky(powers.T @ gram @ powers)).T
        roughness[:2], roughness[2:order] = 0.0, roughness[order] / 64
    return vectors[:, 1:], roughness[1:] / roughness[1 if cyclic else 2]


@dataclass(frozen=True)
class SplineBasis:
    """An intercept, each covariate's spline, and products of two covariates' first `rank` modes.

    `modes[a]` turns the B-splines of covariate `axes[a]` into modes. `steps` lists (a, u, width)
    for the jumps of a blend of format 1 or 2. The penalty is on derivatives of `order` 2 or 3.
    Along time tau also wanders, so the modes from `wanders_from` on are a term of their own, with a
    random walk's penalty. In a fit of format 3, each of the `boxes`, by (end, axis), has a column.
    """

    axes: tuple[int, ...]
    scalings: tuple[Scaling, ...]
    modes: tuple[Array, ...]
    rank: int
    order: int
    steps: tuple[tuple[int, float, float], ...] = ()
    wanders_from: int = 0
    boxes: Array | None = None

    @classmethod
    def of(
        cls,
        percentiles: Array,
        periods: Array,
        n_rows: float,
        order: int = 2,
        time_knots: int = 0,
        most_products: float = np.inf,
    ) -> "SplineBasis":
        """The size grows with the rows, so that the basis sets no floor to the error.

        A covariate that runs along time may have up to `time_knots` knots.
        """
        axes = np.flatnonzero(percentiles[:, 0] < percentiles[:, -1])
        scaled = scalings(percentiles[axes], periods[axes], unskew=True)
        n_knots = int(np.clip(6 * n_rows**0.2 / max(len(axes), 1) ** 0.7, 8, 160))
        n_products = np.clip(15 * n_rows**0.2, 25, 400) * min(len(axes) / 2, 2)
        n_products = min(n_products, most_products)
        rank = int(np.sqrt(n_products / max(len(axes) * (len(axes) - 1) / 2, 1)))
        rank, wanders_from = int(np.clip(rank, 1, n_knots - 1)), 0
        if len(axes) == 1 and min(n_rows / _ROWS_PER_TIME_KNOT, time_knots) > 2 * n_knots:
            wanders_from = n_knots // 2
            n_knots = int(min(n_rows / _ROWS_PER_TIME_KNOT, time_knots))
        modes = tuple(spline_modes(n_knots, scaling.cyclic, order)[0] for scaling in scaled)
        return cls(tuple(axes.tolist()), scaled, modes, rank, order, wanders_from=wanders_from)

    def along(self, axis: int) -> "SplineBasis":
        """The spline of one of its axes alone."""
        own = slice(self.axes.index(axis), self.axes.index(axis) + 1)
        return replace(self, axes=(axis,), scalings=self.scalings[own], modes=self.modes[own])

    def scaled(self, points: Points) -> list[Array]:
        return [s(points.z[:, axis]) for axis, s in zip(self.axes, self.scalings, strict=True)]

    def predictor(self, points: Points, coef: Array) -> Array:
        """`coef @ columns.T`, by (curve, point). A few curves need no column for each product."""
        if not self.has_quick_predictor(len(coef), len(points)):
            return through_columns(self.columns, points, coef)
        scaled = np.array(self.scaled(points))
        wrapped = self._wrapped
        modes = np.array([own[:, : self.rank] for own in wrapped])
        starts = self._starts
        first, second = np.triu_indices(len(self.axes), 1)
        n_modes = len(self.axes) * self.rank

        predictor = np.repeat(coef[:, :1], len(points), axis=1)
        for total, own in zip(predictor, coef, strict=True):
            _, *of_mains, of_products = np.split(own, starts)
            mains = [one @ other for one, other in zip(wrapped, of_mains, strict=True)]
            by_axis = np.ascontiguousarray(np.dstack([modes, mains]).mT)
            # By (axis, mode, other axis, mode): the coefficient of their product.
            crossed = np.zeros((len(self.axes), self.rank) * 2)
            crossed[first, :, second] = of_products.reshape(-1, self.rank, self.rank)
            add_surface(total, scaled, by_axis, crossed.reshape(n_modes, n_modes))
        return predictor

    def has_quick_predictor(self, n_curves: int, n_points: int) -> bool:
        """Whether so many curves, at so many points, are quicker each alone than by columns."""
        if n_curves > _FEW_CURVES or n_points <= FEW_ROWS or self.steps or self._boxes:
            return False
        sizes = {len(modes) for modes in self._wrapped}
        return len(self.axes) > 1 and len(sizes) == 1 and min(sizes) >= 4

    def columns(self, points: Points) -> Array:
        scaled = self.scaled(points)
        added = [inside(points.z, box) for box in self._boxes]
        added += [np.tanh((scaled[a] - u) / width) / 2 for a, u, width in self.steps]
        starts = self._starts
        n_smooth = starts[-1] + comb(len(self.axes), 2) * self.rank**2

        columns = np.empty((len(points), n_smooth + len(added)))
        columns[:, 0] = 1
        for u, modes, start in zip(scaled, self._wrapped, starts[:-1], strict=True):
            columns[:, start : start + modes.shape[1]] = splines(u, modes, False)
        if len(self.axes) > 1:
            fill_products(columns, starts, self.rank)
        for number, column in enumerate(added):
            columns[:, n_smooth + number] = column
        return columns

    def some_columns(self, points: Points, numbers: Array) -> Array:
        """`columns[:, numbers]`, for those of a curve or a product, without making the others."""
        # By column: its two factors, which are the constant or other columns.
        starts = self._starts
        factors = [(column, 0) for column in range(starts[-1])]
        for one, other in combinations(starts[:-1], 2):
            factors += product(range(one, one + self.rank), range(other, other + self.rank))
        needed, place = np.unique(np.array(factors)[numbers], return_inverse=True)

        values = np.ones((len(needed), len(points)))
        for u, modes, start in zip(self.scaled(points), self._wrapped, starts[:-1], strict=True):
            own = (start <= needed) & (needed < start + modes.shape[1])
            values[own] = splines(u, modes[:, needed[own] - start], False).T
        return (values[place[:, 0]] * values[place[:, 1]]).T

    @property
    def _starts(self) -> Array:
        """The first column of each axis's curve, and then that of the products."""
        widths = [modes.shape[1] for modes in self.modes]
        # The loops check no bounds, and a saved basis may be damaged.
        if len(widths) > 1 and not 0 <= self.rank <= min(widths):
            raise ValueError("a spline's arrays have the wrong shape")
        return np.cumsum([1, *widths])

    @property
    def _wrapped(self) -> list[Array]:
        """The `modes`, with a cycle's first three B-splines repeated at its end."""
        both = zip(self.scalings, self.modes, strict=True)
        return [np.vstack([modes, modes[:3]]) if own.cyclic else modes for own, modes in both]

    @property
    def _boxes(self) -> list[Array]:
        return [] if self.boxes is None else list(self.boxes)

    def columns_for_fit(self, points: Points) -> Array:
        """The same, with the structure of a large curve or surface if it is one."""
        columns = self.columns(points)
        plain = len(self.axes) in (1, 2) and not (self.steps or self._boxes)
        if not plain or columns.size * columns.shape[1] < _LARGE_GRAM[len(self.axes) - 1]:
            return columns
        wrapped = self._wrapped
        each = zip(self.scaled(points), wrapped, strict=True)
        raw = [splines(u, np.eye(len(modes)), False) for u, modes in each]
        if len(raw) == 1:
            return Structured.of(columns, Line(raw[0], np.insert(wrapped[0], 0, 1, axis=1)))
        a, b = wrapped
        flat, level = np.ones((len(a), 1)), np.ones((len(b), 1))
        groups = (np.hstack([flat, a]), level), (flat, b), (a[:, : self.rank], b[:, : self.rank])
        return Structured.of(columns, Surface(raw, groups))

    def roughness(self) -> Array:
        """By (term, column). A term is one covariate's curvature, or one interaction."""
        both = zip(self.scalings, self.modes, strict=True)
        mains = [
            spline_modes(self._knots(scaling, modes), scaling.cyclic, self.order)[1]
            for scaling, modes in both
        ]
        # As for a thin plate, squared frequencies add; a straight line counts as a slow wave.
        roots = [
            main[: self.rank] ** (1 / self.order) + 0.15 * (main[: self.rank] == 0)
            for main in mains
        ]
        # In a main effect, polynomials below the order are free.
        terms = [
            main * (scaling.cyclic | (np.arange(len(main)) >= self.order - 1))
            for main, scaling in zip(mains, self.scalings, strict=True)
        ]
        terms += [np.add.outer(a, b).ravel() ** self.order for a, b in combinations(roots, 2)]
        if self.wanders_from:
            smooth, quick = np.split(terms[0], [self.wanders_from])
            terms = [smooth, np.sqrt(quick * quick[0])]
        out, start = np.zeros((len(terms), 1 + sum(map(len, terms)) + len(self.steps))), 1
        for row, term in zip(out, terms, strict=True):
            row[start : start + len(term)], start = term, start + len(term)
        return out

    def slopes(self) -> Array:
        free = self.roughness().sum(axis=0) == 0
        return free & (np.arange(len(free)) > 0)

    def kinds(self) -> list[str]:
        n_axes = len(self.axes)
        if self.wanders_from:
            return ["curve", "wandering"]
        return ["curve"] * n_axes + ["interaction"] * (n_axes * (n_axes - 1) // 2)

    @staticmethod
    def _knots(scaling: Scaling, modes: Array) -> int:
        return len(modes) - (0 if scaling.cyclic else 3)


@dataclass(frozen=True)
class LevelBasis:
    """A common spline, and for each label of each factor a departure from it.

    `codes` is by (level, factor), with -1 for a level that is not in this fit. The departures from
    factor f are a constant and the common columns `shapes[:ranks[f]]`, which are the smoothest.
    If `combined`, the last factor is the combination of the others' labels.
    """

    common: SplineBasis
    codes: Array
    shapes: Array
    ranks: tuple[int, ...]
    combined: bool = False

    def columns(self, points: Points) -> Array:
        values, numbers = self.own_columns(points)
        width = values.shape[1] + int(self.codes.max(axis=0) @ (1 + np.array(self.ranks, int)))
        columns = np.zeros((len(points), width))
        np.put_along_axis(columns, numbers[points.level], values, axis=1)
        return columns

    def columns_for_fit(self, points: Points) -> Array:
        return self.columns(points)

    def own_columns(self, points: Points) -> tuple[Array, Array]:
        """The `columns` without other labels' zeros: their values, and by level their numbers."""
        common = self.common.columns(points)
        start = common.shape[1]
        values, numbers = [common], [np.tile(np.arange(start), (len(self.codes), 1))]
        for codes, rank in zip(self.codes.T, self.ranks, strict=True):
            n_labels = codes.max() + 1
            has_label = codes[points.level, None] >= 0
            values += [has_label, has_label * common[:, self.shapes[:rank]]]
            label = codes.clip(0)[:, None]
            numbers += [start + label, start + n_labels + label * rank + np.arange(rank)]
            start += n_labels * (1 + rank)
        return np.hstack(values), np.hstack(numbers)

    def predictor(self, points: Points, coef: Array) -> Array:
        """`coef @ columns.T`, by (curve, point). A few curves need no column for each label."""
        if not self.common.has_quick_predictor(len(coef), len(points)):
            return through_columns(self.columns, points, coef)
        n_shapes = max(self.ranks, default=0)
        n_labels = self.codes.max(axis=0) + 1
        start = coef.shape[1] - int(n_labels @ (1 + np.array(self.ranks, int)))
        predictor = self.common.predictor(points, coef[:, :start])

        # By (curve, level, the constant and each shape): the sum of its labels' coefficients.
        by_level = np.zeros((len(coef), len(self.codes), 1 + n_shapes))
        for codes, size, rank in zip(self.codes.T, n_labels, self.ranks, strict=True):
            constants, curves = np.split(coef[:, start : start + size * (1 + rank)], [size], axis=1)
            by_label = np.dstack([constants, curves.reshape(len(coef), size, rank)])
            by_level[:, codes >= 0, : 1 + rank] += by_label[:, codes[codes >= 0]]
            start += size * (1 + rank)
        shapes = self.common.some_columns(points, np.append(0, self.shapes[:n_shapes]))
        return predictor + np.einsum("spj,pj->sp", by_level.take(points.level, axis=1), shapes)

    def roughness(self) -> Array:
        """The common terms, then for each factor its constants and, if it has any, its curves."""
        common, terms = self.common.roughness(), []
        for codes, rank in zip(self.codes.T, self.ranks, strict=True):
            n_labels = codes.max() + 1
            terms.append(np.ones(n_labels))
            if rank:
                terms.append(np.tile(departure_roughness(common)[self.shapes[:rank]], n_labels))
        return block_diag(common, *terms)

    def slopes(self) -> Array:
        common = self.common.slopes()
        return np.pad(common, (0, self.roughness().shape[1] - len(common)))

    def kinds(self) -> list[str]:
        kinds = self.common.kinds()
        for factor, rank in enumerate(self.ranks):
            is_combination = self.combined and factor == len(self.ranks) - 1
            kinds.append("interaction" if is_combination else "labels")
            kinds += ["interaction"] * bool(rank)
        return kinds


def has_many_labels(design: object) -> bool:
    """Whether a point's own columns are so few of a design's that they are quicker alone."""
    return isinstance(design, LevelBasis) and design.codes.max(initial=0) >= _MANY_LABELS


def departure_roughness(common: Array) -> Array:
    """One value per column. A level's own slope is no more free than its own first bend."""
    return np.maximum(common.sum(axis=0), _SLOPE_ROUGHNESS)
