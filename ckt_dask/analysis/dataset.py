"""Pick the columns of one analysis out of files or a data frame."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.lazy import without_string_conversion
from ckt_dask.files.names import find_column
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
    pair, covariates, categories = _names(between), _names(given), _names(categorical)
    _check_roles(pair, covariates, categories)
    sample_weight, groups = (str(x) if isinstance(x, int) else x for x in (sample_weight, groups))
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
    elif options is not None:
        raise InputError("read_options is for files, but data is a frame. Leave it out.")
    else:
        frame = _select(data, needed)
        frame = frame.astype(dict.fromkeys(categories, "category")) if categories else frame
    if dask.is_dask_collection(frame):
        frame = frame_of(frame.to_delayed(), frame._meta)
    return Sample(frame, pair, covariates, sample_weight, groups)


def frame_of(partitions: Sequence[Any], meta: pd.DataFrame) -> Any:
    """A Dask frame whose columns share these tasks: Dask would read the input once for each."""
    import dask.dataframe as dd

    return without_string_conversion(dd.from_delayed(partitions, meta=meta, verify_meta=False))


def _names(names: Any) -> list[str]:
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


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
