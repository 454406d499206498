"""Read Z, y, weights and groups once, and line them up as blocks of complete rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.columns import (
    Columns,
    as_frame,
    label_key,
    read_groups,
    read_variables,
    read_weights,
)
from ckt_dask.rows.covariates import MAX_LEVELS, Covariates, is_named, n_columns
from ckt_dask.rows.ordinals import Order, common_order, on_common_scale
from ckt_dask.rows.tables import Rows, concatenate

_WIDTHS = {"y": 2, "sample_weight": 1, "groups": 1}


@dataclass(frozen=True)
class Reading:
    """Lazy blocks of Rows in the input's order. `level_rows` counts before rows are dropped.

    Weights are divided by `weight_scale`, so that their products cannot overflow. `n_groups` is
    0 without groups, and stops counting one past GROUP_BUCKETS.
    """

    blocks: list[Delayed]
    covariates: Covariates
    variables: tuple[str, str]
    n_input: int
    level_rows: Array
    weight_scale: float
    n_weightless: int
    n_groups: int
    span: int


def read_rows(
    runner: Runner, Z: Any, y: Any, sample_weight: Any, groups: Any, cyclic: Any, span: int = 1
) -> Reading:
    """Blocks start at multiples of `span`, so that no consecutive pair is cut."""
    if y is None:
        raise InputError("A fit requires y to be passed, but the target y is None. Pass (n, 2).")
    given = {"Z": Z, "y": y, "sample_weight": sample_weight, "groups": groups}
    data = {name: _checked(name, value) for name, value in given.items() if value is not None}
    types = _types(data["Z"])
    covariates = Covariates.describe(types, is_named(Z), cyclic)
    readers: dict[str, Callable[[Any], Columns]] = {
        "Z": covariates.read,
        "y": read_variables,
        "sample_weight": read_weights,
        "groups": read_groups,
    }
    lazy = {name: _partitions(runner, value, readers[name]) for name, value in data.items()}
    parts, facts = _read(runner, lazy)

    edges = {name: np.cumsum([0, *(fact["rows"] for fact in facts[name])]) for name in facts}
    n_input = int(edges["Z"][-1])
    for name, ends in edges.items():
        if ends[-1] != n_input:
            raise InputError(
                f"Z has {n_input:,} rows but {name} has {ends[-1]:,}. Pass the same rows in both."
            )
    covariates = covariates.with_levels([k for f in facts["Z"] for k in f["levels"]], types)
    blank = [{"empty": [not fact["levels"]]} for fact in facts["Z"]]
    _check_filled([" and ".join(column.name for column in covariates.categorical)], blank, n_input)
    seen: Counter[tuple[str, ...]] = Counter()
    for fact in facts["Z"]:
        for labels, count in fact["levels"].items():
            seen[tuple(map(label_key, labels))] += count
    weights = facts.get("sample_weight", [])
    scale = max((fact["largest"] for fact in weights), default=0.0) or 1.0
    weighted = any(fact["smallest"] < scale for fact in weights)
    hashes = [fact["groups"] for fact in facts.get("groups", [])]
    known = np.unique(np.concatenate([np.empty(0, np.uint64), *hashes]))[: GROUP_BUCKETS + 1]
    names = [str(name) for name in y.columns] if is_named(y) else ["X1", "X2"]
    _check_filled([column.name for column in covariates.numeric], facts["Z"], n_input)
    _check_filled(names, facts["y"], n_input)
    orders = [common_order(names[v], [fact["orders"][v] for fact in facts["y"]]) for v in (0, 1)]

    blocks = [
        task(
            _assemble,
            {name: _pieces(parts[name], edges[name], start, stop) for name in parts},
            start=start,
            covariates=covariates,
            weight_scale=scale if weighted else None,
            known_groups=known,
            orders=orders,
        )
        for start, stop in pairwise(_cuts(edges["Z"], runner.block_rows(n_input), span))
    ]
    return Reading(
        blocks,
        covariates,
        (names[0], names[1]),
        n_input,
        np.array([seen[tuple(map(label_key, labels))] for labels in covariates.levels]),
        scale,
        sum(fact["weightless"] for fact in weights),
        len(known),
        span,
    )


def _read(
    runner: Runner, lazy: dict[str, list[Delayed]]
) -> tuple[dict[str, list[Delayed]], dict[str, list[dict[str, Any]]]]:
    """Each input's persisted partitions, and the facts about each."""
    describers = [partial(_facts, name=name) for name in lazy for _ in lazy[name]]
    kept, seen = runner.persist_and_describe("Reading", list(chain(*lazy.values())), describers)

    def by_name(items: list[Any]) -> dict[str, list[Any]]:
        each = iter(items)
        return {name: [next(each) for _ in lazy[name]] for name in lazy}

    return by_name(kept), by_name(runner.call("Reading", list, seen))


def _checked(name: str, value: Any) -> Any:
    plain = type(value) is np.ndarray and value.dtype == float
    if not dask.is_dask_collection(value) and not (plain and name == "y"):
        value = as_frame(value, name)
    width = n_columns(value)
    if width != _WIDTHS.get(name, abs(width)):
        wanted = "(n, 2), one column per variable" if name == "y" else "(n,)"
        actual = f"{value.ndim} dimensions" if width < 0 else f"{width} column(s)"
        raise InputError(f"{name} has {actual}. Pass it with shape {wanted}.")
    return value


def _types(Z: Any) -> pd.DataFrame:
    if not dask.is_dask_collection(Z):
        return Z
    if hasattr(Z, "chunks"):
        return pd.DataFrame(np.empty((0, Z.shape[1] if Z.ndim == 2 else 1), Z.dtype))
    return pd.DataFrame(Z._meta)


def _partitions(runner: Runner, data: Any, read: Callable[[Any], Columns]) -> list[Delayed]:
    if dask.is_dask_collection(data):
        if hasattr(data, "chunks"):
            whole_rows = data.rechunk({1: -1}) if data.ndim == 2 and data.numblocks[1] > 1 else data
            # Unoptimised, so that Z and y cut from one array share its tasks.
            return [
                task(read, part) for part in whole_rows.to_delayed(optimize_graph=False).ravel()
            ]
        columns = list(data.columns) if data.ndim == 2 else []
        return [task(_read_by_name, part, read=read, columns=columns) for part in data.to_delayed()]
    size, rows = runner.block_rows(len(data)), getattr(data, "iloc", data)
    return [task(read, data=rows[i : i + size]) for i in range(0, max(len(data), 1), size)]


def _read_by_name(part: Any, read: Callable[[Any], Columns], columns: list[Any]) -> Columns:
    # Files can order their columns differently.
    return read(part[columns] if isinstance(part, pd.DataFrame) else part)


def _facts(part: Columns, name: str) -> dict[str, Any]:
    # The first value nearly always settles it.
    empty = [np.isnan(column[:1]).all() and np.isnan(column).all() for column in part.values.T]
    facts: dict[str, Any] = {"rows": len(part), "empty": empty}
    if name == "Z":
        counts = [len(part)] if part.codes is None else np.bincount(part.codes + 1)[1:].tolist()
        facts["levels"] = dict(zip(part.labels[: MAX_LEVELS + 1], counts, strict=False))
    elif name == "y":
        facts["orders"] = part.labels
    elif name == "sample_weight":
        facts["largest"] = float(np.nanmax(part.values, initial=0.0))
        facts["smallest"] = float(part.values.min(where=part.values > 0, initial=np.inf))
        facts["weightless"] = int((part.values == 0).sum())
    elif name == "groups":
        facts["groups"] = np.sort(part.labels)[: GROUP_BUCKETS + 1]
    return facts


def _check_filled(names: list[str], facts: list[dict[str, Any]], n_rows: int) -> None:
    for name, *empty in zip(names, *(fact["empty"] for fact in facts), strict=True):
        if n_rows and all(empty):
            raise InputError(
                f"There are too few rows: 0 of the {n_rows:,} given have a value in {name!r}. "
                "Fill in its missing values, or choose another column."
            )


def _cuts(edges: Array, size: int, span: int) -> list[int]:
    """Follow Z's partitions, so that little has to move: merge small ones and split large ones."""
    cuts, end = [0], int(edges[-1])
    for edge in edges[1:].tolist():
        length = edge - cuts[-1]
        if length >= 0.7 * size or edge == end:
            pieces = max(round(length / size), 1)
            cuts += [cuts[-1] + length * (i + 1) // pieces for i in range(pieces)]
    return [*sorted({cut - cut % span for cut in cuts[:-1]}), end]


def _pieces(parts: list[Delayed], edges: Array, start: int, stop: int) -> list[Delayed]:
    first = min(int(np.searchsorted(edges, start, "right")), len(parts)) - 1
    last = max(int(np.searchsorted(edges, stop, "left")), first + 1)
    pieces = []
    for i in range(first, last):
        low, high = max(start - edges[i], 0), min(stop, edges[i + 1]) - edges[i]
        whole = high - low == edges[i + 1] - edges[i]
        pieces.append(parts[i] if whole else task(Columns.between, parts[i], start=low, stop=high))
    return pieces


def _assemble(
    pieces: dict[str, list[Columns]],
    start: int,
    covariates: Covariates,
    weight_scale: float | None,
    known_groups: Array,
    orders: list[Order],
) -> Rows:
    """With no `weight_scale` the weights are equal, and only leave rows out."""

    def joined(arrays: list[Array]) -> Array:
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    points = concatenate([covariates.points(piece) for piece in pieces["Z"]])
    y = joined([on_common_scale(piece, orders) for piece in pieces["y"]])
    level = points.level if covariates.categorical else None
    keep = np.ones(len(y), bool) if level is None else level >= 0
    for column in points.z.T:
        keep &= ~np.isnan(column)
    # A row is of use while it has two variables to compare.
    keep &= sum(np.isnan(column).view(np.uint8) for column in y.T) <= y.shape[1] - 2
    weight = group = None
    if "sample_weight" in pieces:
        given = joined([piece.values[:, 0] for piece in pieces["sample_weight"]])
        weight = given / weight_scale if weight_scale else None
        keep &= (given if weight is None else weight) > 0
    if "groups" in pieces:
        group = np.concatenate([_group_hashes(piece, known_groups) for piece in pieces["groups"]])
        keep &= group != 0
    position = np.arange(start, start + len(y))
    rows = Rows(points.z, y, position, level, weight, group)
    return rows if keep.all() else rows.take(keep)


def _group_hashes(piece: Columns, known: Array) -> Array:
    """0 marks a missing group. When the groups are few, each gets a bucket of its own."""
    hashes = np.asarray(piece.labels, np.uint64)
    if len(known) <= GROUP_BUCKETS:
        bucket = np.searchsorted(known, hashes).astype(np.uint64)
        hashes = hashes & ~np.uint64(0xFF00) | bucket << np.uint64(8)
    return np.append(hashes | np.uint64(2), np.uint64(0))[piece.codes]
