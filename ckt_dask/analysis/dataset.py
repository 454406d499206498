"""Pick the columns of one analysis out of files or a data frame."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name, select_columns, with_warnings
from ckt_dask.files.lazy import without_string_conversion
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.remote.address import Address, StorageOptions
from ckt_dask.files.sources import places_of

MAX_VARIABLES = 600
_MOST_GROUP_COLUMNS = 8


@dataclass(frozen=True)
class Dataset:
    """A pandas or Dask frame and its columns' roles.

    Weights and time are a name or one value per row. Groups may also be a tuple of names.
    """

    frame: Any
    between: list[str]
    given: list[str]
    sample_weight: Any = None
    groups: Any = None
    time: Any = None
    adjust_for: tuple[str, ...] = ()

    @property
    def types(self) -> pd.DataFrame:
        """The columns of Z, with no rows."""
        return getattr(self.frame, "_meta", self.frame)[[*self.given, *self.adjust_for]].iloc[:0]

    def arguments(self) -> tuple[Any, ...]:
        """Z, y, sample_weight, groups and time, as `fit` and `score` take them."""
        extras = (self.column(role) for role in (self.sample_weight, self.groups, self.time))
        return self.frame[[*self.given, *self.adjust_for]], self.frame[self.between], *extras

    def column(self, role: Any) -> Any:
        if isinstance(role, ColumnNames):
            return self.frame[list(role)]
        return self.frame[role] if isinstance(role, str) else role


class ColumnNames(tuple[str, ...]):
    """Several columns' names, as opposed to a label for each row."""


def read_dataset(
    data: Any,
    between: Sequence[Hashable],
    given: Hashable | Sequence[Hashable],
    sample_weight: Any = None,
    groups: Any = None,
    categorical: Hashable | Sequence[Hashable] = (),
    options: ReadOptions | None = None,
    time: Any = None,
    adjust_for: Hashable | Sequence[Hashable] = (),
    many: bool = False,
) -> Dataset:
    """Check the names, then read only those columns. A large file stays lazy.

    With `many`, there may be more than two variables.
    """
    pair, covariates, categories = (_names(x, data) for x in (between, given, categorical))
    others = _names(adjust_for, data)
    (_check_many if many else _check_two)(pair)
    _check_roles(pair, covariates, others, categories)
    sample_weight, groups, time = (_name_or_values(x, data) for x in (sample_weight, groups, time))
    groups = _group_names(groups, data)
    weights, times, ids = ([x] if isinstance(x, str) else [] for x in (sample_weight, time, groups))
    ids = list(groups) if isinstance(groups, ColumnNames) else ids
    measured = [*pair, *covariates, *others, *weights, *times]
    needed = list(dict.fromkeys(measured + ids))
    if _is_source(data):
        frame = read_table(
            data,
            needed,
            numeric=pair + weights + [name for name in times if name not in categories],
            categorical=categories,
            labels=[name for name in ids if name not in measured],
            options=options,
        )
        if dask.is_dask_collection(frame):
            frame = frame_of(frame.to_delayed(), frame._meta)
    elif options is not None:
        raise InputError("read_options is for files, but data is a frame. Leave it out.")
    else:
        frame = _from_frame(data, needed, measured, covariates + others, categories)
    return Dataset(frame, pair, covariates, sample_weight, groups, time, tuple(others))


def located(data: Any, storage_options: StorageOptions) -> Any:
    """A frame as it is, and files with their storage options."""
    if _is_source(data):
        return places_of(data, storage_options)
    if storage_options is not None:
        raise InputError("storage_options is for URLs, but data is a frame. Leave it out.")
    return data


def keeping_units(
    options: ReadOptions | None, data: Any, bandwidth: Any, cyclic: Any
) -> ReadOptions | None:
    """Leave compact dates as numbers if a bandwidth or a period is given in their units.

    A period of 100 or 10,000 makes a year of 202004 or 20200413, and nothing of days.
    """
    periods = cyclic.values() if isinstance(cyclic, Mapping) else ()
    stated = not isinstance(bandwidth, str | None) or any(p in (100, 10_000) for p in periods)
    if not stated or not _is_source(data) or (options and options.compact_dates):
        return options
    return replace(options or ReadOptions(), compact_dates="warn")


def _from_frame(
    data: Any, needed: list[str], measured: list[str], covariates: list[str], categories: list[str]
) -> Any:
    frame = select_columns(data, needed)
    frame = frame.astype(dict.fromkeys(categories, "category")) if categories else frame
    checked = partial(with_warnings, measured=measured, covariates=covariates)
    if not dask.is_dask_collection(frame):
        return checked(frame)
    return frame_of([dask.delayed(checked)(part) for part in frame.to_delayed()], frame._meta)


def frame_of(partitions: Sequence[Any], meta: pd.DataFrame) -> Any:
    """A Dask frame whose columns share these tasks: Dask would read the input once for each."""
    import dask.dataframe as dd

    return without_string_conversion(dd.from_delayed(partitions, meta=meta, verify_meta=False))


def _names(names: Any, data: Any) -> list[str]:
    several = pd.api.types.is_list_like(names) and not _is_key(names, data)
    return [column_name(name) for name in (names if several else [names])]


def _name_or_values(column: Any, data: Any) -> Any:
    return column_name(column) if isinstance(column, int) or _is_key(column, data) else column


def _is_key(name: Any, data: Any) -> bool:
    """Whether a tuple names one column of a MultiIndex, and not several columns."""
    if not isinstance(name, tuple) or not hasattr(data, "iloc"):
        return False
    return any(isinstance(label, tuple) and label == name for label in getattr(data, "columns", ()))


def _group_names(groups: Any, data: Any) -> Any:
    """A short list of different words names columns; a long one has a label for each row."""
    if not (
        isinstance(groups, list | tuple) and groups and all(isinstance(g, str) for g in groups)
    ):
        return groups
    n_rows = len(data) if isinstance(data, pd.DataFrame) else None
    if len(set(groups)) < len(groups) or len(groups) > _MOST_GROUP_COLUMNS or len(groups) == n_rows:
        return groups
    return groups[0] if len(groups) == 1 else ColumnNames(groups)


def _check_two(pair: list[str]) -> None:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"between is {pair}. Name two different columns.")


def _check_many(names: list[str]) -> None:
    if not 2 <= len(names) <= MAX_VARIABLES:
        raise InputError(
            f"variables names {len(names):,} column(s). Name from 2 to {MAX_VARIABLES} of them."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"variables names {twice[0]!r} twice. Name each column once.")


def _check_roles(
    pair: list[str], given: list[str], others: list[str], categories: list[str]
) -> None:
    if not (covariates := given + others):
        raise InputError(
            "given is empty. Name at least one covariate (--given), or a column to adjust for "
            "(--adjust-for)."
        )
    for name in covariates:
        role = "given" if name in given else "adjust_for"
        if name in pair:
            raise InputError(
                f"{name!r} is both a variable and a covariate, and cannot vary while it is held "
                f"fixed. Leave it out of {role}."
            )
        if name in given and name in others:
            raise InputError(
                f"{name!r} is in both given and adjust_for. Tau is adjusted for what it is given, "
                "so name it once: in given if tau may vary with it."
            )
        if covariates.count(name) > 1:
            raise InputError(f"{role} names {name!r} twice. Name each covariate once.")
    if strays := [name for name in categories if name not in covariates]:
        raise InputError(
            f"categorical names {strays[0]!r}, which is not a covariate. Use one of {covariates}."
        )


def _is_source(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(path, str | os.PathLike | Address) for path in paths)
