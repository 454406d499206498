"""Fit the measure as a linear function of some columns, from the pairs of the default's stages.

Each pair is weighted so that every row counts by its own weight, however many partners it has.
The line is then the closest one over the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.findings import counts_of
from ckt_dask.engine.labelling import MANY_ROWS, study_measure
from ckt_dask.engine.matching import matched
from ckt_dask.engine.order import with_order
from ckt_dask.engine.study import Policy
from ckt_dask.errors import InputError
from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled import lines
from ckt_dask.loops.labelled.sums import add_lags, find_runs
from ckt_dask.loops.pooling import GROUP_BUCKETS, buckets_of
from ckt_dask.measures.definitions import Labels
from ckt_dask.measures.ties import TieRule
from ckt_dask.model.fitted import Counts
from ckt_dask.model.regression import Line, RowSquares, Units, solve, variances
from ckt_dask.pairs.copies import unbalanced
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.pairs.scores import TINY, UnitSums, over_time
from ckt_dask.pairs.tally import Tile
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Arrays, Rows, concatenate, sums_by

_STAGE = "Fitting"
# A row's later partners: so many for each root of the rows, within these limits. More narrow the
# intervals, but bend the line where the truth is curved. Many rows get the last number, for speed.
_PARTNERS_PER_ROOT, _FEWEST_PARTNERS, _MOST_PARTNERS, _FEW_PARTNERS = 1.1, 4, 64, 8
# A row with fewer partners counts for less, since its few pairs are so noisy.
_ENOUGH_PARTNERS = 6
# So many rows' sums stay in the processor's cache.
_RUN_ROWS = 8192


@dataclass(frozen=True)
class Regression:
    """The coefficients of the terms, with their standard errors and degrees of freedom.

    At a share `beyond` of the rows, the line lies outside the range from -1 to 1.
    """

    coef: Array
    error: Array
    degrees_of_freedom: Array
    counts: Counts
    margins: str
    attributes: dict[str, Any]
    beyond: float = 0.0


def fit_regression(
    read: PreparedRows,
    columns: Callable[[Rows], Array],
    transform: Array,
    rule: str,
    margins: Any,
    mode: NearbyPairs,
) -> Regression:
    """`columns` start with a constant, which is no term of the model.

    The others are the terms times `transform`.
    """
    read, few = with_order(matched(read)), read.n_rows <= MANY_ROWS
    if mode.k == "auto":
        k = np.clip(_PARTNERS_PER_ROOT * np.sqrt(read.n_rows), _FEWEST_PARTNERS, _MOST_PARTNERS)
        mode = replace(mode, k=round(k) if few else _FEW_PARTNERS)
    if always := few and margins is not None and mode.max_distance == "auto":
        # With the margins removed, the rows in a thin tail can pair too.
        mode = replace(mode, max_distance=None)
    reach, margins = pair_up(mode, read).reach, "never" if margins is None else margins
    policy = Policy(margins, rule, reach, screen=True, pairs_on_all=False, always=always)
    labelling = study_measure(read, policy)
    plan, labels, attributes = labelling.studied.plan, labelling.labels, labelling.attributes
    rows, overall = labelling.adjusted(read, plan, columns), labelling.overall
    del labelling
    pairs = CountedPairs(pair_up(mode, rows), rule, "auto", labels=labels)
    pairs.pairing.arrange(listed=False)
    pairs.count({})
    counts = counts_of(read, pairs, pairs.check_totals())
    counts = counts if overall is None else replace(counts, overall_tau=overall)
    found = _fit(pairs, plan.doubt, transform)
    return Regression(*found, counts, plan.note, attributes)


def _fit(pairs: CountedPairs, doubt: float, transform: Array) -> tuple[Array, Array, Array]:
    rows, runner, tiles = pairs.rows, pairs.runner, pairs.pairing.tiles(pooled=False)

    def over_tiles(function: Callable[..., Any], **known: Any) -> list[Delayed]:
        return [task(function, *tile.inputs, build=tile.build, **known) for tile in tiles]

    even = rows.n_rows > MANY_ROWS and rows.survey.sample.weight is None
    even &= rows.survey.sample.stratum is None and rows.matching is None
    ties, noise = pairs.use(_STAGE, _noise)
    weighing = _Weighing(pairs.labels, ties, noise, len(rows.stretches or ()), even)
    if not even and (len(tiles) > 1 or rows.periods.any()):
        weighing = replace(weighing, edges=runner.call(_STAGE, _joined, over_tiles(_edge_partners)))
    (equations,) = runner.compute(_STAGE, [combine(sum, over_tiles(weighing.equations))])
    if (line := solve(equations[:-1], equations[-1], transform)) is None:
        raise InputError(
            "The pairs cannot tell the formula's terms apart: some term's rows have no pairs, or "
            "only tied ones. Merge the rare labels, or use fewer terms."
        )
    (scored,) = runner.compute(_STAGE, [combine(_add, over_tiles(weighing.scores, line=line))])
    units = []
    if rows.n_groups:
        # Few groups fill only some of the buckets.
        by_group = scored.groups[:, scored.groups[1].any(axis=1)]
        units.append(Units(UnitSums(None, None, rows.n_groups, closed=rows.in_groups), *by_group))
    if rows.stretches is not None:
        by_time = scored.stretches
        units.append(
            Units(
                over_time(by_time[0], by_time[1], rows.stretches.n_frequencies, scored.lags),
                *by_time,
            )
        )
    squares = scored.squares + weighing.squares(_joined([scored.shared]), line)
    variance, freedom = variances(line, squares, scored.pairs, units, doubt * equations[0])
    return transform @ line.coef[1:], np.sqrt(variance[1:]), freedom[1:]


@dataclass(frozen=True)
class _Partial(Arrays):
    """Rows with pairs in several tiles: `sums` add over those, and `facts` are the row's own."""

    position: Array
    sums: Array
    facts: Array


def _joined(parts: list[_Partial]) -> _Partial:
    rows = concatenate(parts)
    position, first, same = np.unique(rows.position, return_index=True, return_inverse=True)
    sums = np.zeros((len(position), *rows.sums.shape[1:]))
    np.add.at(sums, same, rows.sums)
    return _Partial(position, sums, rows.facts[first])


@dataclass(frozen=True)
class _Scored:
    """`groups` and `stretches` are by (score or load, unit, column)."""

    squares: RowSquares
    pairs: Array
    groups: Array
    stretches: Array
    lags: Array
    shared: _Partial


def _add(parts: list[_Scored]) -> _Scored:
    names = "squares", "pairs", "groups", "stretches", "lags"
    sums = {name: reduce(add, [getattr(own, name) for own in parts]) for name in names}
    return _Scored(**sums, shared=concatenate([own.shared for own in parts]))


def _partners(tile: Tile) -> Array:
    partners, weight = np.zeros((len(tile.rows), 2)), unbalanced(tile.rows).weights
    for first, second, _ in tile.batches():
        lines.add_partners(partners, first, second, weight)
    return partners


def _edge_partners(*inputs: Any, build: Callable[..., Tile]) -> _Partial:
    tile = build(*inputs)
    own = tile.shared[0]
    return _Partial(tile.rows.position[own], _partners(tile)[own], own)


def _noise(pool: Pool) -> tuple[TieRule, Array]:
    """By region: the two parts of a unit of load's variance, and what a row tells of it."""
    assert pool.scores is not None
    rows, n = pool.scores.moments, pool.scores.n_regions
    each = rows.shared, rows.single, rows.informative * rows.load_squared, rows.load_squared
    sums = np.array([rows.by_region(own, n)[0] for own in each])
    # A region without pairs takes the overall figures.
    sums += 1e-6 * sums.mean(axis=1, keepdims=True)
    return pool.ties, sums[:3] / np.maximum(sums[3], TINY)


@dataclass(frozen=True)
class _Weighing:
    """What a tile needs to weigh its pairs. `edges` has the partners of rows that tiles share.

    Partners need no counting where they are `even`: nearly all rows have as many, of one weight.
    """

    labels: Labels
    ties: TieRule
    noise: Array
    n_stretches: int
    even: bool
    edges: _Partial | None = None

    def _open(self, tile: Tile) -> tuple[Rows, Array, Array, Iterator[tuple[Array, ...]]]:
        """The rows, their gains and regions, and batches of pairs with their labels and weights."""
        rows, gain = unbalanced(tile.rows), np.ones(len(tile.rows))
        if not self.even:
            partners = _partners(tile)
            if self.edges is not None:
                at = np.searchsorted(self.edges.position, rows.position[tile.shared[0]])
                partners[tile.shared[0]] = self.edges.sums[at]
            count, weight = partners.T
            gain = count / np.maximum(count, _ENOUGH_PARTNERS) / np.maximum(weight, TINY)
        region = self.ties.regions.locate(rows.levels, wrap(rows.z, tile.periods))
        labelled = (
            (find_runs(own[0]), *own[:2], *self.labels(rows, *own)) for own in tile.batches()
        )
        return rows, gain, region, labelled

    @reusing_memory()
    def equations(self, *inputs: Any, build: Callable[..., Tile]) -> Array:
        """The matrix of the estimating equations, and in a last row their right side."""
        rows, gain, region, batches = self._open(build(*inputs))
        columns = rows.nuisance
        assert columns is not None
        own, across = np.zeros((len(rows), 2)), np.zeros(columns.shape)
        rule = self.ties.weights
        for pairs in batches:
            lines.add_equations(own, across, columns, gain, rule, region, *pairs)
        return np.vstack([_of_pairs(columns, own[:, 1], across), own[:, 0] @ columns / 2])

    @reusing_memory()
    def scores(self, *inputs: Any, build: Callable[..., Tile], line: Line) -> _Scored:
        tile = build(*inputs)
        rows, gain, region, batches = self._open(tile)
        columns = rows.nuisance
        assert columns is not None
        (n_rows, width), fitted, lags = (
            columns.shape,
            columns @ line.coef,
            np.zeros(self.n_stretches),
        )
        sums, across = np.zeros((n_rows, 2, width)), np.zeros((n_rows, width + 1))
        share = np.ones(n_rows) if rows.multiplicity is None else 1 / rows.multiplicity
        rule = self.ties.weights
        for starts, first, second, labels, weight in batches:
            known = columns, fitted, gain, rule, region
            pairs = starts, first, second, labels, weight
            lines.add_scores(sums, across, *known, *pairs, share, self.ties.to_tau_a)
            if rows.stretch is not None:
                add_lags(lags, rows.stretch, first, second, weight)
        groups = stretches = np.zeros((2, 0, width))
        if rows.group is not None:
            groups = _by_unit(sums_by(*buckets_of(rows.group), GROUP_BUCKETS), sums)
        if rows.stretch is not None:
            stretches = _by_unit(sums_by(rows.stretch, np.ones(n_rows), self.n_stretches), sums)
        each = _Partial(rows.position, sums, np.column_stack([region, fitted, share]))
        shared, sums[tile.shared[0]] = each.take(tile.shared[0]), 0
        own = _of_pairs(columns, across[:, -1], across[:, :-1])
        return _Scored(self.squares(each, line), own, groups, stretches, lags, shared)

    def squares(self, rows: _Partial, line: Line) -> RowSquares:
        return reduce(add, [self._squares(rows.take(run), line) for run in _runs(len(rows))])

    def _squares(self, rows: _Partial, line: Line) -> RowSquares:
        region, fitted, share = rows.facts.T.copy()
        shared, single, informative = self.noise.take(region.astype(np.int64), axis=1)
        left = np.maximum(1 - fitted**2, 0.05)
        scores, loads = rows.sums.transpose(1, 2, 0).copy()
        noise = (shared * left + single) * left * share
        return RowSquares.of(scores * np.sqrt(share), loads / 2, noise, informative / share, line)


def _of_pairs(columns: Array, own: Array, across: Array) -> Array:
    """The weighted products of the pairs' columns, from the sums that the loops leave."""
    total = np.zeros((columns.shape[1],) * 2)
    for run in _runs(len(columns)):
        some = columns[run].T.copy()
        total += some @ (some * own[run] + 2 * across[run].T).T
    return (total + total.T) / 8


def _runs(n_rows: int) -> list[slice]:
    return [slice(start, start + _RUN_ROWS) for start in range(0, max(n_rows, 1), _RUN_ROWS)]


def _by_unit(units: Any, sums: Array) -> Array:
    n_rows, _, width = sums.shape
    return (units @ sums.reshape(n_rows, 2 * width)).reshape(-1, 2, width).transpose(1, 0, 2)
