"""The pairs of one fit: sorted once, then pooled or listed for any subsets of the rows."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, N_SUMS, OUTCOMES, SIGNED, TOTAL, UNTIED
from ckt_dask.pairs.layout import Layout
from ckt_dask.pairs.tally import Request, RowSums, Tally, Tile, add_tallies, count_tile, settle
from ckt_dask.pooling.pool import Pool, make_pool
from ckt_dask.pooling.ties import TieRule, rule_weights
from ckt_dask.rows.cells import CellCutter, Cells
from ckt_dask.rows.subsets import EVERYONE, Subset
from ckt_dask.rows.tables import Points, Records, concatenate

_ROWS_PER_REGION, _ROWS_PER_VALUE, _MOST_REGIONS = 100, 10, 256


@dataclass(frozen=True)
class Counts:
    """What went into a fit. Both taus follow the fit's rule for ties.

    `overall_tau` ignores the covariates, and comes from a sample beyond `survey.SAMPLE_ROWS` rows.
    `mean_tau` averages over the pairs. `n_groups` is as in `Intake`.
    """

    variables: tuple[str, str]
    n_input: int
    n_rows: int
    n_weightless: int
    n_groups: int
    n_pairs: int
    tied_share: float
    overall_tau: float
    mean_tau: float
    pairing: str


class PairSet:
    """`pool` is the persisted Pool, once `count` has run. With `exact`, learners get each pair."""

    pool: Delayed

    def __init__(self, layout: Layout, rule: str, max_cells: int | str | None) -> None:
        self.layout, self.span, self.rule = layout, layout.intake.span, rule
        self.runner, self.found, self.seed = layout.runner, layout.found, layout.seed
        self.covariates = layout.intake.covariates
        self.exact, self.subset = max_cells is None, EVERYONE
        self.cutter = CellCutter(self.found.sample, self.found.support.rows)
        if max_cells is None or isinstance(max_cells, str):
            self.cells = self.cutter.cut(self._automatic_cells(), fewest_per_level=16)
        else:
            self.cells = self.cutter.cut(max_cells)
        self.regions = self._cut_regions()

    def _cut_regions(self) -> Cells:
        """The share of ties can jump between discrete values, so each of those gets a region."""
        n_rows, support = self.found.n_rows, self.found.support
        n_values = prod(len(values) for values in support.values)
        affordable = min(n_rows // _ROWS_PER_VALUE, len(self.cells)) // len(support.rows)
        fewest = max(min(n_values, affordable), 1)
        return self.cutter.cut(min(n_rows / _ROWS_PER_REGION, _MOST_REGIONS), fewest)

    def _automatic_cells(self) -> int:
        if self.layout.intake.n_groups:
            return 2048  # each also holds the groups' buckets
        growth = np.clip((self.found.n_rows / 30_000) ** 0.4, 1, 4)
        return int(
            {1: 1024 * growth, 2: 2048 * growth}.get(len(self.layout.periods), 4096 * growth)
        )

    def check_room(self, bytes_per_pair: int, in_one_place: bool) -> None:
        """Refuse exact pairs that cannot fit, before any row moves."""
        memory, needed = self.runner.memory(), self.layout.n_pairs * bytes_per_pair
        room = 0.7 * (min(memory) if in_one_place else sum(memory))
        if needed > room:
            raise InputError(
                f"max_cells=None would hold about {self.layout.n_pairs:.2g} pairs, or "
                f"{format_bytes(int(needed))}, and there is memory for {format_bytes(int(room))}. "
                "Pool the pairs with max_cells='auto', or make fewer with pairs='consecutive', "
                "NearbyPairs with a small k, or a smaller bandwidth."
            )

    def count(self, subsets: Sequence[Subset] = (), variance: bool = True) -> None:
        """Pool all the pairs as subset 0, and those of `subsets` after it, in one pass."""
        self.subsets = [self.subset, *(self.subset & subset for subset in subsets)]
        request = Request(self.cells, self.layout.periods, self.span, self.subsets, variance)
        tallies, homes = [], defaultdict(list)
        for tile in self.layout.tiles(pooled=True):
            counted = task(_count, *tile.inputs, build=tile.build, request=request)
            tally, *unsettled = unpack(counted, 1 + variance * len(tile.homes))
            tallies.append(tally)
            for home, sums in zip(tile.homes, unsettled, strict=False):
                homes[home].append(sums)
        tallies += [task(settle, parts, request=request) for parts in homes.values()]
        shape = {"cells": self.cells, "regions": self.regions, "n_subsets": len(self.subsets)}
        pool = task(make_pool, combine(add_tallies, tallies), rule=self.rule, **shape)
        (self.pool,) = self.runner.persist("Counting pairs", [pool])

    def among(self, subset: Subset, subsets: Sequence[Subset]) -> "PairSet":
        """The pooled pairs of some of the rows."""
        some = copy(self)
        some.exact, some.subset = False, subset
        some.count(subsets, variance=False)
        return some

    def use(self, stage: str, function: Callable[..., Any], **constants: Any) -> Any:
        """Call `function(pool, ...)` where the pool is."""
        return self.runner.call(stage, function, self.pool, **constants)

    def summarise(self) -> tuple[Counts, TieRule]:
        """Raise ValueError if there is no pair to learn from."""
        totals, mean_tau, ties = self.use("Counting pairs", _totals)
        intake, overall = self.layout.intake, self.found.overall
        if not totals[COUNT]:
            barred = "; check that there are several groups" if intake.n_groups else ""
            raise InputError(
                f"There are no pairs ({self.layout.description}): no two rows that may pair are "
                f"close enough in Z. To get some, {self.layout.remedy}; lower min_lag if it is "
                f"set; and merge levels that have a single row{barred}."
            )
        if self.rule != "a" and totals[UNTIED] <= 1e-12 * totals[TOTAL]:
            raise InputError(
                f"Every pair is tied, so tau with ties={self.rule!r} is undefined. A variable is "
                "constant wherever Z is: choose other covariates, or use ties='a'."
            )
        counts = Counts(
            intake.variables,
            intake.n_input,
            self.found.n_rows,
            intake.n_weightless,
            intake.n_groups,
            round(totals[COUNT]),
            float(max(1 - totals[UNTIED] / totals[TOTAL], 0.0)),
            float(overall[SIGNED] / max(overall @ rule_weights(self.rule, overall), 1e-300)),
            mean_tau,
            self.layout.description,
        )
        return counts, ties

    def blocks(self, units: bool = False, weightless: bool = False) -> list[Delayed]:
        """The learner's records as lazy blocks: single pairs, or else runs of cells.

        With `weightless`, single pairs to which the rule for ties gives no weight stay in.
        """
        tiles = self.layout.tiles(pooled=False)
        if not self.exact:
            count = min(len(tiles), 64)
            return self.runner.spread(
                lambda i: task(_cells, self.pool, i=i, of=count), range(count)
            )
        ties = task(getattr, self.pool, "ties")
        how = {"span": self.span if units else 0, "weightless": weightless}
        return self.runner.spread(
            lambda tile: task(_single_pairs, ties, *tile.inputs, build=tile.build, **how), tiles
        )

    def gathers(self) -> bool:
        """Whether the learner's records are few enough to bring to the client."""
        n_records = self.layout.n_pairs if self.exact else len(self.cells)
        return n_records * 8 * (4 + len(self.layout.periods)) < self.runner.gather_bytes

    def records(self, units: bool = False) -> Delayed:
        """The learner's records in one piece, still where the work is done."""
        if self.exact:
            return task(concatenate, self.blocks(units))
        return task(Pool.records, self.pool)

    def subsamples(self, indices: Sequence[int]) -> list[Delayed]:
        """The learner's records for some of the subsets that were counted."""
        if not self.exact:
            return [task(Pool.records, self.pool, subset=index) for index in indices]
        (everyone,) = self.runner.persist("Listing pairs", [self.records(units=True)])
        return [task(_among, everyone, subset=self.subsets[index]) for index in indices]


def _count(
    *inputs: Any, build: Callable[..., Tile], request: Request
) -> tuple[Tally | RowSums, ...]:
    tally, unsettled = count_tile(build(*inputs), request)
    return tally, *unsettled


def _totals(pool: Pool) -> tuple[Array, float, TieRule]:
    weight = pool.weight[0].sum()
    return pool.totals, float(pool.signed[0].sum() / weight) if weight else np.nan, pool.ties


def _cells(pool: Pool, i: int, of: int) -> Records:
    records = pool.records()
    return records.take(slice(len(records) * i // of, len(records) * (i + 1) // of))


def _single_pairs(
    ties: TieRule, *inputs: Any, build: Callable[..., Tile], span: int, weightless: bool
) -> Records:
    tile = build(*inputs)
    rows, nothing = tile.rows, np.empty(0)
    level, units = rows.levels, rows.units(max(span, 1))
    no_units = np.empty((0, 2), np.uint64) if span else None
    parts = [Records(level[:0], rows.z[:0], nothing, nothing, nothing, no_units)]
    by_outcome = ties.weights @ OUTCOMES[:, :N_SUMS].T
    for first, second, weight, outcome, midpoint in tile.pairs():
        at = Points(level[first], midpoint)
        counted = weight * by_outcome[ties.regions.locate(at.level, at.z), outcome]
        ends = np.column_stack([units[first], units[second]]) if span else None
        signed = weight * OUTCOMES[outcome, SIGNED]
        records = Records(at.level, at.z, counted, signed, np.ones(len(at)), ends)
        parts.append(records if weightless else records.take(counted > 0))
    return concatenate(parts)


def _among(records: Records, subset: Subset) -> Records:
    assert records.units is not None
    member = subset.members(records.units.ravel())
    return records.take(member[::2] & member[1::2])
