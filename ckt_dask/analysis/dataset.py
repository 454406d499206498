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


@dataclass(frozen=True)
class Sample:
    """A pandas or Dask frame and its columns' roles. Weights and groups may be names or arrays."""

    frame: Any
    between: list[str]
    given: list[str]
    sample_weight: Any = None
    groups: Any = None

    @property
    def types(self) -> pd.DataFrame:
        """The covariates' columns, with no rows."""
        return getattr(self.frame, "_meta", self.frame)[self.given].iloc[:0]

    def arguments(self) -> tuple[Any, ...]:
        """Z, y, sample_weight and groups, as `fit` and `score` take them."""
        extras = (self.sample_weight, self.groups)
        columns = [self.frame[extra] if isinstance(extra, str) else extra for extra in extras]
        return self.frame[self.given], self.frame[self.between], *columns


def read_sample(
    data: Any,
    between: Sequence[Hashable],
    given: Hashable | Sequence[Hashable],
    sample_weight: Any = None,
    groups: Any = None,
    categorical: Hashable | Sequence[Hashable] = (),
    options: ReadOptions | None = None,
) -> Sample:
    """Check the names, then read only those columns. A large file stays lazy."""
    pair, covariates, categories = (_names(x, data) for x in (between, given, categorical))
    _check_roles(pair, covariates, categories)
    sample_weight, groups = (_name_or_values(x, data) for x in (sample_weight, groups))
    weights, ids = ([x] if isinstance(x, str) else [] for x in (sample_weight, groups))
    measured = [*pair, *covariates, *weights]
    needed = list(dict.fromkeys(measured + ids))
    if _is_source(data):
        frame = read_table(
            data,
            needed,
            numeric=pair + weights,
            categorical=categories,
            labels=[name for name in ids if name not in measured],
            options=options,
        )
        if dask.is_dask_collection(frame):
            frame = frame_of(frame.to_delayed(), frame._meta)
    elif options is not None:
        raise InputError("read_options is for files, but data is a frame. Leave it out.")
    else:
        frame = _from_frame(data, needed, measured, covariates, categories)
    return Sample(frame, pair, covariates, sample_weight, groups)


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


def _check_roles(pair: list[str], covariates: list[str], categories: list[str]) -> None:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"between is {pair}. Name two different columns.")
    if not covariates:
        raise InputError("given is empty. Name at least one covariate.")
    for name in covariates:
        if name in pair:
            raise InputError(
                f"{name!r} is both a variable and a covariate, and cannot vary while it is held "
                "fixed. Leave it out of given."
            )
        if covariates.count(name) > 1:
            raise InputError(f"given names {name!r} twice. Name each covariate once.")
    if strays := [name for name in categories if name not in covariates]:
        raise InputError(
            f"categorical names {strays[0]!r}, which is not a covariate. Use one of {covariates}."
        )


def _is_source(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)
