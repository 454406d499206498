"""Cells that a file stores with a type, as Parquet does: to our types, or to text."""

import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.values.dates import TIMESTAMP
from ckt_dask.files.values.spec import Kind
from ckt_dask.files.values.tokens import null_where

_SECONDS_A_DAY = 86_400
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def decoded(cells: pa.Array) -> pa.Array:
    """Bring Arrow's several types for text down to one."""
    if pa.types.is_dictionary(cells.type):
        cells = decoded(cells.dictionary).take(cells.indices)
    text_like = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null)
    return cells.cast(pa.string()) if any(test(cells.type) for test in text_like) else cells


def stored_kind(stored: pa.DataType) -> Kind:
    types = pa.types
    if any(test(stored) for test in (types.is_integer, types.is_floating, types.is_decimal)):
        return Kind.NUMBER
    if types.is_duration(stored):
        return Kind.NUMBER
    if types.is_timestamp(stored) or types.is_date(stored):
        return Kind.DATE
    return Kind.BOOLEAN if types.is_boolean(stored) else Kind.TEXT


def as_stored(cells: pa.Array) -> pa.Array:
    if pa.types.is_duration(cells.type):
        # In days, as the estimators count a frame's durations.
        ticks = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, float(_SECONDS_A_DAY * _TICKS_A_SECOND[cells.type.unit]))
    if pa.types.is_decimal(cells.type):
        # Through text, which rounds to the nearest float where the direct cast may not.
        return cells.cast(pa.string()).cast(pa.float64())
    target = {Kind.NUMBER: pa.float64(), Kind.DATE: TIMESTAMP, Kind.BOOLEAN: pa.bool_()}
    return cells.cast(target[stored_kind(cells.type)], safe=False)


def as_text(cells: pa.Array) -> pa.Array:
    """Spell stored values as a text file would, so that labels agree between formats."""
    if pa.types.is_string(cells.type):
        return cells
    if pa.types.is_timestamp(cells.type):
        text = as_stored(cells).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.000000$", "")
    if pa.types.is_integer(cells.type) or pa.types.is_date(cells.type):
        return cells.cast(pa.string())
    if pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**63))
        digits = pc.if_else(whole, numbers, 0).cast(pa.int64(), safe=False).cast(pa.string())
        return null_where(pc.is_nan(numbers), pc.if_else(whole, digits, cells.cast(pa.string())))
    values = (
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
        for value in cells.to_pylist()
    )
    return pa.array([None if value is None else str(value) for value in values], pa.string())
