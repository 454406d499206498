"""The covariates' names and kinds, and the way between users' columns and points."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timezone
from functools import cached_property
from itertools import product
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import (
    Columns,
    DType,
    Level,
    Table,
    as_frame,
    is_lazy,
    kind_of,
    label_key,
    read_covariates,
)
from ckt_dask.rows.tables import Points

MAX_COVARIATES = 20
MAX_LEVELS = 1000
# The most combinations of labels that a model lists, those without rows included.
_MOST_COMBINATIONS = 20_000


@dataclass(frozen=True)
class Covariate:
    """`kind` is "number", "date" (held as days since 1970) or "category". A period of 0 is none.

    A cycle that counts `from_one`, like months, holds its last value as 0. One whose values
    were negative has its `start` below 0. Either is held between 0 and its period.
    """

    name: str
    kind: str
    period: float = 0.0
    timezone: str | None = None
    from_one: bool = False
    start: float = 0.0

    def shown(self, values: Array) -> Array:
        return np.where(values == 0, self.period, values) if self.from_one else values


@dataclass(frozen=True)
class Covariates:
    """`levels` lists combinations of the categories' labels; with no category it is `((),)`.

    `adjusted` are the other columns of Z, which tau is only adjusted for, by their position in it.
    """

    columns: tuple[Covariate, ...]
    named: bool
    levels: tuple[Level, ...] = ((),)
    adjusted: tuple[tuple[int, Covariate], ...] = ()

    @classmethod
    def describe(
        cls, frame: pd.DataFrame, named: bool, cyclic: object, adjust_for: Any = ()
    ) -> "Covariates":
        """From the types of a frame, which may be empty. The levels are added later."""
        width = frame.shape[1]
        adjust_for = adjust_for if pd.api.types.is_list_like(adjust_for) else [adjust_for]
        if not (width or named) or max(width - len(adjust_for), len(adjust_for)) > MAX_COVARIATES:
            raise InputError(
                f"Z has {width} feature(s) (shape={frame.shape}) while a minimum of 1 is "
                f"required and {MAX_COVARIATES} is the most, besides as many to adjust for. Pass "
                "one column per covariate."
            )
        plain = ["z"] if width == 1 else [f"z{j + 1}" for j in range(width)]
        names = [str(name) for name in frame.columns] if named else plain
        if len(set(names)) < width:
            raise InputError(f"Z names a column twice: {names}. Pass each covariate once.")
        periods = _periods(cyclic, names)
        columns = []
        for name, period, dtype in zip(names, periods, frame.dtypes, strict=True):
            kind = kind_of(dtype)
            if period and kind == "category":
                raise InputError(
                    f"The covariate {name!r} is categorical, so it cannot be cyclic. "
                    "Convert it to numbers, or leave it out of cyclic."
                )
            columns.append(Covariate(name, kind, period, _zone_name(dtype)))
        others = sorted({_position("adjust_for", column, names) for column in adjust_for})
        given = tuple(column for j, column in enumerate(columns) if j not in others)
        return cls(given, named, adjusted=tuple((j, columns[j]) for j in others))

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to vary with, and nothing to adjust for."""
        return not (self.columns or self.adjusted)

    @property
    def positions(self) -> list[int]:
        """Where the covariates are among the columns of Z."""
        width, others = len(self.columns) + len(self.adjusted), dict(self.adjusted)
        return [j for j in range(width) if j not in others]

    def whole(self) -> "Covariates":
        """All the columns of Z as covariates, with no levels."""
        by_position = dict(zip(self.positions, self.columns, strict=True)) | dict(self.adjusted)
        return Covariates(tuple(by_position[j] for j in sorted(by_position)), self.named)

    @property
    def numeric(self) -> list[Covariate]:
        return [column for column in self.columns if column.kind != "category"]

    @property
    def categorical(self) -> list[Covariate]:
        return [column for column in self.columns if column.kind == "category"]

    @property
    def periods(self) -> Array:
        """One per column of a point's z."""
        return np.array([column.period for column in self.numeric] or [0.0])

    def per_axis(self, name: str, value: ArrayLike) -> Array:
        """One width per column of z, from one number or one per numeric covariate."""
        array = np.atleast_1d(np.asarray(value, float))
        if len(array) == len(self.columns) > 1:
            array = array[[column.kind != "category" for column in self.columns]]
        if len(array) not in (1, len(self.numeric)):
            raise InputError(
                f"{name} has {len(array)} values, but there are {len(self.numeric)} numeric "
                "covariates. Pass one number, or one for each."
            )
        return np.resize(array, len(self.periods)) if len(array) else np.ones(1)

    def level_codes(self) -> Array:
        """For each level, the number of its label in each categorical covariate."""
        return self._level_codes.copy()

    @cached_property
    def _level_codes(self) -> Array:
        keys = ([*map(label_key, labels)] for labels in zip(*self.levels, strict=True))
        columns = [pd.factorize(pd.Series(labels))[0] for labels in keys]
        return np.array(columns, np.int64).reshape(-1, len(self.levels)).T

    def with_levels(self, observed: Sequence[Level], frame: pd.DataFrame) -> "Covariates":
        """Keep the order of a pandas categorical, and otherwise sort numbers before text."""
        distinct = {level_key(labels): labels for labels in observed}
        if len(distinct) > MAX_LEVELS:
            names = ", ".join(repr(column.name) for column in self.categorical)
            raise InputError(
                f"The categories of {names} form over {MAX_LEVELS} levels, the limit. Merge "
                "levels, convert numbers stored as text, or pass an identifier as groups."
            )
        if len(distinct) < 2:
            return replace(self, levels=tuple(distinct.values()) or self.levels)
        declared = [
            {label_key(label): i for i, label in enumerate(getattr(dtype, "categories", ()))}
            for dtype, column in zip(frame.dtypes, self.columns, strict=True)
            if column.kind == "category"
        ]

        def rank(keys: tuple[str, ...]) -> list[tuple[int, float, str]]:
            pairs = zip(declared, keys, strict=True)
            return [(order.get(key, len(order)), _as_number(key), key) for order, key in pairs]

        ordered = tuple(distinct[keys] for keys in sorted(distinct, key=rank))
        return replace(self, levels=ordered)

    def completed(self) -> "Covariates":
        """With the combinations of labels that never occur, after those that do."""
        labels = [{label_key(v): v for v in own} for own in zip(*self.levels, strict=True)]
        if prod(map(len, labels)) > _MOST_COMBINATIONS:
            return self
        seen = {level_key(level) for level in self.levels}
        unseen = (keys for keys in product(*labels) if keys not in seen)
        added = (tuple(own[key] for own, key in zip(labels, keys, strict=True)) for keys in unseen)
        return replace(self, levels=(*self.levels, *added))

    def subset(self, names: Collection[str]) -> tuple["Covariates", "Projection"]:
        """Some of the covariates, and the way from points of all to points of those."""
        axes = tuple(j for j, column in enumerate(self.numeric) if column.name in names)
        kept = [j for j, column in enumerate(self.categorical) if column.name in names]
        own = [tuple(labels[j] for j in kept) for labels in self.levels]
        distinct = {level_key(labels): labels for labels in own}
        numbers = {key: number for number, key in enumerate(distinct)}
        level = np.array([numbers[level_key(labels)] for labels in own])
        columns = tuple(column for column in self.columns if column.name in names)
        return Covariates(columns, self.named, tuple(distinct.values())), Projection(axes, level)

    def read(self, data: Table) -> Columns:
        return read_covariates(as_frame(data), [(c.name, c.kind) for c in self.columns])

    def axes(self, read: Columns) -> Array:
        return wrap(read.values if self.numeric else np.zeros((len(read), 1)), self.periods)

    def points(self, read: Columns) -> Points:
        """Points for converted columns. A missing value gives level -1 or a NaN in z."""
        z = self.axes(read)
        if read.codes is None:
            return Points(np.zeros(len(z), np.int64), z)
        index = {level_key(labels): i for i, labels in enumerate(self.levels)}
        lookup = [-1 if None in own else index.get(level_key(own)) for own in read.labels]
        if None in lookup:
            raise InputError(
                f"The level {_shown(read.labels[lookup.index(None)])} was not in the data that "
                f"the model was fitted on. Use one of {', '.join(map(_shown, self.levels[:12]))}"
                f"{', ...' if self.levels[12:] else '.'}"
            )
        return Points(np.array(lookup, np.int64)[read.codes], z)

    def select(self, data: Table) -> Table:
        """These covariates out of new data: by name if both sides have names, else by position."""
        names = [column.name for column in self.columns]
        if self.named and is_frame(data) and is_named(data):
            if missing := [name for name in names if name not in data.columns]:
                raise InputError(
                    f"Z lacks the column {missing[0]!r}; it has {list(data.columns)}. Pass the "
                    f"covariates that the model was fitted on: {names}."
                )
            return data[names]
        data = data if is_lazy(data) else as_frame(data)
        if self.adjusted and n_columns(data) == len(names) + len(self.adjusted):
            return columns_at(data, self.positions)
        if (width := n_columns(data)) != len(names):
            raise InputError(
                f"Z has {width} features, but the model is expecting {len(names)} features as "
                f"input. Reshape your data to one column for each of {names}."
            )
        return data

    def encode(self, data: Table) -> Points:
        return self.points(self.read(self.select(data)))

    def decode(self, points: Points) -> pd.DataFrame:
        """The users' columns for points, with dates as dates and levels as their labels."""
        out: dict[str, Table] = {}
        for axis, column in enumerate(self.numeric):
            values: Table = column.shown(points.z[:, axis])
            if column.kind == "date":
                values = pd.to_datetime(np.round(values * 86_400_000), unit="ms")
                if column.timezone:
                    values = values.tz_localize("UTC").tz_convert(column.timezone)
            out[column.name] = values
        for j, column in enumerate(self.categorical):
            out[column.name] = pd.Series([labels[j] for labels in self.levels]).array[points.level]
        columns = {column.name: out[column.name] for column in self.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(points)))


@dataclass(frozen=True)
class Projection:
    """Keeps some `axes` of a point, and turns each level into `level[...]`."""

    axes: tuple[int, ...]
    level: Array

    def __call__(self, points: Points) -> Points:
        z = points.z[:, list(self.axes)] if self.axes else np.zeros((len(points), 1))
        return Points(self.level[points.level], np.ascontiguousarray(z))


def level_key(labels: Level) -> tuple[str, ...]:
    return tuple(map(label_key, labels))


def columns_at(data: Table, positions: list[int]) -> Table:
    """Some columns of a frame or an array, lazy or not."""
    if data.ndim == 1:
        data = data.to_frame() if hasattr(data, "to_frame") else data[:, None]
    return data.iloc[:, positions] if hasattr(data, "iloc") else data[:, positions]


def wrap(z: Array, periods: Array) -> Array:
    """Bring the cyclic columns into [0, period)."""
    z = z.copy() if periods.any() else z
    for axis in np.flatnonzero(periods):
        # Twice, because a tiny negative value rounds up to the period itself.
        z[:, axis] = z[:, axis] % periods[axis] % periods[axis]
    return z


def is_frame(data: Table) -> bool:
    # Dask's series have `columns` too, and polars' frames have no `ndim`.
    return hasattr(data, "columns") and getattr(data, "ndim", 2) == 2


def n_columns(data: Table) -> int:
    """The width of a frame or array, lazy or not; -1 for more than two dimensions."""
    if is_frame(data):
        return len(data.columns)
    return data.shape[1] if data.ndim == 2 else 1 if data.ndim == 1 else -1


def is_named(data: Table) -> bool:
    if is_frame(data):
        return all(isinstance(name, str) for name in data.columns)
    return hasattr(data, "to_frame") and isinstance(getattr(data, "name", None), str)


def _periods(cyclic: object, names: list[str]) -> list[float]:
    if cyclic is not None and not isinstance(cyclic, Mapping):
        raise InputError(
            f"cyclic={cyclic!r} is not a mapping. Give each cyclic covariate's name or position "
            "and its period, such as {'day_of_year': 365.25}."
        )
    periods = [0.0] * len(names)
    for column, period in (cyclic or {}).items():
        position = _position("cyclic", column, names)
        if not isinstance(period, Real) or not 0 < float(period) < np.inf:
            raise InputError(f"The period of {column!r} is {period!r}. Give a positive number.")
        periods[position] = float(period)
    return periods


def _position(parameter: str, column: str | int, names: Sequence[str]) -> int:
    if column not in names and not (isinstance(column, Integral) and column in range(len(names))):
        raise InputError(
            f"{parameter} names {column!r}, which is not a covariate. Use one of {names}, or a "
            f"position from 0 to {len(names) - 1}."
        )
    return names.index(column) if column in names else int(column)


def _zone_name(dtype: DType) -> str | None:
    """A name by which pandas finds the column's time zone again; UTC if it has no such name."""
    zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
    if zone is None or isinstance(zone, str):
        return zone
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _as_number(text: str) -> float:
    try:
        return float(np.nan_to_num(float(text), nan=np.inf))
    except ValueError:
        return np.inf


def _shown(labels: Level) -> str:
    return repr(labels[0] if len(labels) == 1 else labels)
