"""Users' later rows, read and checked for a forecast or an update."""

import os
from dataclasses import dataclass, replace

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.ranks import points_in, rows_at
from ckt_dask.analysis.search.record import Json
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name, select_columns
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.remote.address import Address
from ckt_dask.files.screening.new_rows import screened_series
from ckt_dask.files.sources import Source
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.matrices import to_student
from ckt_dask.risk.memory import Memory, Series
from ckt_dask.rows import columns
from ckt_dask.rows.columns import Table

# What a fit's labels call a column that was passed as values.
_UNNAMED = "given values"


@dataclass(frozen=True)
class Later:
    """The columns that were asked for, under their plain names, and the rows as a series."""

    frame: pd.DataFrame
    series: Series


def required_forecaster(forecaster: Forecaster | None, what: str) -> Forecaster:
    if forecaster is None:
        raise InputError(
            f"This fit was saved by an earlier release, which kept nothing for {what}. Refit it."
        )
    return forecaster


def updated(
    matrix: FittedMatrix, forecaster: Forecaster | None, labels: Json, rows: Table
) -> Forecaster:
    forecaster = required_forecaster(forecaster, "updates")
    if forecaster.memory is None:
        raise InputError(
            "This fit has no memory, so later rows could not change it. Fit it with time and "
            "memory='auto', or refit it on all the rows."
        )
    return forecaster.updated(matrix, read_later(matrix, forecaster, labels, rows).series)


def read_later(
    matrix: FittedMatrix,
    forecaster: Forecaster | None,
    labels: Json,
    rows: Table,
    whole: bool = False,
    adjusted: bool = False,
) -> Later:
    """Without a memory only the covariates are needed, unless the `whole` rows are asked for.

    The columns that were `adjusted` for come with the variables, or on request.
    """
    memory = forecaster.memory if forecaster else None
    frame = _frame(rows, *columns_needed(matrix, forecaster, whole, adjusted), labels)
    points, weight = points_in(matrix, frame), np.ones(len(frame))
    series = Series(points.level, points.z, points.z[:, :0], np.arange(len(frame)), weight)
    if memory is None:
        return Later(frame, series)
    located, complete = rows_at(memory.nuisance, points, frame)
    assert forecaster is not None
    names = [matrix.variables[j] for j in forecaster.live]
    y = columns.read_variables(frame[names]).values
    scores = np.full(y.shape, np.nan)
    if complete.any():
        scores[complete] = to_student(memory.standardiser(replace(located, y=y).take(complete)))
    for name in {labels.get("weights"), labels.get("counts")} & set(frame.columns):
        weight = weight * np.nan_to_num(columns.read_weights(frame[name]).values[:, 0])
    time = _times(frame, labels.get("time"), memory)
    return Later(frame, replace(series, scores=scores, time=time, weight=weight))


def columns_needed(
    matrix: FittedMatrix, forecaster: Forecaster | None, whole: bool, adjusted: bool
) -> tuple[list[str], list[str]]:
    """Their names, and those of the labels among them."""
    live = forecaster.live if forecaster else range(len(matrix.variables))
    whole |= bool(forecaster and forecaster.memory)
    names, covariates = [matrix.variables[j] for j in live] * whole, matrix.mean.covariates
    described = covariates.whole() if whole or adjusted else covariates
    return names + [c.name for c in described.columns], [c.name for c in described.categorical]


def read_files(
    source: Source,
    needed: list[str],
    categories: list[str],
    labels: Json,
    options: ReadOptions | None = None,
) -> Table:
    """Also the columns that the fit's time and weights came from, unless the files lack one."""

    how = {"categorical": categories, "options": options, "as_is": labels.get("as_is", ())}

    def read(names: list[str]) -> Table:
        return read_table(source, names, numeric=[n for n in names if n not in categories], **how)

    try:
        return read(list(dict.fromkeys(needed + _optional(labels))))
    except InputError as error:
        if "has no column" not in str(error):
            raise
    return read_table(source, needed, keep_others=True, **how)


def _optional(labels: Json) -> list[str]:
    each = (labels.get(role) for role in ("time", "weights", "counts"))
    return [name for name in each if name and name != _UNNAMED]


def _frame(rows: Table, needed: list[str], categories: list[str], labels: Json) -> pd.DataFrame:
    """The needed columns, and the time and the weights if they are there."""
    if isinstance(rows, pd.Series):
        rows = pd.DataFrame([rows.to_dict()], [rows.name])
    if isinstance(rows, dict):
        rows = pd.DataFrame(rows if any(map(np.ndim, rows.values())) else [rows])
    paths = rows if isinstance(rows, list | tuple) else [rows]
    if all(isinstance(path, str | os.PathLike | Address) for path in paths):
        rows = read_files(rows, needed, categories, labels)
    have = rows.collect_schema().names() if hasattr(rows, "collect_schema") else None
    have = have or getattr(rows, "column_names", getattr(rows, "columns", ()))
    present = [name for name in _optional(labels) if name in map(column_name, have)]
    frame = select_columns(rows, list(dict.fromkeys(needed + present)))
    numeric = [name for name in needed if name not in categories]
    frame = screened_series(dask.compute(frame)[0], numeric, labels.get("as_is", ()))
    return frame.set_axis(rows.index) if isinstance(rows, pd.DataFrame) else frame


def _times(frame: pd.DataFrame, name: str | None, memory: Memory) -> Array:
    """From the column that the fit's times came from, or else from the index."""
    if name in frame.columns:
        given = frame[name]
    elif name in frame.index.names:
        given = frame.index.get_level_values(name).to_series()
    elif name == _UNNAMED or columns.kind_of(frame.index.dtype) == "date":
        given = frame.index.to_series()
    else:
        raise InputError(
            f"The rows lack the column {name!r}, which a memory needs to put them in order. Add "
            "it, or make it the index."
        )
    if len(given) and memory.dated == (columns.kind_of(given.dtype) == "number"):
        kinds = ("numbers", "dates") if memory.dated else ("dates", "numbers")
        raise InputError(
            "These rows' times are {}, and the fit's were {}. Give them alike, in the column "
            "that time named, or else as the index.".format(*kinds)
        )
    time = columns.read_time(given).values[:, 0]
    if np.isnan(time).any():
        raise InputError(
            f"Row {np.isnan(time).argmax() + 1:,} has no time. Fill it in, or drop the row."
        )
    if (back := np.flatnonzero(np.diff(time) < 0)).size:
        earlier, later = (shown_time(time[back[0] + i], memory) for i in (1, 0))
        raise InputError(
            f"The rows are out of order: {earlier} comes after {later}. Sort them by time."
        )
    if len(time) and time[0] <= memory.last:
        raise InputError(
            f"The rows start at {shown_time(time[0], memory)}, which is not later than "
            f"{shown_time(memory.last, memory)}, the last time that the memory has seen. Pass "
            "only later rows."
        )
    return time


def shown_time(time: float, memory: Memory) -> str:
    if not memory.dated:
        return f"{time:.15g}"
    return str(pd.Timestamp(round(time * 86_400_000), unit="ms")).removesuffix(" 00:00:00")
