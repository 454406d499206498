"""Split a data set's rows, with no group, no run of time and no copied row on both sides."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import ColumnNames, Dataset, RowRoles
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, task
from ckt_dask.files.lazy import frame_of
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.copies import Copies, copies_among
from ckt_dask.rows.columns import (
    Table,
    as_frame,
    read_counts,
    read_groups,
    read_time,
    read_variables,
    read_weights,
)
from ckt_dask.rows.counts.folds import counts_within
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.sampling.reading import hashes_of, nested
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import STRETCHES_PER_UNIT

ROWS, GROUPS, TIME = "rows", "groups", "stretches of time"


@dataclass(frozen=True)
class Units:
    """A data set that has been read once, and each row's weight and the units that it is in.

    `parts` has a frame of those for each partition. `kinds` names their columns of units.
    """

    dataset: Dataset
    parts: list[Table]
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, dataset: Dataset) -> "Units":
        if dataset.events:
            raise InputError(
                "Held-out pairs of censored times cannot be scored, so events rules out a search "
                "and a comparison. Fit one method, with its parameters stated."
            )
        frame, per_row = dataset.frame, dataset.per_row
        kinds = (GROUPS,) * (per_row.groups is not None) + (TIME,) * (per_row.time is not None)
        with Runner() as runner:
            if dask.is_dask_collection(frame):
                parts = runner.persist("Reading", frame.to_delayed())
                lengths = runner.compute("Reading", [task(len, part) for part in parts])
                dataset = replace(dataset, frame=frame_of(parts, frame._meta))
                roles = _by_partition(per_row, lengths)
                times = [task(_some_times, p, roles=r) for p, r in zip(parts, roles, strict=True)]
                stretches = _stretches(runner.compute("Reading", times) if TIME in kinds else [])
                starts = np.cumsum([0, *lengths[:-1]])
                units = partial(_units, stretches=stretches, copies=_copies(dataset, runner))
                marked = [
                    task(units, part, roles=own, start=start)
                    for part, own, start in zip(parts, roles, starts, strict=True)
                ]
                return cls(dataset, runner.persist("Reading", marked), kinds or (ROWS,))
            (own,) = _by_partition(per_row, [len(frame)])
            copies = _copies(dataset, runner)
        stretches = _stretches([_some_times(frame, own)] if TIME in kinds else [])
        return cls(dataset, [_units(frame, own, 0, stretches, copies)], kinds or (ROWS,))

    def inputs(self, subset: Subset, kinds: tuple[str, ...] | None = None) -> Inputs:
        """The inputs of `fit` or `score` for the rows whose units are all in `subset`.

        A weight of 0 leaves a row out but keeps its position, on which `min_lag` and consecutive
        pairs depend, and its level, which the other side may need. A row with a count is shared
        out, unless a group or a time holds its copies together.
        """
        inputs = self.dataset.inputs()
        weigh = partial(_weights, subset=subset, kinds=kinds or self.kinds)
        names = ["weight"] + ["count"] * (inputs.counts is not None)
        if dask.is_dask_collection(inputs.Z):
            meta = pd.DataFrame(columns=names, dtype=float)
            lazy = frame_of([task(weigh, part) for part in self.parts], meta)
            weights, *counted = (lazy[name] for name in names)
        else:
            weights, *counted = weigh(self.parts[0]).to_numpy().T
        return inputs.reweighted(weights, *counted)


def _by_partition(roles: RowRoles, lengths: list[int]) -> list[RowRoles]:
    """Names stay as they are, and values are cut into each partition's share.

    Replicate weights say nothing of where a row goes, and are left out.
    """
    edges, shares = np.cumsum([0, *lengths]), []
    by_name = roles.by_name()
    by_name["replicates"] = None
    for name, role in by_name.items():
        if dask.is_dask_collection(role):
            raise InputError(
                f"{name} is a Dask collection of its own, which cannot be split along with the "
                "data. Make it a column of the data, and pass its name."
            )
        is_name = isinstance(role, str | ColumnNames | None)
        if not is_name and len(role := as_frame(role, name)) != edges[-1]:
            raise InputError(
                f"data has {edges[-1]:,} rows but {name} has {len(role):,}. Pass the same rows."
            )
        shares.append([role if is_name else role.iloc[a:b] for a, b in pairwise(edges)])
    return [RowRoles(*own) for own in zip(*shares, strict=True)]


def _some_times(part: pd.DataFrame, roles: RowRoles) -> Array:
    times = read_time(roles.select(part).time).values[:: 1 + len(part) // SAMPLE_ROWS, 0]
    return times[~np.isnan(times)]


def _stretches(times: list[Array]) -> Stretches | None:
    return Stretches.of(np.concatenate(times)) if times else None


def _copies(dataset: Dataset, runner: Runner) -> Copies | None:
    """Those that a fit would find, unless groups, a time or counts say what belongs together."""
    roles = dataset.per_row
    if any(role is not None for role in (roles.groups, roles.time, roles.counts)):
        return None
    inputs, others, as_is = dataset.inputs(), dataset.adjust_for, dataset.as_is
    rows = prepare_rows(runner, inputs, None, 0, adjust_for=others, as_is=as_is, keep_gaps=True)
    return copies_among(rows, as_is)


def _rows(part: pd.DataFrame, start: int, copies: Copies | None) -> Array:
    """A number for each row, which its copies share."""
    numbers = np.arange(start, start + len(part), dtype=np.uint64)
    if copies is None:
        return numbers
    y = read_variables(part[list(copies.reading.variables)]).values
    key = read_groups(part[list(copies.names)])
    assert key.codes is not None
    is_copy = copies.could_be(y) & (key.codes >= 0)
    numbers[is_copy] = np.asarray(key.labels, np.uint64)[key.codes[is_copy]]
    return numbers


def _units(
    part: pd.DataFrame,
    roles: RowRoles,
    start: int,
    stretches: Stretches | None,
    copies: Copies | None,
) -> pd.DataFrame:
    weights, groups, times, counts, strata, _ = roles.select(part)
    units = {}
    if groups is not None:
        read = read_groups(groups)
        units[GROUPS] = np.append(np.asarray(read.labels, np.uint64), np.uint64(0))[read.codes]
        if strata is not None:
            units[GROUPS] = nested(hashes_of([read_groups(strata)]), hashes_of([read]))
    if stretches is not None:
        stretch = np.searchsorted(stretches.edges, read_time(times).values[:, 0], "right")
        units[TIME] = (stretch // STRETCHES_PER_UNIT).astype(np.uint64)
    units = units or {ROWS: _rows(part, start, copies)}
    weight = np.ones(len(part)) if weights is None else read_weights(weights).values[:, 0]
    counted = {} if counts is None else {"count": np.nan_to_num(read_counts(counts).values[:, 0])}
    return pd.DataFrame({"weight": weight, **counted, **units})


def _weights(units: pd.DataFrame, subset: Subset, kinds: tuple[str, ...]) -> pd.DataFrame:
    if "count" in units and kinds == (ROWS,):
        counts = counts_within(units["count"].to_numpy(), units[ROWS].to_numpy(copy=True), subset)
        return pd.DataFrame({"weight": units["weight"], "count": counts})
    inside = np.logical_and.reduce(
        [subset.members(units[kind].to_numpy(copy=True)) for kind in kinds]
    )
    return units.filter(["weight", "count"]).assign(weight=units["weight"] * inside)
