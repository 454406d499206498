"""A fitted curve and its intervals as a labelled table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import dask
import numpy as np
import pandas as pd

from ckt_dask.checks import check_level
from ckt_dask.errors import InputError
from ckt_dask.execution.partitions import is_dask_array, map_with_model
from ckt_dask.files.lazy import frame_of
from ckt_dask.files.names import with_columns
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.columns import Table, as_frame, narrowed
from ckt_dask.rows.compact_dates import compact_dates_as_days
from ckt_dask.rows.covariates import Covariate, Covariates, is_named
from ckt_dask.rows.tables import Points

COLUMNS = ("tau", "lower", "upper", "extrapolated")
# What a user passes as `at`: a table of the covariates, a dict of their values, or bare values.
Places: TypeAlias = Table


@dataclass(frozen=True)
class Tabulator:
    """Evaluates a fit. The interval's ends are NaN with no `level`, or if the fit has no band."""

    fitted: Fitted
    level: float | None
    simultaneous: bool = False

    def __post_init__(self) -> None:
        if self.level is not None:
            check_level(self.level)

    def at(self, points: Points) -> pd.DataFrame:
        """The COLUMNS at these points, on the measure's own scale."""
        values = self.fitted.evaluate(points, self.level, self.simultaneous)
        values = self.fitted.measure.shown(values)
        outside = self.fitted.extrapolated(points) & ~np.isnan(values[0])
        return pd.DataFrame(dict(zip(COLUMNS, [*values, outside], strict=True)))

    def named(self, points: Points) -> pd.DataFrame:
        """The same, with the first column under the name of the measure."""
        return self.at(points).rename(columns={"tau": self.fitted.measure.column})

    def extend(self, frame: Table) -> Table:
        """The frame with the `named` columns added, lazily if it is a Dask frame."""
        if dask.is_dask_collection(frame):
            parts = map_with_model(Tabulator.extend, self, frame.to_delayed())
            return frame_of(parts, self.extend(frame._meta))
        return beside(frame, self.named(self.fitted.covariates.encode(frame)))


def beside(frame: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Join by position. A column of `frame` that has a result's name gets an underscore."""
    taken = {*frame.columns, *results.columns}
    renamed = {}
    for name in results.columns.intersection(frame.columns):
        renamed[name] = name
        while renamed[name] in taken:
            renamed[name] += "_"
        taken.add(renamed[name])
    added = {name: column.to_numpy() for name, column in results.items()}
    return with_columns(frame.rename(columns=renamed), added)


def places(fitted: Fitted, at: Places) -> Table:
    """`at` as a frame of the covariates. Values of the only numeric one apply to each level."""
    covariates = fitted.covariates
    if isinstance(at, Mapping):
        at = {name: narrowed(values) for name, values in at.items()}
        at = pd.DataFrame(at if any(map(np.ndim, at.values())) else [at])
    names = [column.name for column in covariates.columns]
    if is_dask_array(at):
        at = at.to_dask_dataframe()
    if dask.is_dask_collection(at):
        chosen = covariates.select(at.to_frame() if at.ndim == 1 else at)
        return chosen.rename(columns=dict(zip(chosen.columns, names, strict=True)))
    if np.ndim(at := narrowed(at)) == 2:
        frame = as_frame(at, "at")
        by_name = is_named(frame) and set(names) <= set(frame.columns)
        return frame[names] if by_name else covariates.select(frame).set_axis(names, axis=1)
    values = values_frame(covariates, at)
    if len(names) == 1:
        return values
    levels = pd.DataFrame(covariates.levels, columns=[c.name for c in covariates.categorical])
    return levels[fitted.domain.support.rows > 0].merge(values, how="cross")[names]


def values_frame(covariates: Covariates, values: Table) -> pd.DataFrame:
    """Bare values as a typed column of the one covariate that they can belong to."""
    candidates = covariates.numeric or covariates.categorical
    if not candidates:
        raise InputError("With no given covariate, tau is one number. Leave out at (--at).")
    if len(candidates) > 1:
        names = [column.name for column in covariates.columns]
        raise InputError(
            f"A list of values does not say where to evaluate a curve of {names}. Give a table "
            "with a column for each: a DataFrame as at, or --at-file."
        )
    (column,) = candidates
    return typed(as_frame(values, "at").iloc[:, 0], column).to_frame(column.name)


def typed(values: pd.Series, column: Covariate) -> pd.Series:
    try:
        if column.kind == "number" and values.dtype.kind in "OU":
            return pd.to_numeric(values)
        if column.kind == "date" and not isinstance(values.dtype, pd.PeriodDtype):
            dates = pd.to_datetime(_spelled_out(values), format="ISO8601")
            return dates if dates.dt.tz else dates.dt.tz_localize(column.timezone)
    except (TypeError, ValueError):
        example = "dates such as 2020-03-31" if column.kind == "date" else "numbers such as 0.5"
        raise InputError(
            f"{values.tolist()[:10]} are not all values of {column.name!r}. Give {example}."
        ) from None
    return values


def _spelled_out(dates: pd.Series) -> pd.Series:
    """Dates as text, with compact ones such as 202004 in full."""
    text = dates.astype(str)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    days = compact_dates_as_days(numbers)
    full = pd.to_datetime(np.where(days != numbers, np.round(days * 86_400), np.nan), unit="s")
    return text.where(full.isna(), full.astype(str))
