"""Join the pieces of each input that cover the same rows into one block of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.columns import Columns, Level
from ckt_dask.rows.counts.expansion import Counted
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.facts import GappyKey, gappy_key
from ckt_dask.rows.ordinals import Order, on_common_scale
from ckt_dask.rows.sampling.reading import Marker
from ckt_dask.rows.tables import Rows


@dataclass(frozen=True)
class Gaps:
    """What becomes of the rows that lack a covariate.

    `names` has all the covariates, in the order of the bits of `Rows.gaps`. A gap in one that is
    `dropped` drops its row. One in a `kept` number stays NaN, and a row without a `kept` label
    gets the level that `stand_ins` has for it.
    """

    names: tuple[str, ...]
    dropped: frozenset[str]
    kept: frozenset[str]
    stand_ins: dict[GappyKey, Level]


def assemble_block(
    pieces: dict[str, list[Columns]],
    start: int,
    stop: int,
    described: dict[str, Covariates],
    gaps: Gaps,
    weight_scale: float | None,
    known_groups: Array,
    orders: list[Order],
    marker: Marker | None = None,
) -> Rows:
    """`described` has the covariates, then each column to adjust for, by their names in `pieces`.

    With no `weight_scale` the weights are equal, and only leave rows out. A survey's rows have a
    `marker`.
    """
    if any(sum(map(len, own)) != stop - start for own in pieces.values()):
        raise InputError(
            "The input gave other rows when it was read again, and blockwise pairs read it several "
            "times. Seed any random step in it, write it to files first, or use pairs='nearby'."
        )
    y = _joined([on_common_scale(piece, orders) for piece in pieces["y"]])
    # A row is of use while it has two variables to compare.
    keep, counter = np.ones(len(y), bool), np.min_scalar_type(y.shape[1])
    if (missing := np.isnan(y)).any():
        keep = sum(column.astype(counter) for column in missing.T) <= y.shape[1] - 2
    (_, covariates), *adjusted = described.items()
    z = _joined([covariates.axes(piece) for piece in pieces["Z"]])
    level = _levels(covariates, pieces["Z"], gaps.stand_ins) if covariates.categorical else None
    nuisance = [_nuisance(own, pieces[name]) for name, own in adjusted]
    numbers = dict(zip((column.name for column in covariates.numeric), z.T, strict=False))
    numbers |= dict(zip((own.columns[0].name for _, own in adjusted), nuisance, strict=True))
    bits = np.zeros(len(y), np.int64) if gaps.kept else None
    for bit, name in enumerate(gaps.names):
        if name not in gaps.dropped | gaps.kept:
            continue
        if name in numbers:
            lacking = np.isnan(numbers[name])
        else:
            lacking = _lacks_label(pieces["Z"], bit - len(covariates.numeric))
        if bits is not None and name in gaps.kept:
            bits[lacking] |= 1 << bit
        else:
            keep &= ~lacking
    weight = group = time = seen = sampled_as = None
    if "sample_weight" in pieces:
        given = _joined([piece.values[:, 0] for piece in pieces["sample_weight"]])
        weight = given / weight_scale if weight_scale else None
        keep &= (given if weight is None else weight) > 0
    if marker is not None:
        sampled_as, known, group = marker(pieces)
        keep &= known
    elif "groups" in pieces:
        group = np.concatenate([_group_hashes(piece, known_groups) for piece in pieces["groups"]])
        keep &= group != 0
    if "time" in pieces:
        time = _joined([piece.values[:, 0] for piece in pieces["time"]])
        keep &= ~np.isnan(time)
    if "events" in pieces:
        seen = _joined([piece.values for piece in pieces["events"]])
        keep &= ~np.isnan(seen).any(axis=1)
    rows = Rows(
        z,
        y,
        np.arange(start, stop),
        level,
        weight,
        group,
        time=time,
        nuisance=np.column_stack(nuisance) if nuisance else None,
        marks=seen,
        gaps=bits,
        sampled_as=sampled_as,
    )
    return rows if keep.all() else rows.take(keep)


def assemble_counted(pieces: dict[str, list[Columns]], start: int, **how: Any) -> Counted:
    """As `assemble_block`, for rows with counts. One of 0, or a missing one, drops its row."""
    rows = assemble_block(pieces, start, **how)
    counts = np.nan_to_num(_joined([piece.values[:, 0] for piece in pieces["counts"]]))
    return Counted(rows.take(counts[rows.position - start] > 0), counts, start)


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _levels(
    covariates: Covariates, pieces: list[Columns], stand_ins: dict[GappyKey, Level]
) -> Array:
    """-1 for a row that lacks a label and has no stand-in."""
    levels = []
    for piece in pieces:
        labels = [
            stand_ins.get(gappy_key(own), own) if None in own else own for own in piece.labels
        ]
        levels.append(covariates.points(replace(piece, labels=labels)).level)
    return _joined(levels)


def _lacks_label(pieces: list[Columns], category: int) -> Array:
    each = []
    for piece in pieces:
        lacking = np.array([labels[category] is None for labels in piece.labels], bool)
        each.append(lacking[piece.codes])
    return _joined(each)


def _nuisance(column: Covariates, pieces: list[Columns]) -> Array:
    """A column to adjust for: its numbers, its labels' numbers, or hashes of too many labels."""
    if not column.levels:
        return _joined([piece.values[:, 0] for piece in pieces])
    if not column.categorical:
        return _joined([column.axes(piece)[:, 0] for piece in pieces])
    level = _levels(column, pieces, {})
    return np.where(level < 0, np.nan, level)


def _group_hashes(piece: Columns, known: Array) -> Array:
    """0 marks a missing group."""
    groups = as_groups(np.asarray(piece.labels, np.uint64), known)
    return np.append(groups, np.uint64(0))[piece.codes]


def as_groups(hashes: Array, known: Array) -> Array:
    """`Rows.group`, from any hashes. If the `known` ones are few, each has its own bucket."""
    if len(known) <= GROUP_BUCKETS:
        bucket = np.searchsorted(known, hashes).astype(np.uint64)
        hashes = hashes & ~np.uint64(0xFF00) | bucket << np.uint64(8)
    return hashes | np.uint64(2)
