"""Take columns from a frame in memory: pandas, Dask, polars or Arrow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files.names import combine_names, find_column, join_parts, with_columns
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.values.arrow import field_names, plain_column
from ckt_dask.files.values.codes import without_codes
from ckt_dask.files.values.stored import as_stored, decoded
from ckt_dask.rows.columns import narrowed
from ckt_dask.rows.ordinals import common_order


def select_columns(data: Any, names: Sequence[str]) -> Any:
    """Return a pandas or Dask frame of these columns, under these names."""
    is_lazy_frame = dask.is_dask_collection(data) and hasattr(data, "columns") and data.ndim == 2
    if isinstance(data, pd.DataFrame) or is_lazy_frame:
        return _from_pandas(data, names)
    if hasattr(type(data), "collect_schema"):
        # polars: a lazy frame computes only the columns that are selected.
        have = data.collect_schema().names()
        data = narrowed(data.lazy().select([have[i] for i in _positions(names, have)]).collect())
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series | pa.ChunkedArray):
        return _from_arrow(pa.table(data), names)
    raise TypeError(
        f"data is a {type(data).__name__}. Pass a pandas, Dask or polars DataFrame, an Arrow "
        "table or a path; for arrays, use an estimator such as SplineCKT().fit(Z, y)."
    )


def columns_named(frame: Any, names: Sequence[str]) -> Any:
    """Return `frame[names]`, for a pandas or Dask frame that has each of these columns once."""
    if not isinstance(frame, pd.DataFrame):
        return frame[list(names)]
    # pandas takes three times as long to look up a list of names.
    positions = [frame.columns.get_loc(name) for name in names]
    return frame.take(positions, axis=1)


def column_name(label: Any) -> str:
    """Return the name that a column goes by: ("Close", "AAA") in a MultiIndex is "Close AAA"."""
    return join_parts(label) if isinstance(label, tuple) else str(label)


def check_frame_options(options: ReadOptions) -> None:
    """Refuse the options that are about a file's layout or its spelling."""
    if replace(options, missing=(), compact_dates=None) != ReadOptions():
        raise InputError(
            "read_options is for files, but data is a frame, which takes only missing and "
            "compact_dates. Leave out the others."
        )


def without_missing(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Blank the numbers and labels that `options` names as missing, as in a file."""
    changed = {}
    for name, column in frame.items():
        found = _are_missing(column, options.missing_in(name))
        if found.any():
            # As floats, long identifiers would run together.
            exact = column.convert_dtypes() if column.dtype.kind in "iu" else column
            changed[name] = exact.mask(found)
    return with_columns(frame, changed)


def _are_missing(column: pd.Series, words: Sequence[str]) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return _are_codes(column, words)
    places, distinct = pd.factorize(column)
    labels = pd.Series(distinct.astype(str)).str.strip()
    found = labels.str.lower().isin([word.lower() for word in words]).to_numpy()
    found = found | _are_codes(pd.to_numeric(labels, errors="coerce"), words)
    return np.append(found, False)[places]


def _are_codes(numbers: pd.Series, words: Sequence[str]) -> np.ndarray:
    values = pa.array(numbers.to_numpy(float, na_value=np.nan))
    return without_codes(values, words).is_null().to_numpy(zero_copy_only=False)


def _positions(names: Sequence[str], have: Sequence[str]) -> list[int]:
    return [find_column(name, have, "data", exact=True) for name in names]


def _from_pandas(data: Any, names: Sequence[str]) -> Any:
    lazy = dask.is_dask_collection(data)
    index = data._meta.index if lazy else data.index
    if isinstance(data.columns, pd.MultiIndex):
        rows = [list(map(str, level)) for level in zip(*data.columns, strict=True)]
        data = _renamed(data, combine_names(rows, [n for n in names if n not in index.names]))
    if levels := [name for name in index.names if name in names and name not in data.columns]:
        data = data.reset_index() if lazy else data.reset_index(levels)
    labels = data.columns.tolist()
    positions = _positions(names, [column_name(label) for label in labels])
    if lazy:
        return _renamed(data[[data.columns[i] for i in positions]], names)
    return _renamed(data.take(positions, axis=1), names)


def _renamed(frame: Any, names: Sequence[str]) -> Any:
    if frame.columns.tolist() == list(names):
        return frame
    if isinstance(frame, pd.DataFrame):
        return frame.set_axis(names, axis=1)
    return frame.map_partitions(_renamed, names, meta=_renamed(frame._meta, names))


def _from_arrow(table: pa.Table, names: Sequence[str]) -> pd.DataFrame:
    positions = _positions(names, field_names(table.schema, names))
    columns = (_as_series(table.column(i), table.field(i)) for i in positions)
    return pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)


def _as_series(column: pa.ChunkedArray, field: pa.Field) -> pd.Series:
    array = plain_column(column, field)
    if getattr(field.type, "ordered", False):
        orders = [tuple(decoded(chunk.dictionary).to_pylist()) for chunk in column.chunks]
        order = common_order(field.name, orders) or next(filter(None, orders), ())
        return pd.Series(pd.Categorical(array.to_pandas(), order, ordered=True))
    if pa.types.is_decimal(array.type):
        array = as_stored(array)
    # With gaps, pandas would round long ids to floats, and make objects of booleans.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    return array.to_pandas(
        date_as_object=False, types_mapper=nullable.get if array.null_count else None
    )
