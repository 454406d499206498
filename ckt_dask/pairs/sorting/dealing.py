"""Deal rows out by a small label, with one read and one write of each value."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import count_labels, deal
from ckt_dask.rows.tables import Rows


def split(pieces: Sequence[Rows], labels: Sequence[Array], n_labels: int) -> list[Rows]:
    """The rows with each label, in arrays of their own, so that each can be freed alone."""
    parts = [_empty_like(pieces[0], size) for size in _sizes(labels, n_labels).tolist()]
    _deal(pieces, labels, parts)
    return parts


def gather(
    pieces: Sequence[Rows], labels: Sequence[Array], n_labels: int
) -> tuple[Rows, list[Rows]]:
    """All the rows in order of their labels, and a view of those with each."""
    edges = np.append(0, np.cumsum(_sizes(labels, n_labels))).tolist()
    rows = _empty_like(pieces[0], edges[-1])
    parts = [rows.take(slice(low, high)) for low, high in pairwise(edges)]
    _deal(pieces, labels, parts)
    return rows, parts


def overwrite(target: Rows, source: Rows) -> None:
    for name, array in target.arrays().items():
        array[...] = vars(source)[name]


def _sizes(labels: Sequence[Array], n_labels: int) -> Array:
    # The loops check no bounds.
    assert all(own.min(initial=0) >= 0 and own.max(initial=0) < n_labels for own in labels)
    return np.sum([count_labels(own, n_labels) for own in labels], axis=0)


def _empty_like(rows: Rows, n_rows: int) -> Rows:
    arrays = rows.arrays().items()
    return replace(rows, **{k: np.empty((n_rows, *v.shape[1:]), v.dtype) for k, v in arrays})


def _deal(pieces: Sequence[Rows], labels: Sequence[Array], parts: list[Rows]) -> None:
    for name, model in parts[0].arrays().items():
        addresses = np.array([vars(part)[name].ctypes.data for part in parts], np.int64)
        for piece, label in zip(pieces, labels, strict=True):
            array = vars(piece)[name]
            expected = (len(label), *model.shape[1:]), model.dtype, 8
            assert (array.shape, array.dtype, array.itemsize) == expected
            deal((array[:, None] if array.ndim == 1 else array).view(np.int64), label, addresses)
