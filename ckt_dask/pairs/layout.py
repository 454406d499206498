"""Settle a pair mode's automatic choices, arrange the rows for it, and lay out its tiles."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import KERNELS
from ckt_dask.loops.pooling import TOTAL, UNTIED1, UNTIED2
from ckt_dask.pairs.modes import AllPairs, ConsecutivePairs, Mode, NearbyPairs
from ckt_dask.pairs.nearby import NearbyTile, Nearness, edge_of, find_halos
from ckt_dask.pairs.order import HilbertKey, sort_rows
from ckt_dask.pairs.tally import Tile
from ckt_dask.pairs.window import ConsecutiveTile, Window, WindowTile, border, extent, link_blocks
from ckt_dask.rows.reading import Intake, take_in
from ckt_dask.rows.subsets import salt
from ckt_dask.rows.survey import Survey, survey
from ckt_dask.rows.tables import Rows

# The most pairs that one task should write down, and the most that it should visit one by one.
_LISTED_PAIRS, _VISITED_PAIRS = 2e6, 5e7
# Slabs per bandwidth, on many rows and on few. With m, the kernel is off by about 1 / (3 m^2).
_SLABS = 6, 16


@dataclass(frozen=True)
class TilePlan:
    """`build(*inputs)` makes the tile. Its sets of shared rows are settled under `homes`."""

    build: Callable[..., Tile]
    inputs: tuple[Delayed, ...]
    homes: tuple[int, ...] = ()


class Layout:
    """`n_pairs` is a guess, known before any row moves."""

    description: str
    remedy: str
    n_pairs: float

    def __init__(self, runner: Runner, intake: Intake, found: Survey, seed: int) -> None:
        self.runner, self.intake, self.found, self.seed = runner, intake, found, seed
        self.periods = intake.covariates.periods

    def arrange(self, listed: bool) -> None:
        """Move the rows. `listed` says that the pairs will be written down."""

    def tiles(self, pooled: bool) -> list[TilePlan]:
        raise NotImplementedError

    def _sort(
        self,
        key: int | HilbertKey,
        n_tasks: float,
        look: Callable[[Rows], Any],
        slab_starts: Callable[[Array], Array] | None = None,
    ) -> tuple[list[Delayed], list[Delayed]]:
        n_rows = self.found.n_rows
        size = self.runner.block_rows(n_rows, most=max(n_rows / max(n_tasks, 1), 1000))
        how = key, ceil(n_rows / size), salt(self.seed, "order"), look, slab_starts
        return sort_rows(self.runner, self.intake.blocks, self.found, *how)


def widths(name: str, value: Any, intake: Intake) -> Array:
    """One width per column of z, from one number or one per numeric covariate."""
    covariates, array = intake.covariates, np.atleast_1d(np.asarray(value, float))
    if len(array) == len(covariates.columns) > 1:
        array = array[[column.kind != "category" for column in covariates.columns]]
    if len(array) not in (1, len(covariates.numeric)):
        raise InputError(
            f"{name} has {len(array)} values, but there are {len(covariates.numeric)} numeric "
            "covariates. Pass one number, or one for each."
        )
    return np.resize(array, len(covariates.periods)) if len(array) else np.ones(1)


def shown(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


class NearbyLayout(Layout):
    def __init__(self, mode: NearbyPairs, *context: Any) -> None:
        super().__init__(*context)
        found, n_axes = self.found, len(self.periods)
        rows = float(found.support.rows @ (found.support.rows / found.n_rows))
        k = int(np.clip(round(0.6 * rows**0.5), 4, 32)) if mode.k == "auto" else int(mode.k)
        self.key: int | HilbertKey = HilbertKey.of(found, k) if n_axes > 1 else 0
        if mode.max_distance is None:
            reach = np.full(n_axes, np.inf)
        elif not isinstance(mode.max_distance, str):
            reach = widths("max_distance", mode.max_distance, self.intake)
        elif isinstance(self.key, HilbertKey):
            # Never less than the side of a box with k rows in it.
            n_free = max(len(self.key.knots), 1)
            rows /= np.prod([len(values) for values in self.key.discrete.values()])
            box = 5 * (k / rows) ** (1 / n_free) if n_free > 1 else 0.0
            reach = found.spreads() * max(min(n_free, 1.5) * rows ** (-1 / (4 + n_free)), box)
            reach[list(self.key.discrete)] = 0
        else:
            reach = found.scott()
        # Under half a turn, so that no pair is found both ways round.
        reach = np.where(self.periods > 0, np.minimum(reach, 0.499999 * self.periods), reach)
        self.nearness = Nearness(k, reach, int(mode.min_lag), self.periods)
        self.n_pairs = found.n_rows * min(k, found.n_rows / 2)
        self.description = f"nearby, k = {k}" + _lag(mode.min_lag)
        self.remedy = f"raise max_distance from {shown(reach)}, or set it to None"

    def arrange(self, listed: bool) -> None:
        n_tasks = self.n_pairs / _LISTED_PAIRS if listed else 1
        self.blocks, edges = self._sort(self.key, n_tasks, partial(edge_of, nearness=self.nearness))
        self.halos = find_halos(self.runner, edges, self.nearness)

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(NearbyTile, nearness=self.nearness)
        return [
            TilePlan(build, inputs, (0,)) for inputs in zip(self.blocks, self.halos, strict=True)
        ]


class _KernelLayout(Layout):
    def __init__(self, mode: AllPairs | ConsecutivePairs, name: str, *context: Any) -> None:
        super().__init__(*context)
        found, periods = self.found, self.periods
        if isinstance(mode.bandwidth, str):
            bandwidth = found.scott() / (3 if len(periods) == 1 else 1)
            bandwidth = np.where(periods > 0, np.minimum(bandwidth, periods / 2), bandwidth)
        else:
            bandwidth = widths("bandwidth", mode.bandwidth, self.intake)
        if ((periods > 0) & (bandwidth > periods / 2)).any():
            raise InputError(
                f"bandwidth={shown(bandwidth)} is more than half the period of a cyclic "
                "covariate, so the window would overlap itself. Lower it to half or less."
            )
        # Just under half a turn, or rounding would find opposite points both ways round.
        bandwidth = np.where(periods > 0, np.minimum(bandwidth, 0.499999998 * periods), bandwidth)
        min_lag = int(getattr(mode, "min_lag", 0))
        axis = int(np.argmax(found.spreads() / bandwidth))
        slab = 0.0
        if len(periods) == 1 and not min_lag and not self.intake.n_groups:
            per_bandwidth = int(np.clip(6 * (2e6 / found.n_rows) ** 0.5, *_SLABS))
            slab = min(bandwidth[0] / per_bandwidth, found.spreads()[0] / 50)
        # Slabs start off the data's own grid, where rounding would decide the side.
        origin = found.support.overall[axis, 50] + 0.382 * slab
        kernel = KERNELS.index(mode.kernel)
        self.window = Window(bandwidth, kernel, min_lag, periods, axis, origin, slab)
        self.description = (
            f"{name}, {mode.kernel} kernel, bandwidth {shown(bandwidth)}{_lag(min_lag)}"
        )
        self.remedy = f"raise bandwidth from {shown(bandwidth)}, or use pairs='nearby'"
        self.n_candidates, self.n_pairs = self.window.guess_pairs(found.sample)


class AllLayout(_KernelLayout):
    def __init__(self, mode: AllPairs, *context: Any) -> None:
        super().__init__(mode, "all", *context)

    def arrange(self, listed: bool) -> None:
        visited = 0 if self.window.slab and not listed else self.n_candidates / _VISITED_PAIRS
        n_tasks = min(max(visited, listed * self.n_pairs / _LISTED_PAIRS), 256)
        axis, starts = self.window.axis, self.window.slab_starts if self.window.slab else None
        self.blocks, extents = self._sort(axis, n_tasks, partial(extent, axis=axis), starts)
        self.extents = self.runner.call("Linking blocks", list, extents)

    def tiles(self, pooled: bool) -> list[TilePlan]:
        plans, window = [], self.window
        for link in link_blocks(self.extents, window, stand_ins=pooled and window.slab > 0):
            build = partial(WindowTile, window=window, link=link)
            if link.inner:
                plans.append(TilePlan(build, (self.blocks[link.one],), (link.one,)))
                continue
            shift = window.turn * link.turned
            borders = tuple(
                task(border, self.blocks[own], facing=self.extents[far], window=window, shift=by)
                for own, far, by in ((link.one, link.other, -shift), (link.other, link.one, shift))
            )
            plans.append(TilePlan(build, borders, (link.one, link.other)))
        return plans


class ConsecutiveLayout(_KernelLayout):
    def __init__(self, mode: ConsecutivePairs, *context: Any) -> None:
        super().__init__(mode, "consecutive", *context)
        found = self.found
        self.n_pairs /= found.n_rows
        untied = found.overall[[UNTIED1, UNTIED2]] / max(found.overall[TOTAL], 1e-300)
        # Shuffled rows rise, and fall, in half of their untied steps.
        expected = untied * (found.n_rows - len(self.intake.blocks)) / 2
        for name, steps, usual in zip(self.intake.variables, found.steps, expected, strict=True):
            if usual >= 10 and steps.min() < usual / 10:
                warnings.warn(
                    f"The rows are sorted by {name!r}, so neighbours in the input are not "
                    "independent and consecutive pairs give a wrong tau. Shuffle the rows, or "
                    "use pairs='nearby'.",
                    stacklevel=2,
                )

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(ConsecutiveTile, window=self.window)
        return [TilePlan(build, (block,)) for block in self.intake.blocks]


def lay_out(
    runner: Runner,
    mode: Mode,
    data: tuple[Any, ...],
    cyclic: Any,
    seed: int,
    must_vary: bool = True,
) -> Layout:
    """Read and survey `data`, which is (Z, y, sample_weight, groups). No row moves yet."""
    Z, y, sample_weight, groups = data
    # Consecutive pairs must stay whole in blocks, folds and subsamples.
    span = 2 if isinstance(mode, ConsecutivePairs) else 1
    intake = take_in(runner, Z, y, sample_weight, groups, cyclic, span)
    found = survey(runner, intake, seed, must_vary)
    kinds = {NearbyPairs: NearbyLayout, AllPairs: AllLayout, ConsecutivePairs: ConsecutiveLayout}
    kind = next(layout for base, layout in kinds.items() if isinstance(mode, base))
    return kind(mode, runner, intake, found, seed)


def _lag(min_lag: int) -> str:
    return f", over {min_lag} rows apart" if min_lag else ""
