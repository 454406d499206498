"""From rows whose margins are removed to every couple's means, over any subgroups of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from ckt_dask.engine.table.memory import degrees_of_freedom, memories_of
from ckt_dask.engine.table.sandwich import Sandwich, squared_residuals
from ckt_dask.engine.table.tiles import Tile, over_tiles, runs_of
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, free_memory, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ranked import COUNTED, ROWS
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.measures.ranked import Ranked
from ckt_dask.measures.row_scores import numbered
from ckt_dask.model.couple_means import CoupleMeans
from ckt_dask.pairs.scores import Units
from ckt_dask.rows.tables import Rows, concatenate

_STAGE = "Scoring couples"
# The scores of one batch of couples, which stay in the processor's cache.
_BATCH_VALUES = 100_000
_BYTES_PER_MEAN = 40
# A series with so many slow waves measures each couple's variance on its own. With fewer, the tails
# of Student's law would hide every couple of a large table.
_AMPLE_WAVES = 30


@dataclass(frozen=True, repr=False)
class TableRows:
    """All the rows, in this process, as they are to be compared.

    Attributes
    ----------
    rows : with all but their variables.
    y, box : by (variable, row), as `Ranked.of` takes them.
    part : by row. Only rows of one part pair.
    doubt : by couple, as in `Scores`.
    """

    rows: Rows
    y: Array
    box: Array
    part: Array
    doubt: Array
    units: tuple[Units, ...]
    rule: str

    def means(self, runner: Runner, partitions: Sequence[Array]) -> list[tuple[CoupleMeans, ...]]:
        """For each partition, which numbers the rows' subgroups from 0: the means of each.

        Rows pair only if they share a subgroup in all the partitions.
        """
        n_couples = len(self.doubt)
        sizes = [int(own.max()) + 1 for own in partitions]
        _check_room(n_couples, sum(sizes))
        cell = np.unique(np.column_stack(partitions), axis=0, return_inverse=True)[1].ravel()
        part = numbered(self.part * (cell.max() + 1) + cell)

        def rank(run: range) -> Delayed:
            return task(Ranked.of, y=self.y[run], part=part, box=self.box[run])

        runs = runs_of(len(self.y))
        ranked = dict(zip(runs, runner.persist(_STAGE, runner.spread(rank, runs)), strict=True))
        sandwich = Sandwich(self.rows, tuple(partitions), self.units)
        job = _Job(cell, self.rule, sandwich)
        time = self.units[-1] if self.units else None
        if time and time.waves is not None and (time.faint or len(time.waves) < _AMPLE_WAVES):
            job = _Job(
                cell,
                self.rule,
                replace(sandwich, units=self.units[:-1]),
                over_time=replace(sandwich, units=(time,)),
                memories=memories_of(self.rows, self.y, self.box, part),
            )
        (shared,) = runner.persist(_STAGE, [task(dict, job=job)])

        def score(tile: Tile) -> Delayed:
            return task(_score_tile, shared, [ranked[run] for run in tile.runs], tile=tile)

        means = [CoupleMeans.unknown(n_couples) for _ in range(sum(sizes))]
        for places, found in over_tiles(runner, _STAGE, len(self.y), score):
            for own, some in zip(means, found, strict=True):
                own.put(places, replace(some, common=some.common + self.doubt[places] ** 2))
        each = iter(means)
        return [tuple(next(each) for _ in range(size)) for size in sizes]


def _check_room(n_couples: int, n_subgroups: int) -> None:
    needed = n_couples * n_subgroups * _BYTES_PER_MEAN
    if needed > (room := free_memory()):
        raise InputError(
            f"The means of {n_couples:,} couples in {n_subgroups:,} subgroups would take about "
            f"{format_bytes(needed)}, and there is memory for {format_bytes(int(room))}. Use fewer "
            "variables, or merge some labels."
        )


def _score_tile(shared: dict[str, "_Job"], runs: list[Ranked], tile: Tile) -> list[CoupleMeans]:
    return shared["job"].means(concatenate(runs), tile)


@dataclass(frozen=True, repr=False)
class _Job:
    """What all the tiles share. `cell` numbers each row's combination of the partitions.

    The `sandwich` has the units that each couple measures for itself. A short series is not among
    them: it has its variables' `memories`, and a sandwich `over_time` that sets their level.
    """

    cell: Array
    rule: str
    sandwich: Sandwich
    over_time: Sandwich | None = None
    memories: Array | None = None

    def means(self, ranked: Ranked, tile: Tile) -> list[CoupleMeans]:
        """For all the subgroups of one partition after another."""
        couples = tile.couples
        step = max(_BATCH_VALUES // len(self.cell), 1)
        each = [
            self._measure(ranked, couples[start : start + step], self.sandwich)
            for start in range(0, len(couples), step)
        ]
        sums, effects = (np.concatenate(own, axis=1) for own in zip(*each, strict=True))
        if self.over_time is not None:
            of_time = self._ratios_over_time(ranked, tile, step)
            # Groups and time each count the rows' own variance (Thompson 2011).
            effects[0] += of_time - 1
            effects[2] = np.minimum(effects[2], degrees_of_freedom(of_time, sums[ROWS]))
        by_subgroup = (np.moveaxis(own, 2, 0) for own in (sums, effects))
        return [_means_of(*own, *effect) for own, effect in zip(*by_subgroup, strict=True)]

    def _measure(self, ranked: Ranked, couples: Array, sandwich: Sandwich) -> tuple[Array, Array]:
        """By (quantity, couple, subgroup): the sums of `CoupleScores`, and the `DesignEffects`."""
        scores = ranked.scores(couples, self.cell, sandwich.rows.weights, self.rule)
        sums = scores.sums @ self._members
        return sums, sandwich.effects(scores, sums)

    def _ratios_over_time(self, ranked: Ranked, tile: Tile, n_probed: int) -> Array:
        """By (couple, subgroup).

        Scores also remember what no variable does, as under a changing volatility. So the level is
        raised to what the waves of some couples show together.
        """
        assert self.over_time is not None
        assert self.memories is not None
        couples = tile.couples
        memories = self.memories[np.concatenate(tile.runs)]
        ratio = 1 + np.maximum(memories @ memories.T, 0)[*couples.T, None]
        probed = np.unique(np.linspace(0, len(couples) - 1, n_probed).astype(int))
        sums, effects = self._measure(ranked, couples[probed], self.over_time)
        known = sums[COUNTED] > 0
        shown, expected = (np.sum(own * known, axis=0) for own in (effects[0], ratio[probed]))
        return ratio * np.maximum(shown / np.maximum(expected, 1), 1)

    @cached_property
    def _members(self) -> Array:
        """By (cell, subgroup of any partition)."""
        first_rows = np.unique(self.cell, return_index=True)[1]
        partitions = self.sandwich.partitions
        return np.hstack([np.eye(own.max() + 1)[own[first_rows]] for own in partitions])


def _means_of(
    signed: Array,
    counted: Array,
    signed_signed: Array,
    signed_counted: Array,
    counted_counted: Array,
    rows: Array,
    shared: Array,
    single: Array,
    ratio: Array,
    common: Array,
    degrees_of_freedom: Array,
) -> CoupleMeans:
    """From one subgroup's sums, as in `CoupleScores`, and the fields of its `DesignEffects`."""
    counted = np.where((counted > 0) & (rows >= FEWEST_ROWS), counted, np.nan)
    tau = np.clip(signed / counted, -1, 1)
    # The jackknife's own factor, for rows that have paid for their mean and are their own partners.
    jackknife = rows * (rows - 1) / np.maximum(rows - 2, 1) ** 2
    observed = jackknife * squared_residuals(tau, signed_signed, signed_counted, counted_counted)
    per_square = 1 / counted**2
    means = CoupleMeans(
        tau=tau,
        rows=rows,
        shared=ratio * shared * per_square,
        single=ratio * single * per_square,
        observed=ratio * observed * per_square,
        cross=(signed_counted - tau * counted_counted) * per_square,
        spread=counted_counted * per_square,
        common=common,
        degrees_of_freedom=degrees_of_freedom,
    )
    halved = CoupleMeans.unknown(len(means))
    halved.put(slice(None), means)
    return halved
