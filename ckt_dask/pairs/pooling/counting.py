"""The pairs of one fit: sorted once, then pooled or listed for any subsets of the rows."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, handed_over, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled.sums import WIDTH
from ckt_dask.loops.pooling import COUNT, N_SUMS, OUTCOMES, SIGNED, TOTAL, UNTIED, UNTIED1, UNTIED2
from ckt_dask.measures.definitions import MEASURES, Labels
from ckt_dask.measures.ties import TieRule, refuse_tied
from ckt_dask.pairs.blockwise import BlockwisePairing
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.labelled import LabelledTile
from ckt_dask.pairs.pooling.pool import Pool, make_pool
from ckt_dask.pairs.tally import Request, RowSums, Tally, Tile, add_tallies, count_tile, settle
from ckt_dask.rows.cells import CellCutter, Cells
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import ALL, EVERYONE, Subset
from ckt_dask.rows.tables import Points, Records, concatenate

_ROWS_PER_REGION, _ROWS_PER_VALUE, _MOST_REGIONS = 100, 10, 256
_AMPLE_UNTIED = 0.25
# The channels that each of Kendall's rules for ties divides by.
_DIVISORS = {"a": [TOTAL], "b": [UNTIED1, UNTIED2], "drop": [UNTIED]}


class Totals(NamedTuple):
    """Over all pairs: their channels and mean tau, the rule for ties, and the levels with any."""

    channels: Array
    mean_tau: float
    ties: TieRule
    levels: Array


class CountedPairs:
    """The pairs of some prepared rows. `pool` is the persisted Pool, once `count` has run.

    With `exact`, learners get each pair and not the pool's cells. `doubt` is as in Scores.
    """

    pool: Delayed

    def __init__(
        self,
        pairing: Pairing,
        rule: str,
        max_cells: int | str | None,
        exact: bool = False,
        doubt: float = 0.0,
        labels: Labels | None = None,
    ) -> None:
        self.labels = labels or Labels()
        self.pairing, self.rows, self.runner = pairing, pairing.rows, pairing.rows.runner
        self.rule, self.exact, self.doubt = rule, exact, doubt
        self.cutter = CellCutter(self.rows.survey.sample, self.rows.support.rows)
        if max_cells is None or isinstance(max_cells, str):
            self.cells = self.cutter.cut(automatic_cells(self.rows), fewest_per_level=16)
        else:
            self.cells = self.cutter.cut(max_cells)
        self.regions = self._cut_regions()

    def _cut_regions(self) -> Cells:
        """The share of ties can jump between discrete values, so each of those gets a region."""
        n_rows, support = self.rows.n_rows, self.rows.support
        n_values = prod(len(values) for values in support.values)
        affordable = min(n_rows // _ROWS_PER_VALUE, len(self.cells)) // len(support.rows)
        fewest = max(min(n_values, affordable), 1)
        overall = self.rows.survey.overall
        untied = overall[[UNTIED1, UNTIED2]].min() / max(overall[TOTAL], 1e-300)
        # A rare value needs more rows, for its share to be known as well.
        n_regions = n_rows / _ROWS_PER_REGION * min(untied / _AMPLE_UNTIED, 1)
        return self.cutter.cut_coarsely(min(n_regions, _MOST_REGIONS), fewest)

    def check_room(self, bytes_per_pair: int, in_one_place: bool) -> None:
        """Refuse exact pairs that cannot fit, before any row moves."""
        memory, needed = self.runner.memory(), self.pairing.n_pairs * bytes_per_pair
        room = 0.7 * (min(memory) if in_one_place else sum(memory))
        if needed > room:
            raise InputError(
                f"max_cells=None would hold about {self.pairing.n_pairs:.2g} pairs, or "
                f"{format_bytes(int(needed))}, and there is memory for {format_bytes(int(room))}. "
                "Pool the pairs with max_cells='auto', or make fewer with pairs='consecutive', "
                "NearbyPairs with a small k, or a smaller bandwidth."
            )

    def count(
        self, subsets: Mapping[str, Subset], variance: bool = True, last: bool = False
    ) -> None:
        """Pool all the pairs, and those of each named subset, in one pass: perhaps the `last`."""
        self.subsets = {ALL: EVERYONE, **subsets}
        pool = [self._pooling(variance)]
        if last:
            self.pairing.release()
        (self.pool,) = self.runner.persist("Counting pairs", handed_over(pool))

    def _pooling(self, variance: bool) -> Delayed:
        counted = list(self.subsets.values())
        rows = self.rows
        n_stretches = len(rows.stretches or ())
        width = COUNT + 1 if self.labels.are_signs else WIDTH
        sizes = n_stretches, width, rows.sampling
        request = Request(self.cells, rows.periods, rows.reading.span, counted, variance, *sizes)
        tallies = self._tallies(request)
        if isinstance(self.pairing, BlockwisePairing):
            # Each of these covers all the cells, and needs nothing that another does.
            tallies = self.runner.in_waves("Counting pairs", add_tallies, tallies)
        shape = {"cells": self.cells, "regions": self.regions, "names": list(self.subsets)}
        return task(
            make_pool,
            # Sums by group or by time are large, so only a few wait to be added.
            combine(add_tallies, tallies, 4 if rows.dependent else 16),
            rule=self.rule,
            stretches=rows.stretches,
            n_groups=rows.n_groups,
            doubt=self.doubt,
            most_per_copy=rows.reading.most_per_copy,
            closed=rows.in_groups,
            sampling=rows.sampling,
            **shape,
        )

    def _tallies(self, request: Request) -> list[Delayed]:
        tallies, shared = [], defaultdict(list)
        for tile in self.pairing.tiles(pooled=True):
            build = tile.build_plain if request.is_plain and tile.build_plain else tile.build
            if not self.labels.are_signs:
                build = partial(LabelledTile, build=build, labels=self.labels)
            count = partial(task, build=build, request=request)
            if not (request.variance and tile.owners):
                tallies.append(count(_count_alone, *tile.inputs))
                continue
            tally, *unsettled = unpack(count(_count, *tile.inputs), 1 + len(tile.owners))
            tallies.append(tally)
            for owner, sums in zip(tile.owners, unsettled, strict=True):
                shared[owner].append(sums)
        return tallies + [task(settle, parts, request=request) for parts in shared.values()]

    def pooled(self) -> "CountedPairs":
        """The same pairs, for a learner that takes cells even where the fit is exact."""
        same = copy(self)
        same.exact = False
        return same

    def use(self, stage: str, function: Callable[..., Any], **constants: Any) -> Any:
        """Call `function(pool, ...)` where the pool is."""
        return self.runner.call(stage, function, self.pool, **constants)

    def check_totals(self) -> Totals:
        """Raise InputError if there is no pair to learn from."""
        totals = (found := self.use("Counting pairs", _totals)).channels
        if not totals[COUNT] and self.labels.censoring:
            raise InputError(
                "No two rows that may pair have a known order in both variables: too many times "
                "are censored. Pass more rows, or use fewer covariates."
            )
        if not totals[COUNT]:
            barred = "; check that there are several groups or times" * self.rows.dependent
            raise InputError(
                f"There are no pairs ({self.pairing.description}): no two rows that may pair are "
                f"close enough in Z. To get some, {self.pairing.remedy}; lower min_lag if it is "
                f"set; and merge levels that have a single row{barred}."
            )
        if (measure := MEASURES[self.rule]).name != "kendall":
            divisors = [UNTIED1, UNTIED2 if measure.graded else TOTAL]
        else:
            divisors = _DIVISORS[self.rule]
        if totals[divisors].min() <= 1e-12 * totals[TOTAL]:
            refuse_tied(self.rule)
        return found

    def blocks(self, units: bool = False, weightless: bool = False) -> list[Delayed]:
        """The learner's records as lazy blocks: single pairs, or else runs of cells.

        With `weightless`, single pairs to which the rule for ties gives no weight stay in.
        """
        tiles = self.pairing.tiles(pooled=False)
        if not self.exact:
            count = min(len(tiles), 64)
            return self.runner.spread(
                lambda i: task(_cells, self.pool, i=i, of=count), range(count)
            )
        ties = task(getattr, self.pool, "ties")
        how = {"span": self.rows.reading.span if units else 0, "weightless": weightless}
        return self.runner.spread(
            lambda tile: task(_single_pairs, ties, *tile.inputs, build=tile.build, **how), tiles
        )

    def gathers(self) -> bool:
        """Whether the learner's records are few enough to bring to the client."""
        n_records = self.pairing.n_pairs if self.exact else len(self.cells)
        return n_records * 8 * (4 + len(self.rows.periods)) < self.runner.gather_bytes

    def records(self, units: bool = False) -> Delayed:
        """The learner's records in one piece, still where the work is done."""
        if self.exact:
            return task(concatenate, self.blocks(units))
        return task(Pool.records, self.pool)

    def subsamples(self, names: Sequence[str]) -> list[Delayed]:
        """The learner's records for some of the subsets that were counted."""
        if not self.exact:
            return [task(Pool.records, self.pool, subset=name) for name in names]
        (everyone,) = self.runner.persist("Listing pairs", [self.records(units=True)])
        return [task(_among, everyone, subset=self.subsets[name]) for name in names]


def automatic_cells(rows: PreparedRows) -> int:
    # Each also holds sums by group, by contrast, or by stretch of time.
    if rows.stretches is not None and not rows.stretches.faint:
        return 1024
    if rows.sampling is not None:
        return 1024 * min(len(rows.periods), 2)
    if rows.n_groups:
        return 2048
    growth = np.clip((rows.n_rows / 30_000) ** 0.4, 1, 4)
    return int({1: 1024 * growth, 2: 2048 * growth}.get(len(rows.periods), 4096 * growth))


def _count(
    *inputs: Any, build: Callable[..., Tile], request: Request
) -> tuple[Tally | RowSums, ...]:
    tally, unsettled = count_tile(build(*inputs), request)
    return tally, *unsettled


def _count_alone(*inputs: Any, build: Callable[..., Tile], request: Request) -> Tally:
    """For a tile that leaves no rows' sums to be settled."""
    return count_tile(build(*inputs), request)[0]


def _totals(pool: Pool) -> Totals:
    mean_tau = pool.cells.mean_tau if pool.cells.weight.any() else np.nan
    return Totals(pool.totals, mean_tau, pool.ties, np.unique(pool.records().level))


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
