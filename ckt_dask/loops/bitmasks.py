"""Nearby pairs as bits: bit d - 1 of a row's masks describes its pair with the row d later.

The rows are compared once, in vectorised loops. Any fold or subsample is then counted with a few
popcounts per row.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.pooling import COUNT, SIGNED, TOTAL, UNTIED, UNTIED1, UNTIED2

MAX_K = 64
_TILE = 512
_PAIRED, _UNTIED1, _UNTIED2, _CONCORDANT = range(4)


@intrinsic
def popcount(context: Any, value: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@compiled
def compare_ahead(
    columns: Array, reach: Array, stratum: Array, x1: Array, x2: Array, owned: Array, k: int
) -> tuple[Array, Array]:
    """The four masks of each row, and the sum of z's steps to its partners. `columns` is z.T."""
    n_axes, n_rows = columns.shape
    masks, steps = np.zeros((4, n_rows), np.int64), np.zeros((n_axes, n_rows))
    bit = np.empty(_TILE, np.int64)
    for start in range(0, n_rows, _TILE):
        for lag in range(1, min(k, n_rows - start - 1) + 1):
            stop = min(start + _TILE, n_rows - lag)
            here, ahead = slice(start, stop), slice(start + lag, stop + lag)
            _same_stratum(bit, stratum[here], stratum[ahead], owned[here], 1 << (lag - 1))
            for a in range(n_axes):
                _keep_close(bit, columns[a, here], columns[a, ahead], reach[a])
            for a in range(n_axes):
                _add_steps(steps[a, here], bit, columns[a, here], columns[a, ahead])
            a1, b1, a2, b2 = x1[here], x1[ahead], x2[here], x2[ahead]
            _mark_untied(masks[_UNTIED1, here], bit, a1, b1)
            _mark_untied(masks[_UNTIED2, here], bit, a2, b2)
            paired, concordant = masks[_PAIRED, here], masks[_CONCORDANT, here]
            for i in range(stop - start):
                up, down = (b1[i] > a1[i]) & (b2[i] > a2[i]), (b1[i] < a1[i]) & (b2[i] < a2[i])
                paired[i] |= bit[i]
                concordant[i] |= bit[i] & -np.int64(up | down)
    return masks, steps


@compiled
def _same_stratum(bit: Array, here: Array, ahead: Array, owned: Array, value: int) -> None:
    for i in range(len(here)):
        bit[i] = value & -np.int64((here[i] == ahead[i]) & owned[i])


@compiled
def _keep_close(bit: Array, here: Array, ahead: Array, reach: float) -> None:
    for i in range(len(here)):
        bit[i] &= -np.int64(abs(ahead[i] - here[i]) <= reach)


@compiled
def _add_steps(steps: Array, bit: Array, here: Array, ahead: Array) -> None:
    for i in range(len(here)):
        step = ahead[i] - here[i]
        steps[i] += step if bit[i] else 0.0


@compiled
def _mark_untied(mask: Array, bit: Array, here: Array, ahead: Array) -> None:
    for i in range(len(here)):
        mask[i] |= bit[i] & -np.int64(here[i] != ahead[i])


@compiled
def partner_counts(masks: Array) -> Array:
    out = np.empty(masks.shape[1])
    for i in range(len(out)):
        out[i] = popcount(masks[_PAIRED, i])
    return out


@compiled
def _counts(masks: Array, i: int, window: int | np.int64) -> tuple[int, int, int, int, int]:
    """Row i's pairs among the bits of `window`: all, concordant, untied, untied in X1, in X2."""
    untied1, untied2 = masks[_UNTIED1, i] & window, masks[_UNTIED2, i] & window
    return (
        popcount(masks[_PAIRED, i] & window),
        popcount(masks[_CONCORDANT, i] & window),
        popcount(untied1 & untied2),
        popcount(untied1),
        popcount(untied2),
    )


@compiled
def _add(sums: Array, at: int, counts: tuple[int, int, int, int, int]) -> None:
    total, concordant, untied, untied1, untied2 = counts
    sums[at, TOTAL] += total
    sums[at, SIGNED] += 2 * concordant - untied
    sums[at, UNTIED] += untied
    sums[at, UNTIED1] += untied1
    sums[at, UNTIED2] += untied2
    sums[at, COUNT] += total


@compiled
def count_members(sums: Array, masks: Array, member: Array, cell: Array) -> None:
    """Add the pairs whose two rows are both members to the cell of their earlier row."""
    window, at = np.int64(0), 0
    run = (0, 0, 0, 0, 0)
    for i in range(len(cell) - 1, -1, -1):
        if cell[i] != at:
            _add(sums, at, run)
            at, run = cell[i], (0, 0, 0, 0, 0)
        new = _counts(masks, i, window & -np.int64(member[i]))
        run = (run[0] + new[0], run[1] + new[1], run[2] + new[2], run[3] + new[3], run[4] + new[4])
        window = (window << 1) | np.int64(member[i])
    _add(sums, at, run)


@compiled
def sum_by_row(masks: Array, k: int) -> Array:
    """Each row's sums over its pairs with later and with earlier rows."""
    n_rows = masks.shape[1]
    behind = np.zeros((4, n_rows), np.int64)
    for start in range(0, n_rows, _TILE):
        for kind in range(4):
            for lag in range(1, min(k, n_rows - start - 1) + 1):
                stop = min(start + _TILE, n_rows - lag)
                source, target = masks[kind, start:stop], behind[kind, start + lag : stop + lag]
                bit = 1 << (lag - 1)
                for i in range(len(source)):
                    target[i] |= source[i] & bit
    row_sums = np.zeros((n_rows, COUNT + 1))
    for i in range(n_rows):
        _add(row_sums, i, _counts(masks, i, -1))
        _add(row_sums, i, _counts(behind, i, -1))
    return row_sums
