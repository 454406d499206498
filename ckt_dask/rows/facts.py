"""What each partition of the input tells as it is read, and what all of them tell together."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.columns import Columns, Level, label_key
from ckt_dask.rows.covariates import MAX_LEVELS, Covariates, level_key
from ckt_dask.rows.ordinals import Order
from ckt_dask.rows.support import MAX_LISTED

# The keys of a row's labels, with None for a missing one.
GappyKey = tuple[str | None, ...]


# A cycle's start is rounded down to one of so many parts of its period, so that it is no row's.
_STARTS = 24


@dataclass
class Facts:
    """About one partition of one input. The fields of the other inputs keep their defaults.

    `missing` counts each column's missing values. `level_rows` counts the rows by their labels,
    and `gappy_rows` those that lack some, which are None. `cycles` has, for each axis with a short
    period, whether all its values are among 1, 2, ..., period, and whether that last one occurs.
    `lowest` has the lowest value of each cyclic axis, or 0.
    """

    n_rows: int
    missing: list[int]
    level_rows: dict[Level, int] = field(default_factory=dict)
    gappy_rows: dict[Level, int] = field(default_factory=dict)
    cycles: dict[int, tuple[bool, bool]] = field(default_factory=dict)
    lowest: dict[int, float] = field(default_factory=dict)
    orders: Sequence[Order] = ()
    largest_weight: float = 0.0
    smallest_weight: float = np.inf
    n_weightless: int = 0
    group_hashes: Array = field(default_factory=lambda: np.empty(0, np.uint64))


def facts_of(part: Columns, name: str, periods: Array) -> Facts:
    facts = Facts(len(part), _count_missing(part.values))
    if name.startswith("Z"):
        counts = [len(part)] if part.codes is None else np.bincount(part.codes).tolist()
        for labels, count in zip(part.labels, counts, strict=False):
            if None in labels:
                facts.gappy_rows[labels] = count
            elif len(facts.level_rows) <= MAX_LEVELS:
                facts.level_rows[labels] = count
        short = np.flatnonzero((periods > 0) & (periods <= MAX_LISTED)) if name == "Z" else ()
        facts.cycles = {int(axis): _cycle(part.values[:, axis], periods[axis]) for axis in short}
        for axis in np.flatnonzero(periods > 0).tolist() if name == "Z" else ():
            facts.lowest[axis] = float(np.nanmin(part.values[:, axis], initial=0.0))
    elif name == "y":
        facts.orders = part.labels
    elif name == "sample_weight":
        facts.largest_weight = float(np.nanmax(part.values, initial=0.0))
        facts.smallest_weight = float(part.values.min(where=part.values > 0, initial=np.inf))
        facts.n_weightless = int((part.values == 0).sum())
    elif name == "groups":
        assert part.codes is not None
        facts.missing = [_count(part.codes < 0)]
        facts.group_hashes = part.labels[: GROUP_BUCKETS + 1].copy()
    elif name == "strata":
        assert part.codes is not None
        facts.missing = [_count(part.codes < 0)]
    return facts


def _count_missing(values: Array) -> list[int]:
    """By column."""
    missing = np.isnan(values)
    if not missing.any():
        return [0] * values.shape[1]
    return [_count(column) for column in missing.T]


def _count(marked: Array) -> int:
    return int(np.count_nonzero(marked))


def _cycle(values: Array, period: float) -> tuple[bool, bool]:
    known = values[~np.isnan(values)]
    return bool(np.isin(known, np.arange(1, period + 1)).all()), bool((known == period).any())


def with_levels(
    covariates: Covariates, facts: list[Facts], types: pd.DataFrame, n_input: int, adjusted: bool
) -> Covariates:
    """Add the levels that occur, and mark the cycles that count from 1, as months do.

    A column that is only `adjusted` for may have too many to list, and then gets none.
    """
    if adjusted and len({level_key(key) for fact in facts for key in fact.level_rows}) > MAX_LEVELS:
        return replace(covariates, levels=())
    covariates = covariates.with_levels([key for fact in facts for key in fact.level_rows], types)
    unlabelled = [Facts(fact.n_rows, [0 if fact.level_rows else fact.n_rows]) for fact in facts]
    check_filled([" and ".join(c.name for c in covariates.categorical)], unlabelled, n_input)
    if covariates.numeric:
        check_filled([column.name for column in covariates.numeric], facts, n_input)
    names = []
    for axis in facts[0].cycles:
        whole, last = zip(*(fact.cycles[axis] for fact in facts), strict=True)
        names += [covariates.numeric[axis].name] * (all(whole) and any(last))
    starts = {}
    for axis in facts[0].lowest:
        column = covariates.numeric[axis]
        lowest = max(min(fact.lowest[axis] for fact in facts), -column.period)
        starts[column.name] = (
            float(np.floor(lowest / column.period * _STARTS)) * column.period / _STARTS
        )
    columns = (
        replace(column, from_one=column.name in names, start=starts.get(column.name, 0.0))
        for column in covariates.columns
    )
    return replace(covariates, columns=tuple(columns))


def missing_values(facts: list[Facts]) -> list[int]:
    """By column of an input's numbers, over all its partitions."""
    return [int(sum(counts)) for counts in zip(*(fact.missing for fact in facts), strict=True)]


def missing_covariates(covariates: Covariates, facts: list[Facts]) -> dict[str, int]:
    """By name: the numeric covariates, and then the categorical ones."""
    counts = missing_values(facts)
    gappy = [item for fact in facts for item in fact.gappy_rows.items()]
    for j in range(len(covariates.categorical)):
        counts.append(sum(count for labels, count in gappy if labels[j] is None))
    names = [column.name for column in covariates.numeric + covariates.categorical]
    return dict(zip(names, counts, strict=True))


def stand_ins(
    covariates: Covariates, facts: list[Facts], kept: Collection[str]
) -> dict[GappyKey, Level]:
    """A level for the rows that lack labels, but only those of the `kept` categories.

    It has the labels that they do have. Where no level has those, a new one is made up.
    """
    names = [column.name for column in covariates.categorical]
    keys = np.array([level_key(labels) for labels in covariates.levels], object)
    found = dict[GappyKey, Level]()
    for labels in {labels for fact in facts for labels in fact.gappy_rows}:
        known = np.array([label is not None for label in labels])
        if not all(own or name in kept for name, own in zip(names, known, strict=True)):
            continue
        fitting = (keys == np.array(level_key(labels), object))[:, known].all(axis=1)
        model = covariates.levels[fitting.argmax()]
        both = zip(labels, model, strict=True)
        found[gappy_key(labels)] = tuple(other if own is None else own for own, other in both)
    return found


def gappy_key(labels: Level) -> GappyKey:
    """As `level_key`, but a missing label differs from the word "None"."""
    return tuple(None if label is None else label_key(label) for label in labels)


def level_rows(
    covariates: Covariates, facts: list[Facts], stand_ins: Mapping[GappyKey, Level]
) -> Array:
    seen: Counter[tuple[str, ...]] = Counter()
    for fact in facts:
        for labels, count in fact.level_rows.items():
            seen[level_key(labels)] += count
        for labels, count in fact.gappy_rows.items():
            if (level := stand_ins.get(gappy_key(labels))) is not None:
                seen[level_key(level)] += count
    return np.array([seen[level_key(labels)] for labels in covariates.levels])


def check_filled(names: list[str], facts: list[Facts], n_rows: int) -> None:
    for name, n_missing in zip(names, missing_values(facts), strict=True):
        if n_rows and n_missing == n_rows:
            raise InputError(
                f"There are too few rows: 0 of the {n_rows:,} given have a value in {name!r}. "
                "Fill in its missing values, or choose another column."
            )
