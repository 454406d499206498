"""Pick the columns of one analysis out of files or a data frame."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.names import find_column
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table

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
) -> Dataset:
    """Check the names, then read only those columns. A large file stays lazy."""
    pair, covariates, categories = _names(between), _names(given), _names(categorical)
    others = _names(adjust_for)
    _check_roles(pair, covariates, others, categories)
    sample_weight, groups, time = (
        str(x) if isinstance(x, int) else x
        for x in (sample_weight, _group_names(groups, data), time)
    )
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
    elif options is not None:
        raise InputError("read_options is for files, but data is a frame. Leave it out.")
    else:
        frame = _select(data, needed)
        frame = frame.astype(dict.fromkeys(categories, "category")) if categories else frame
    if dask.is_dask_collection(frame):
        frame = frame_of(frame.to_delayed(), frame._meta)
    return Dataset(frame, pair, covariates, sample_weight, groups, time, tuple(others))


def frame_of(partitions: Sequence[Any], meta: pd.DataFrame) -> Any:
    """A Dask frame whose columns share these tasks: Dask would read the input once for each."""
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(partitions, meta=meta, verify_meta=False)


def _names(names: Any) -> list[str]:
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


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


def _check_roles(
    pair: list[str], given: list[str], others: list[str], categories: list[str]
) -> None:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"between is {pair}. Name two different columns.")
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
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _select(data: Any, needed: list[str]) -> Any:
    is_lazy_frame = dask.is_dask_collection(data) and hasattr(data, "columns") and data.ndim == 2
    if not (isinstance(data, pd.DataFrame) or is_lazy_frame):
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a pandas or Dask DataFrame, or a path; for "
            "arrays, use an estimator such as SplineCKT().fit(Z, y)."
        )
    in_index = set(getattr(data, "_meta", data).index.names) - set(data.columns)
    if in_index.intersection(needed):
        data = data.reset_index()
    have = [str(name) for name in data.columns]
    own = [data.columns[find_column(name, have, "data", exact=True)] for name in needed]
    return data[own].rename(columns=dict(zip(own, needed, strict=True)))
