"""Learn a sampling design from all the rows given, and mark each block's rows with their place.

Rows that are dropped later still count here. A unit that a subpopulation leaves empty thus stays
in its stratum, with a score of 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import Columns
from ckt_dask.rows.sampling.contrasts import (
    MOST_CONTRASTS,
    DesignFacts,
    ReplicatedDesign,
    SamplingDesign,
    StratifiedDesign,
    folded,
    ranks_within,
)

_STAGE = "Reading"
# The replicates of any scheme average to the survey's weights. Those that are this many times
# larger or smaller are something else.
_OTHER_SIZE = 1.5
# A direction with less than this share of the largest variance is the rounding of the weights.
_ROUNDING = 1e-6

# Each input's pieces for one block, by the input's name.
Pieces = dict[str, list[Columns]]


class Marks(NamedTuple):
    """By row of a block: `Rows.sampled_as`, whether that is `known`, and any `Rows.group`."""

    sampled_as: Array
    known: Array
    group: Array | None = None


Marker = Callable[[Pieces], Marks]


class Sampling(NamedTuple):
    """The `design`, and what marks the rows of each block."""

    design: SamplingDesign
    markers: list[Marker]


def stratified(runner: Runner, blocks: list[dict[str, list[Delayed]]], name: str) -> Sampling:
    """For blocks with "strata", whose column has this `name`, and perhaps with "groups"."""
    by_rows = "groups" not in blocks[0]
    needed = [_only(block, "strata", "groups") for block in blocks]
    each = runner.compute(_STAGE, [task(_strata_in if by_rows else _units_in, b) for b in needed])
    sizes, markers = _number_rows(each) if by_rows else _number_units(each)
    if sizes.sum() < 2:
        raise InputError(
            f"The survey has {sizes.sum()} unit(s) with a stratum, so nothing shows how far its "
            f"estimates vary. Check {name!r} and the groups for missing or constant values."
        )
    return Sampling(StratifiedDesign.of(sizes, name, by_rows), markers)


def nested(stratum: Array, group: Array) -> Array:
    """From both labels' hashes, one that differs between strata. It is 0 if either is missing."""
    joint = (pd.util.hash_array(stratum) + group) | np.uint64(2)
    return np.where((stratum != 0) & (group != 0), joint, np.uint64(0))


def hashes_of(pieces: list[Columns]) -> Array:
    """By row: its label's hash, or 0 if it has none."""
    each = []
    for piece in pieces:
        hashes = np.asarray(piece.labels, np.uint64) | np.uint64(2)
        each.append(np.append(hashes, np.uint64(0))[piece.codes])
    return np.concatenate(each)


def _only(block: dict[str, list[Delayed]], *names: str) -> dict[str, list[Delayed]]:
    return {name: block[name] for name in names if name in block}


def _strata_in(pieces: Pieces) -> tuple[Array, Array]:
    """The strata's hashes, and the rows of each."""
    stratum = hashes_of(pieces["strata"])
    return np.unique(stratum[stratum != 0], return_counts=True)


def _number_rows(each: Sequence[tuple[Array, Array]]) -> tuple[Array, list[Marker]]:
    """The strata's sizes, and markers that number each one's rows in the input's order."""
    strata = np.unique(np.concatenate([hashes for hashes, _ in each]))
    places = [np.searchsorted(strata, hashes) for hashes, _ in each]
    sizes = np.zeros(len(strata), np.int64)
    earlier = []
    for place, (_, counts) in zip(places, each, strict=True):
        earlier.append(sizes[place])
        sizes[place] += counts
    starts = np.cumsum(sizes) - sizes
    markers: list[Marker] = [
        partial(_mark_rows, strata=strata[place], first=starts[place] + before)
        for place, before in zip(places, earlier, strict=True)
    ]
    return sizes, markers


def _mark_rows(pieces: Pieces, strata: Array, first: Array) -> Marks:
    """The block's rows in each of its `strata` are the units from `first` on."""
    stratum = hashes_of(pieces["strata"])
    return Marks(_looked_up(stratum, strata, first) + ranks_within(stratum), stratum != 0)


def _units_in(pieces: Pieces) -> tuple[Array, Array]:
    """The units' hashes, and those of their strata."""
    stratum = hashes_of(pieces["strata"])
    units, first = np.unique(nested(stratum, hashes_of(pieces["groups"])), return_index=True)
    return units[units != 0], stratum[first[units != 0]]


def _number_units(each: Sequence[tuple[Array, Array]]) -> tuple[Array, list[Marker]]:
    """The strata's sizes, and markers that number the units stratum by stratum."""
    units, strata = map(np.concatenate, zip(*each, strict=True))
    units, first = np.unique(units, return_index=True)
    strata = strata[first]
    numbers = np.empty(len(units), np.int64)
    numbers[np.argsort(strata, kind="stable")] = np.arange(len(units))
    markers: list[Marker] = [
        partial(_mark_units, units=own, numbers=_looked_up(own, units, numbers)) for own, _ in each
    ]
    return np.unique(strata, return_counts=True)[1], markers


def _mark_units(pieces: Pieces, units: Array, numbers: Array) -> Marks:
    unit = nested(hashes_of(pieces["strata"]), hashes_of(pieces["groups"]))
    return Marks(_looked_up(unit, units, numbers), unit != 0, unit)


def _looked_up(hashes: Array, known: Array, numbers: Array) -> Array:
    """The `numbers` of the sorted `known` hashes. A missing label gets any."""
    return np.append(numbers, 0)[np.searchsorted(known, hashes)]


@dataclass(frozen=True)
class _Moves:
    """Sums over rows, by their `weight`, of how far each replicate moves it, and of products."""

    weight: float
    moves: Array
    products: Array

    @classmethod
    def of(cls, pieces: Pieces, names: list[str]) -> "_Moves":
        weight, moves = _moves(pieces)
        if (gaps := np.isnan(moves).any(axis=0)).any():
            raise InputError(
                f"The replicate weight {names[gaps.argmax()]!r} is missing in rows that have a "
                "weight. Every replicate needs a value for each such row: 0 if it leaves the row "
                "out. Fill those in, or drop the rows."
            )
        return cls(weight.sum(), weight @ moves, moves.T * weight @ moves)

    @classmethod
    def total(cls, parts: list["_Moves"]) -> "_Moves":
        weight = sum(part.weight for part in parts)
        moves = np.sum([part.moves for part in parts], axis=0)
        return cls(weight, moves, np.sum([part.products for part in parts], axis=0))


def replicated(
    runner: Runner, blocks: list[dict[str, list[Delayed]]], names: list[str], scales: Array
) -> Sampling:
    """For blocks with a "sample_weight", and "replicates" with these `names` and `scales`.

    The replicates are turned to their principal axes. That leaves their sum of squares as it is,
    and makes the contrasts about independent, so that their masses tell the degrees of freedom.
    """
    needed = [_only(block, "sample_weight", "replicates") for block in blocks]
    each = [task(_Moves.of, block, names=names) for block in needed]
    (sums,) = runner.compute(_STAGE, [combine(_Moves.total, each)])
    _check_moves(sums, names)
    roots = np.sqrt(scales)
    covariance = roots[:, None] * sums.products * roots / sums.weight
    axes = roots[:, None] * _principal_axes(covariance)

    n_axes = axes.shape[1]
    contrast, sign = folded(np.arange(n_axes))
    mixing = np.zeros((len(names), min(n_axes, MOST_CONTRASTS)))
    np.add.at(mixing.T, contrast, (axes * sign).T)
    facts = DesignFacts((names[0], names[-1]), n_axes, n_replicates=len(names))
    design = ReplicatedDesign(facts, mixing.shape[1], float(np.trace(covariance)))
    return Sampling(design, [partial(_mark_replicates, mixing=mixing)] * len(blocks))


def _moves(pieces: Pieces) -> tuple[Array, Array]:
    """The weights, and by (row, replicate) their relative changes. A row with no weight has 0s."""
    weight = np.nan_to_num(np.concatenate([own.values[:, 0] for own in pieces["sample_weight"]]))
    moves = np.concatenate([piece.values for piece in pieces["replicates"]])
    has_weight = weight > 0
    moves /= np.where(has_weight, weight, 1)[:, None]
    moves -= 1
    moves[~has_weight] = 0
    return weight, moves


def _check_moves(sums: _Moves, names: list[str]) -> None:
    if not sums.weight:
        raise InputError("There are too few rows: none has a weight above zero. Check the weights.")
    size = 1 + sums.moves.mean() / sums.weight
    if not 1 / _OTHER_SIZE < size < _OTHER_SIZE:
        raise InputError(
            f"The replicate weights add up to {size:.3g} times the survey's own weights, where "
            "they should be about the same. If they are factors, multiply each by sample_weight. "
            "Otherwise pass the sample_weight (--weights) that they belong to."
        )
    if np.trace(sums.products) < 1e-12 * sums.weight:
        raise InputError(
            f"The replicate weights {names[0]!r} to {names[-1]!r} all equal the survey's own "
            "weights, so they show no variance. Check that these are the right columns."
        )


def _principal_axes(covariance: Array) -> Array:
    """By (replicate, axis), without the directions in which no weight moves."""
    # Equal variances leave the axes open, which rounding would then settle.
    tilt = 1e-3 * _ROUNDING * covariance.max() * np.linspace(0, 1, len(covariance))
    variances, axes = np.linalg.eigh(covariance + np.diag(tilt))
    axes = axes[:, variances > _ROUNDING * variances[-1]]
    # Each axis's sign is open too.
    return axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)


def _mark_replicates(pieces: Pieces, mixing: Array) -> Marks:
    weight, moves = _moves(pieces)
    return Marks(moves @ mixing, weight > 0)
