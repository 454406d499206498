"""Between users' values and a copula's ranks."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import Roles, RowRoles, is_source
from ckt_dask.analysis.matrix.later import LaterReader, rows_at
from ckt_dask.analysis.matrix.times import UNNAMED
from ckt_dask.analysis.table import typed
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.errors import InputError
from ckt_dask.execution.partitions import map_with_model
from ckt_dask.execution.runner import Runner, task
from ckt_dask.files.lazy import frame_of
from ckt_dask.risk.volatility.blocks import walk_blocks
from ckt_dask.rows.tables import Points, Rows


def to_ranks(copula: FittedCopula, reader: LaterReader, data: Any) -> Any:
    """The `reader` has no forecaster, since no rank depends on one."""
    frame, volatility = _read(copula, reader, data), reader.volatility
    if not dask.is_dask_collection(frame):
        rows = reader.rows_of(frame)
        if volatility is not None:
            rows = replace(rows, y=volatility.along(rows)[0].removed(rows.y))
        return _ranks(copula, (rows, frame.index))
    parts = frame.to_delayed()
    blocks = map_with_model(LaterReader.rows_of, reader, parts)
    if volatility is not None:
        with Runner() as runner:
            blocks = walk_blocks(runner, blocks, volatility)[0]
    labelled = [task(_labelled, block, part) for block, part in zip(blocks, parts, strict=True)]
    meta = pd.DataFrame(columns=list(copula.matrix.variables), index=frame._meta.index, dtype=float)
    return frame_of(map_with_model(_ranks, copula, labelled), meta)


def rows_given(
    copula: FittedCopula, points: Points, values: dict[str, Any], way_out: str = ""
) -> Rows:
    """The points, with the `values` of the columns that were adjusted for."""
    frame = pd.DataFrame(index=range(len(points)))
    for (column,) in (own.columns for own in copula.nuisance):
        if column.name not in values:
            raise InputError(
                f"The variables' own scales depend on {column.name!r}, which was adjusted for. "
                f"Give its value in at{way_out}."
            )
        frame[column.name] = typed(pd.Series([values[column.name]]), column).iloc[0]
    return rows_at(copula.nuisance, points, frame)


def _read(copula: FittedCopula, reader: LaterReader, data: Any) -> Any:
    """A volatility also needs the time, unless that is a frame's index."""
    covariates = copula.matrix.mean.covariates.whole()
    names, labels = ([c.name for c in own] for own in (covariates.columns, covariates.categorical))
    time = reader.labels.get("time")
    has_time = reader.volatility is not None and time != UNNAMED
    has_time = has_time and (is_source(data) or time in reader.columns_of(data, whole=True))
    per_row, as_is = RowRoles(time=time if has_time else None), reader.labels.get("as_is", ())
    roles = Roles(
        copula.matrix.variables, names, (), labels, per_row, True, as_is=as_is, later=True
    )
    frame = roles.read(data).frame
    return frame.set_axis(data.index) if isinstance(data, pd.DataFrame) else frame


def _labelled(rows: Rows, frame: pd.DataFrame) -> tuple[Rows, pd.Index]:
    return rows, frame.index


def _ranks(copula: FittedCopula, labelled: tuple[Rows, pd.Index]) -> pd.DataFrame:
    rows, index = labelled
    complete, out = rows.complete, np.full(rows.y.shape, np.nan)
    rows = rows.take(complete)
    for j, margin in enumerate(copula.margins):
        out[complete, j] = margin.ranks(rows, rows.y[:, j])
    return pd.DataFrame(out, index, list(copula.matrix.variables))
