"""What each partition of the input tells as it is read, and what all of them tell together."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.columns import Columns
from ckt_dask.rows.covariates import MAX_LEVELS, Covariates, level_key
from ckt_dask.rows.support import MAX_LISTED


def facts_of(part: Columns, name: str, periods: Array) -> dict[str, Any]:
    # The first value nearly always settles it.
    empty = [np.isnan(column[:1]).all() and np.isnan(column).all() for column in part.values.T]
    facts: dict[str, Any] = {"input": name, "rows": len(part), "empty": empty}
    if name.startswith("Z"):
        counts = [len(part)] if part.codes is None else np.bincount(part.codes + 1)[1:].tolist()
        facts["levels"] = dict(zip(part.labels[: MAX_LEVELS + 1], counts, strict=False))
        short = np.flatnonzero((periods > 0) & (periods <= MAX_LISTED)) if name == "Z" else ()
        facts["cycles"] = {axis: _counting(part.values[:, axis], periods[axis]) for axis in short}
    elif name == "y":
        facts["orders"] = part.labels
    elif name == "sample_weight":
        facts["largest"] = float(np.nanmax(part.values, initial=0.0))
        facts["smallest"] = float(part.values.min(where=part.values > 0, initial=np.inf))
        facts["weightless"] = int((part.values == 0).sum())
    elif name == "groups":
        facts["groups"] = np.sort(part.labels)[: GROUP_BUCKETS + 1].copy()
    return facts


def _counting(values: Array, period: float) -> tuple[bool, bool]:
    """Whether all the values are among 1, 2, ..., `period`, and whether that last one occurs."""
    known = values[~np.isnan(values)]
    return bool(np.isin(known, np.arange(1, period + 1)).all()), bool((known == period).any())


def with_levels(
    covariates: Covariates, facts: list[dict[str, Any]], types: pd.DataFrame, n_input: int
) -> Covariates:
    covariates = covariates.with_levels([key for fact in facts for key in fact["levels"]], types)
    blank = [{"empty": [not fact["levels"]]} for fact in facts]
    check_filled([" and ".join(column.name for column in covariates.categorical)], blank, n_input)
    check_filled([column.name for column in covariates.numeric], facts, n_input)
    return _with_counting(covariates, facts)


def _with_counting(covariates: Covariates, facts: list[dict[str, Any]]) -> Covariates:
    names = []
    for axis in facts[0]["cycles"]:
        whole, last = zip(*(fact["cycles"][axis] for fact in facts), strict=True)
        names += [covariates.numeric[axis].name] * (all(whole) and any(last))
    columns = (replace(column, from_one=column.name in names) for column in covariates.columns)
    return replace(covariates, columns=tuple(columns))


def level_rows(covariates: Covariates, facts: list[dict[str, Any]]) -> Array:
    seen: Counter[tuple[str, ...]] = Counter()
    for fact in facts:
        for labels, count in fact["levels"].items():
            seen[level_key(labels)] += count
    return np.array([seen[level_key(labels)] for labels in covariates.levels])


def check_filled(names: list[str], facts: list[dict[str, Any]], n_rows: int) -> None:
    for name, *empty in zip(names, *(fact["empty"] for fact in facts), strict=True):
        if n_rows and all(empty):
            raise InputError(
                f"There are too few rows: 0 of the {n_rows:,} given have a value in {name!r}. "
                "Fill in its missing values, or choose another column."
            )
