"""Users' later rows, read and checked for a forecast or an update."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import is_source
from ckt_dask.analysis.matrix.times import UNNAMED, Follower, check_later, times_of
from ckt_dask.analysis.search.record import Json
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name, select_columns
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.screening.new_rows import screened_series
from ckt_dask.files.sources import Source
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.matrices import to_student
from ckt_dask.risk.memory import Memory, Series
from ckt_dask.risk.volatility.model import Scales, Volatility
from ckt_dask.rows import columns
from ckt_dask.rows.columns import Table
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points, Rows


@dataclass(frozen=True)
class Later:
    """The columns that were asked for, under their plain names, and what follows from them.

    The `rows` have the live variables' values, or NaN where those were not given. `scales` has
    each one's volatility, which some may be only `warming_up`. `volatility` is the fit's once it
    has seen them.
    """

    frame: pd.DataFrame
    rows: Rows
    series: Series
    scales: Scales
    warming_up: Array
    volatility: Volatility | None


@dataclass(frozen=True)
class LaterReader:
    """For a matrix, or for a copula, whose margins always need the `adjusted` columns."""

    matrix: FittedMatrix
    forecaster: Forecaster | None
    labels: Json
    adjusted: Sequence[Covariates] | None = None
    volatility: Volatility | None = None

    @property
    def follower(self) -> Follower | None:
        return self.volatility or self._memory

    def read(self, data: Table, whole: bool = False, for_update: bool = False) -> Later:
        """Only the covariates are needed, unless the `whole` rows are asked for."""
        only_later = for_update or bool(self._memory and self._memory.asked)
        frame = self._frame(data, whole or only_later)
        rows = self.rows_of(frame, whole, only_later)
        assert rows.time is not None
        scales, volatility = Scales.usual(*rows.y.shape), self.volatility
        warming_up = np.zeros(len(rows), bool)
        if volatility is not None:
            warming_up = volatility.warming_up(rows.time)
            scales, progress = volatility.along(rows)
            volatility = volatility.after(progress)
        scores = np.full(rows.y.shape, np.nan)
        complete = rows.complete & ~np.isnan(rows.y).all(axis=1)
        if self._memory is not None and complete.any():
            usual = replace(rows, y=scales.removed(rows.y)).take(complete)
            scores[complete] = to_student(self._memory.standardiser(usual))
        series = Series(rows.levels, rows.z, scores, rows.time, rows.weights)
        return Later(frame, rows, series, scales, warming_up, volatility)

    def updated(self, data: Table) -> tuple[Forecaster | None, Volatility | None]:
        if self.forecaster is None and not self.matrix.strict:
            required_forecaster(None, "updates")
        if self.follower is None:
            raise InputError(
                "This fit has no memory, so later rows could not change it. Fit it with time and "
                "memory='auto', or refit it on all the rows."
            )
        later = self.read(data, for_update=True)
        if self.forecaster is None or self._memory is None:
            return self.forecaster, later.volatility
        return self.forecaster.updated(self.matrix, later.series), later.volatility

    def read_files(self, source: Source, whole: bool, options: ReadOptions | None = None) -> Table:
        """The needed columns, and the others that `read` would use unless the files lack one."""
        needed, categories = self._needed(whole), self._categories
        how = {"options": options, "as_is": self.labels.get("as_is", ())}
        names = list(dict.fromkeys(needed + self._optional))
        numeric = [name for name in names if name not in categories]
        try:
            labels = [name for name in categories if name in names]
            return read_table(source, names, numeric=numeric, categorical=labels, **how)
        except InputError as error:
            if "has no column" not in str(error):
                raise
        labels = [name for name in categories if name in needed]
        return read_table(source, needed, keep_others=True, categorical=labels, **how)

    def rows_of(self, frame: pd.DataFrame, whole: bool = True, only_later: bool = False) -> Rows:
        """With the variables, their times and their weights, as far as the frame has them."""
        has_values = self._variables[0] in frame.columns
        adjusted = self.adjusted
        if adjusted is None:
            adjusted = self._memory.nuisance if self._memory and has_values else ()
        rows = rows_at(adjusted, points_in(self.matrix, frame), frame)
        y = np.full((len(frame), len(self._variables)), np.nan)
        if has_values:
            y = columns.read_variables(frame[self._variables]).values
        if self.follower is None:
            return replace(rows, y=y, time=rows.position)

        required = only_later or (whole and self.volatility is not None)
        time = times_of(frame, self.labels.get("time"), self.follower, required)
        if time is None:
            # Places are for the next time. Rows with values may be ones that the memory has seen.
            time = np.full(len(frame), -np.inf if has_values else np.inf)
        if only_later:
            check_later(time, self.follower)
        weight = np.ones(len(frame))
        for name in {self.labels.get("weights"), self.labels.get("counts")} & set(frame.columns):
            weight *= np.nan_to_num(columns.read_weights(frame[name]).values[:, 0])
        return replace(rows, y=y, time=time, weight=weight)

    def columns_of(self, data: Table, whole: bool) -> list[str]:
        """Those that a frame needs, and the optional ones that it has."""
        have = data.collect_schema().names() if hasattr(data, "collect_schema") else None
        have = have or getattr(data, "column_names", getattr(data, "columns", ()))
        present = [name for name in self._optional if name in map(column_name, have)]
        # One variable without the others is a slip.
        needed = self._needed(whole or not set(self._variables).isdisjoint(present))
        return list(dict.fromkeys(needed + present))

    def _frame(self, data: Table, whole: bool) -> pd.DataFrame:
        if isinstance(data, pd.Series):
            data = pd.DataFrame([data.to_dict()], [data.name])
        if isinstance(data, dict):
            data = pd.DataFrame(data if any(map(np.ndim, data.values())) else [data])
        if is_source(data):
            data = self.read_files(data, whole)
        names = self.columns_of(data, whole)
        measured = set(self._needed(whole=True)).difference(self._categories)
        numeric = [name for name in names if name in measured]
        (frame,) = dask.compute(select_columns(data, names))
        frame = screened_series(frame, numeric, self.labels.get("as_is", ()))
        return frame.set_axis(data.index) if isinstance(data, pd.DataFrame) else frame

    def _needed(self, whole: bool) -> list[str]:
        covariates = self.matrix.mean.covariates
        described = covariates.whole() if whole or self.adjusted is not None else covariates
        return self._variables * whole + [column.name for column in described.columns]

    @property
    def _optional(self) -> list[str]:
        each = (self.labels.get(role) for role in ("time", "weights", "counts"))
        of_rows = [name for name in each if name and name != UNNAMED]
        return of_rows if self.follower is None else self._needed(whole=True) + of_rows

    @property
    def _categories(self) -> list[str]:
        return [column.name for column in self.matrix.mean.covariates.whole().categorical]

    @property
    def _variables(self) -> list[str]:
        names = self.matrix.variables
        return [names[j] for j in self.forecaster.live] if self.forecaster else list(names)

    @property
    def _memory(self) -> Memory | None:
        return self.forecaster.memory if self.forecaster else None


def required_forecaster(forecaster: Forecaster | None, what: str) -> Forecaster:
    if forecaster is None:
        raise InputError(
            f"This fit was saved by an earlier release, which kept nothing for {what}. Refit it."
        )
    return forecaster


def points_in(matrix: FittedMatrix, frame: pd.DataFrame) -> Points:
    covariates = matrix.mean.covariates
    return covariates.points(covariates.read(frame[[c.name for c in covariates.columns]]))


def rows_at(adjusted: Sequence[Covariates], points: Points, frame: pd.DataFrame) -> Rows:
    """The points with the frame's columns to adjust for."""
    each: list[Array] = []
    for own in adjusted:
        read = own.points(own.read(frame[[own.columns[0].name]]))
        codes = np.where(read.level < 0, np.nan, read.level)
        each.append(codes if own.categorical else read.z[:, 0])
    nuisance = np.column_stack(each) if each else None
    return Rows(points.z, points.z[:, :0], np.arange(len(points)), points.level, nuisance=nuisance)
