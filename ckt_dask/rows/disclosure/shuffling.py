"""Synthetic rows that lie as the real ones do, so that a histogram of them shows nobody's own.

Each of a row's values may be common, and the combination still be unique. So the rows fall into
groups of at least five neighbours. Each group's rows are drawn afresh around its mean, and every
column's real values are then dealt out in the order of the draws. That keeps each column's
distribution exactly, and how the columns go together closely.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.cells import grow_tree, locate
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, in_rare_level, left_out
from ckt_dask.rows.tables import Arrays

# The passes that bring the weights to their real totals, along each column in turn.
_RAKING_PASSES = 3
_CODES = 256
# Cutting a column with more values to the end would leave too few cuts for the others.
_FEW_VALUES = 8


@dataclass(frozen=True)
class Binned(Arrays):
    """Rows whose covariates are numbers of bins. `codes` is by (row, axis), in single bytes."""

    level: Array
    codes: Array
    weight: Array

    def bins(self) -> tuple[Array, Array]:
        """A row of each distinct bin, in order, and each row's bin."""
        which = self.level
        for column in self.codes.T:
            if which.max() >= 2**62 // _CODES:
                which = np.unique(which, return_inverse=True)[1]
            which = which * _CODES + column
        distinct, which = np.unique(which, return_inverse=True)
        first = np.empty(len(distinct), np.int64)
        first[which] = np.arange(len(which))
        return first, which


def synthetic(rows: Binned, n_rows: float) -> Binned:
    """As many in each level. The `rows` are a sample of `n_rows`, in proportion to their weights.

    A rare level's rows get the covariates of synthetic rows at random: of those that stand for all
    the rare levels together, or if these are too few, for the other levels.
    """
    generator = np.random.default_rng(0)
    rare, hidden = in_rare_level(rows.level), left_out(rows.level)
    if not rare.any():
        return _shuffled(rows, generator)
    pooled = rows.level.max() + 1
    together = replace(rows, level=np.where(rare, pooled, rows.level))
    drawn = _shuffled(together.take(~hidden), generator)
    others = drawn.take(drawn.level != pooled)
    donors = others if hidden.any() else drawn.take(drawn.level == pooled)
    n_rare = int(rare.sum())
    dealt = donors.take(np.resize(generator.permutation(len(donors)), n_rare))
    weight = rows.weight[rare].mean()
    if n_rare < FEWEST_SHARING and len(others):
        weight = others.weight.sum() / (n_rows - n_rare)
    return Binned(
        np.append(others.level, np.sort(rows.level[rare])),
        np.vstack([others.codes, dealt.codes]),
        np.append(others.weight, np.full(n_rare, weight) if hidden.any() else dealt.weight),
    )


def _shuffled(rows: Binned, generator: np.random.Generator) -> Binned:
    """In an order that does not depend on the input's. Bins of five rows each need no more."""
    first, which = rows.bins()
    counts = np.bincount(which)
    if counts.min() >= FEWEST_SHARING:
        return rows.take(np.argsort(which, kind="stable"))
    group = _groups(rows.take(first), counts)[which]
    rows = rows.take(np.argsort(group, kind="stable"))
    sizes = np.bincount(group)
    sizes = sizes[sizes > 0]
    weighted = rows.weight.min() < rows.weight.max()
    columns = np.array([_normal_scores(own) for own in rows.codes.T])
    if weighted:
        columns = np.vstack([columns, np.log(rows.weight / rows.weight.mean())])
    draws = _drawn_afresh(columns, sizes, generator)
    # The rows of a group that has one value would otherwise be tied.
    draws += 1e-6 * generator.random(draws.shape)
    codes = np.empty_like(rows.codes)
    for axis, real in enumerate(rows.codes.T):
        codes[np.argsort(draws[axis]), axis] = np.sort(real, kind="stable")
    shuffled = replace(rows, codes=codes)
    if not weighted:
        return shuffled
    return replace(shuffled, weight=_raked(np.exp(draws[-1]), shuffled, rows, sizes))


def _normal_scores(codes: Array) -> Array:
    """Those of the codes' midranks."""
    counts = np.bincount(codes)
    midranks = np.cumsum(counts) - counts / 2
    return special.ndtri(midranks / len(codes)).take(codes)


def _groups(bins: Binned, counts: Array) -> Array:
    """Each bin's group. Columns of few values are cut first, since subgroups are named by them."""
    few = np.array([np.count_nonzero(np.bincount(own)) <= _FEW_VALUES for own in bins.codes.T])
    part = bins.level
    if few.any() and not few.all():
        part = _leaves(part, bins.codes[:, few], counts)
    return _leaves(part, bins.codes, counts)


def _leaves(part: Array, codes: Array, counts: Array) -> Array:
    """In a tree for each part, which is cut for as long as both sides keep five rows."""
    points = np.ascontiguousarray(codes, float)
    orders = np.array([np.lexsort((column, part)) for column in codes.T])
    sizes = np.bincount(part)
    starts = np.append(0, np.cumsum(sizes))
    tree = grow_tree(points, orders, starts, 4 * sizes + 1, counts, FEWEST_SHARING)
    # Growing the tree has brought each leaf's points together, and so they are found sooner.
    by_leaf = orders[0]
    leaves = np.empty(len(points), np.int64)
    leaves[by_leaf] = locate(*tree, part[by_leaf], points.take(by_leaf, axis=0))
    return leaves


def _drawn_afresh(columns: Array, sizes: Array, generator: np.random.Generator) -> Array:
    """By (column, row): normal draws with each group's means and standard deviations.

    The groups are runs of so many rows. They share one matrix of correlations.
    """
    starts = np.cumsum(sizes) - sizes

    def group_means(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, starts, axis=1) / sizes, sizes, axis=1)

    means = group_means(columns)
    deviations = columns - means
    spreads = np.sqrt(group_means(deviations**2))
    correlations = deviations @ deviations.T / (spreads @ spreads.T + 1e-9)
    values, vectors = np.linalg.eigh(correlations)
    # The symmetric root does not depend on the signs of the vectors.
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    noise = root @ generator.standard_normal(columns.shape)
    noise -= group_means(noise)
    noise /= np.sqrt(group_means(noise**2)) + 1e-9
    return means + spreads * noise


def _raked(weight: Array, shuffled: Binned, real: Binned, sizes: Array) -> Array:
    """Scaled to the real total of each group, and then of each level and each part of a column."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    along = []
    for own, theirs in zip(shuffled.codes.T, real.codes.T, strict=True):
        counts = np.bincount(theirs)
        part = np.arange(len(counts))
        if np.count_nonzero(counts) > _FEW_VALUES:
            part = (np.cumsum(counts) - counts) * _FEW_VALUES // len(theirs)
        along.append((part[own], part[theirs]))
    along.append((shuffled.level, real.level))
    for own, theirs in [(group, group), *along * _RAKING_PASSES]:
        weight = weight * (np.bincount(theirs, real.weight)[own] / np.bincount(own, weight)[own])
    return weight
