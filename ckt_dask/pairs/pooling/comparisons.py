"""One tile's pairs, compared once in each of many variables, and counted for any couples."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ckt_dask.loops import couples as loops
from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.tally import Tally, Tile, bucket_entries
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.tables import Arrays, concatenate

# So many rows' sums for one couple stay in the processor's cache.
_PIECE_ROWS = 2048


@dataclass(frozen=True)
class Layout:
    """What all tiles share. Each `merged` stretches of time count as one of `n_stretches`.

    The `tied` variables are compared only between rows whose locations are within `reach`.
    """

    cells: Cells
    periods: Array
    rule: str
    tied: Array
    reach: float
    n_buckets: int
    n_stretches: int
    merged: int
    sampling: SamplingDesign | None

    @property
    def n_units(self) -> int:
        return self.n_buckets + self.n_stretches


@dataclass(frozen=True)
class Entries(Arrays):
    """Rows with up to 64 partners each. `sums` is as `loops.couples.describe_partners` gives it."""

    position: Array
    cell: Array
    z: Array
    sums: Array
    masks: Array
    weights: Array | None
    group: Array | None
    stretch: Array | None
    sampled_as: Array | None


@dataclass(frozen=True)
class Piece:
    """Some rows with all their partners, in the order of their cells, which start at `low`.

    The fields are those of `loops.couples.Compared` and `Slots`.
    """

    low: int
    compared: tuple[Array, Array, Array, Array, Array, Array]
    slots: loops.Slots

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.compared, *self.slots))

    @property
    def cells(self) -> slice:
        return slice(self.low, self.low + len(self.slots[0]) - 1)


def compare_tile(tile: Tile, layout: Layout) -> tuple[list[Piece], Entries, dict[str, Array]]:
    """The rows whose pairs are all here, the entries of the others, and sums over all of them."""
    rows, none = tile.rows, np.empty(0, np.int64)
    pairs = [batch[:2] for batch in tile.batches()] if len(rows) else []
    first, second = (np.concatenate(ends) for ends in zip((none, none), *pairs, strict=True))
    owner, partners = loops.list_partners(first, second, len(rows))
    weight, z = rows.weights, wrap(np.ascontiguousarray(rows.z), layout.periods)
    stretch = None if rows.stretch is None else rows.stretch // layout.merged
    y = rows.y if rows.locations is None else np.hstack([rows.y, rows.locations])
    y = np.ascontiguousarray(y)
    entries = Entries(
        rows.position[owner],
        layout.cells.locate(rows.levels, z)[owner],
        z[owner],
        loops.describe_partners(z, layout.periods, weight, owner, partners),
        loops.compare_partners(y, owner, partners, layout.tied, layout.reach),
        None if rows.weight is None else weight[owner, None] * weight[partners] * (partners >= 0),
        None if rows.group is None else rows.group[owner],
        None if stretch is None else stretch[owner],
        None if rows.sampled_as is None else rows.sampled_as[owner],
    )
    totals = _totals(entries, layout)
    if stretch is not None:
        lags = np.abs(stretch[first] - stretch[second])
        totals["lags"] = np.bincount(lags, weight[first] * weight[second], layout.n_stretches)
    shared = np.isin(owner, np.concatenate([none, *tile.shared]))
    return _pieces(entries, np.flatnonzero(~shared), layout), entries.take(shared), totals


def join_shared(parts: list[Entries], layout: Layout) -> list[Piece]:
    """The rows whose pairs lie in several tiles."""
    entries = concatenate(parts)
    return _pieces(entries, np.arange(len(entries)), layout)


def count_pieces(
    pieces: list[Piece], couples: Array, *means: Array, layout: Layout, roots: Array
) -> Tally:
    """The sums of some couples, or of the `means` over them, as in `loops.couples.count_means`."""
    if not pieces:
        return Tally()
    low, rule = pieces[0].low, ("a", "b", "drop").index(layout.rule)
    shape = pieces[-1].cells.stop - low, len(means[0] if means else couples)
    moments, by_unit = np.zeros((*shape, loops.N_MOMENTS)), np.zeros((*shape, layout.n_units, 2))
    for piece in pieces:
        own = slice(piece.low - low, piece.cells.stop - low)
        compared: Any = (*piece.compared, np.ascontiguousarray(roots[:, piece.cells]))
        common = moments[own], by_unit[own], compared, piece.slots, couples, rule
        if means:
            tau, factor = (np.ascontiguousarray(x[:, piece.cells]) for x in means[1:])
            loops.count_means(*common, means[0], tau, factor)
        else:
            loops.count_couples(*common)
    return Tally(low, {"moments": moments, "by_unit": by_unit})


def _totals(entries: Entries, layout: Layout) -> dict[str, Array]:
    """By cell: "place" as `Entries.sums`, with the midpoints in full; for tau-b, "untied"."""
    sums, n_cells = entries.sums.copy(), len(layout.cells)
    sums[:, 3:] += sums[:, [1]] * entries.z
    totals: dict[str, Array] = {
        "place": np.column_stack([np.bincount(entries.cell, x, n_cells) for x in sums.T])
    }
    if layout.rule == "b":
        totals["untied"] = np.zeros((2, entries.masks.shape[2], n_cells))
        weights, each = _weights(entries), np.empty(len(entries))
        for out, kind in zip(totals["untied"], (loops.DIFFERS, loops.VALID), strict=True):
            for variable, mask in enumerate(entries.masks[:, kind].T):
                loops.weigh_bits(each, np.ascontiguousarray(mask), weights)
                out[variable] = np.bincount(entries.cell, each, n_cells)
    return totals


def _weights(entries: Entries) -> Array:
    return np.empty((0, loops.WORD)) if entries.weights is None else entries.weights


def _pieces(entries: Entries, index: Array, layout: Layout) -> list[Piece]:
    index = index[np.lexsort((entries.position[index], entries.cell[index]))]
    starts = np.flatnonzero(np.diff(entries.position[index], prepend=-1))
    cuts = [*starts[::_PIECE_ROWS], len(index)]
    return [_piece(entries, index[low:high], layout) for low, high in pairwise(cuts)]


def _piece(entries: Entries, index: Array, layout: Layout) -> Piece:
    """Each row's first entry comes first, and the few further ones after all those."""
    is_first = np.diff(entries.position[index], prepend=-1) != 0
    own, n_rows = entries.take(np.append(index[is_first], index[~is_first])), is_first.sum()
    masks = np.ascontiguousarray(own.masks.transpose(1, 2, 0))
    plain = (np.bitwise_count(masks[loops.DIFFERS].view(np.uint64)) == own.sums[:, 0]).all(axis=1)
    cell, owner = own.cell - own.cell[0], np.cumsum(is_first)[~is_first] - 1
    starts = np.searchsorted(cell[:n_rows], np.arange(cell.max() + 2))
    units = list(_units(own.take(slice(n_rows)), layout))
    unit = np.array([unit for unit, _ in units], np.int64).reshape(-1, n_rows)
    sign = np.array([sign for _, sign in units], float).reshape(-1, n_rows)
    compared = masks, plain, _weights(own), own.sums[:, 1].copy(), owner, cell
    return Piece(int(own.cell[0]), compared, (starts, unit, sign))


def _units(rows: Entries, layout: Layout) -> Iterator[tuple[Array, Array]]:
    """Each row's unit and its sign, for groups or a survey's contrasts, and for time."""
    yield from bucket_entries(rows.group, layout.sampling, rows.sampled_as)
    if rows.stretch is not None:
        yield layout.n_buckets + rows.stretch, np.ones(len(rows))
