"""The order of the rows: by stratum, then by a key made from z, then by a hash of the position."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import tiebreaks, uniforms
from ckt_dask.loops.ordering import counting_sort, find_blocks, hilbert_keys, ranks_between
from ckt_dask.pairs.shuffle import shuffle
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import quantiles
from ckt_dask.rows.survey import Sample, Survey
from ckt_dask.rows.tables import Rows

_KEY_BITS = 52  # what a float holds exactly
_ROWS_PER_POINT = 6
_MIXED_LUMPS = 16
_KNOTS = np.linspace(0, 1, 257)


@dataclass(frozen=True)
class HilbertKey:
    """Orders by the discrete covariates, then along a Hilbert curve through the others' ranks.

    With a `jitter`, each rank moves by up to that share of the rows, by a hash of the position.
    """

    discrete: dict[int, Array]
    knots: dict[int, Array]
    jitter: float = 0.0

    @classmethod
    def of(cls, survey: Survey, k: int) -> "HilbertKey":
        """A covariate counts as discrete while each combination of values still has many rows."""
        discrete, rows = (
            {},
            min(survey.n_rows / np.count_nonzero(survey.support.rows), survey.stratum_rows),
        )
        # With no continuous covariate to search along, a handful of rows at each point will do.
        enough = k
        if 0 < prod(map(len, survey.support.values)) * _ROWS_PER_POINT < rows:
            enough = min(k, _ROWS_PER_POINT)
        for axis, values in sorted(enumerate(survey.support.values), key=lambda item: len(item[1])):
            if len(values) and rows / len(values) > enough:
                discrete[axis], rows = values, rows / len(values)
        sample = survey.sample
        others = [axis for axis in range(sample.z.shape[1]) if axis not in discrete]
        return cls(
            discrete, {a: quantiles(sample.z[:, a], sample.stands_for, _KNOTS) for a in others}
        )

    @classmethod
    def mixing(cls, sample: Sample, n_places: float) -> "HilbertKey":
        """For rows that come in lumps at `n_places` points, and may not pair within a lump.

        In plain order a row would meet only the next lump. This mixes a dozen or so.
        """
        n_axes = sample.z.shape[1]
        jitter = min((_MIXED_LUMPS / n_places) ** (1 / n_axes) / 2, 0.1 * n_axes)
        knots = {a: quantiles(sample.z[:, a], sample.stands_for, _KNOTS) for a in range(n_axes)}
        return cls({}, knots, min(max(jitter, 1.5 / n_places), 0.5))

    def __call__(self, z: Array, position: Array) -> Array:
        key, used = np.zeros(len(z), np.int64), 1
        for axis, values in self.discrete.items():
            key, used = key * len(values) + np.searchsorted(values, z[:, axis]), used * len(values)
        if not self.knots:
            return key.astype(float)
        bits = min((_KEY_BITS - used.bit_length()) // len(self.knots), 40 // len(self.knots) + 1)
        grid = np.empty((len(self.knots), len(z)), np.int64)
        for row, (axis, knots) in enumerate(self.knots.items()):
            column = np.ascontiguousarray(z[:, axis])
            top = 2.0**bits - 1
            ranks = ranks_between(column, knots, _KNOTS * top)
            if self.jitter:
                draw = uniforms(position.view(np.uint64), salt_for(0, "jitter", axis))
                # Reflected at both ends.
                ranks = top - np.abs(top - np.abs(ranks + (2 * draw - 1) * self.jitter * top))
            grid[row] = ranks + OFF_GRID
        return ((key << bits * len(grid)) + hilbert_keys(grid, bits)).astype(float)


def sort_rows(
    runner: Runner,
    blocks: list[Delayed],
    survey: Survey,
    key: int | HilbertKey,
    n_blocks: int,
    salt: np.uint64,
    describe: Callable[[Rows], Any],
    slab_starts: Callable[[Array], Array] | None = None,
) -> tuple[list[Delayed], list[Delayed]]:
    """Even blocks in order, by one covariate or a stored key, as `shuffle` returns them.

    With `slab_starts`, only a slab larger than a block is cut, so that the blocks do not change
    which pairs share a weight.
    """
    sample, axis = survey.sample, key if isinstance(key, int) else 0
    if isinstance(key, HilbertKey):
        blocks[:] = [task(_add_key, block, key=key) for block in blocks]
    cuts: tuple[Array, ...] = ()
    if n_blocks > 1:
        keys = sample.z[:, key] if isinstance(key, int) else key(sample.z, sample.position)
        ties = tiebreaks(sample.position, salt)
        order = np.lexsort((ties, keys, sample.strata))
        before = np.cumsum(sample.stands_for[order])
        wanted = np.arange(1, n_blocks) * before[-1] / n_blocks
        stratum, keys, ties = sample.strata[order], keys[order], ties[order]
        at = np.searchsorted(before, wanted, "right").clip(max=len(order) - 1)
        if slab_starts is not None:
            lowest = slab_starts(keys)
            starts = run_starts(stratum, lowest)
            slab = np.searchsorted(starts, at, "right") - 1
            small = np.diff(np.append(0, before)[starts])[slab] <= before[-1] / n_blocks
            at[small] = first = starts[slab[small]]
            keys[first], ties[first] = np.minimum(lowest[first], keys[first]), 0
        at = np.unique(at)
        cuts, n_blocks = (stratum[at], keys[at], ties[at]), len(at) + 1
    route = partial(_route, cuts=cuts, axis=axis, salt=salt)
    finish = partial(_sort_block, axis=axis, salt=salt)
    return shuffle(runner, blocks, survey.n_rows, n_blocks, route, finish, describe)


def run_starts(stratum: Array, key: Array) -> Array:
    """Where each run of equal (stratum, key) starts, and the end of the last."""
    changes = np.flatnonzero((key[1:] != key[:-1]) | (stratum[1:] != stratum[:-1])) + 1
    return np.concatenate([[0], changes, [len(key)]]) if len(key) else np.zeros(1, np.int64)


def _add_key(rows: Rows, key: HilbertKey) -> Rows:
    return replace(rows, key=key(rows.z, rows.position))


def _route(rows: Rows, bounds: Array, cuts: tuple[Array, ...], axis: int, salt: np.uint64) -> Array:
    place = (rows.strata, rows.keys(axis), tiebreaks(rows.position, salt))
    return find_blocks(*place, *(cut[bounds - 1] for cut in cuts))


def _sort_block(rows: Rows, axis: int, salt: np.uint64) -> Rows:
    keys = rows.keys(axis)
    order = np.argsort(keys)
    ordered = keys[order]
    same = ordered[1:] == ordered[:-1]
    if same.any():
        # Only rows that share a key need the hash: sort them by it, then stably by their run.
        run = np.append(0, np.cumsum(~same))
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        by_hash = tied[np.argsort(tiebreaks(rows.position[order[tied]], salt))]
        order[tied] = order[by_hash[counting_sort(run[by_hash], run[-1] + 1)[0]]]
    if rows.stratified and len(rows):
        order = order[counting_sort(rows.strata[order], rows.strata.max() + 1)[0]]
    return rows.take(order)
