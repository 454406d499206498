"""Between users' values and a copula's ranks."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import Roles
from ckt_dask.analysis.table import typed
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.errors import InputError
from ckt_dask.execution.partitions import map_with_model
from ckt_dask.files.lazy import frame_of
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.rows.columns import read_variables
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points, Rows


def to_ranks(copula: FittedCopula, data: Any, as_is: Sequence[str]) -> Any:
    covariates = copula.matrix.mean.covariates.whole()
    names, labels = ([c.name for c in own] for own in (covariates.columns, covariates.categorical))
    roles = Roles(copula.matrix.variables, names, (), labels, many=True, as_is=as_is, later=True)
    frame = roles.read(data).frame
    if dask.is_dask_collection(frame):
        parts = map_with_model(_ranks, copula, frame.to_delayed())
        return frame_of(parts, _ranks(copula, frame._meta))
    return _ranks(copula, frame)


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
    return rows_at(copula.nuisance, points, frame)[0]


def to_values(copula: FittedCopula, ranks: Array, place: Array, rows: Rows) -> Array:
    """Each row of ranks belongs to one `place` among the rows."""
    out = np.empty(ranks.shape)
    for at in np.unique(place):
        own, row = place == at, rows.take(slice(at, at + 1))
        for j, margin in enumerate(copula.margins):
            out[own, j] = margin.values(row, ranks[None, own, j])[0]
    return out


def _ranks(copula: FittedCopula, frame: pd.DataFrame) -> pd.DataFrame:
    names = list(copula.matrix.variables)
    rows, complete = rows_at(copula.nuisance, points_in(copula.matrix, frame), frame)
    rows, y = rows.take(complete), read_variables(frame[names]).values[complete]
    out = np.full((len(frame), len(names)), np.nan)
    for j, margin in enumerate(copula.margins):
        out[complete, j] = margin.ranks(rows, y[:, j])
    return pd.DataFrame(out, frame.index, names)


def points_in(matrix: FittedMatrix, frame: pd.DataFrame) -> Points:
    covariates = matrix.mean.covariates
    return covariates.points(covariates.read(frame[[c.name for c in covariates.columns]]))


def rows_at(
    adjusted: Sequence[Covariates], points: Points, frame: pd.DataFrame
) -> tuple[Rows, Array]:
    """The points with the frame's columns to adjust for, and which have no value missing."""
    columns = []
    for own in adjusted:
        read = own.points(own.read(frame[[own.columns[0].name]]))
        codes = np.where(read.level < 0, np.nan, read.level)
        columns.append(codes if own.categorical else read.z[:, 0])
    nuisance = np.column_stack(columns) if columns else None
    complete = (points.level >= 0) & ~np.isnan(np.column_stack([points.z, *columns])).any(axis=1)
    position = np.arange(len(points))
    return Rows(points.z, points.z[:, :0], position, points.level, nuisance=nuisance), complete
