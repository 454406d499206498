"""Turn a column's cells into a pandas column of its kind."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.options import format_option
from ckt_dask.files.values.codes import without_codes
from ckt_dask.files.values.inference import are_non_answers, values_text
from ckt_dask.files.values.labels import as_labels, as_ordered
from ckt_dask.files.values.parsing import parse
from ckt_dask.files.values.problems import refuse
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.stored import as_stored, as_text, decoded, stored_kind
from ckt_dask.files.values.tokens import null_where
from ckt_dask.rows.compact_dates import compact_dates
from ckt_dask.rows.non_answers import suspected_labels

_TEXT = pd.StringDtype("pyarrow", na_value=float("nan"))


def dtype_of(column: ColumnSpec) -> Any:
    """Return the pandas type of a resolved column, which never depends on the cells."""
    if column.stored_type is not None:
        return pd.ArrowDtype(column.stored_type)
    if column.categories:
        return pd.CategoricalDtype(column.categories, ordered=True)
    if column.kind is Kind.BOOLEAN and column.role is not Role.NUMERIC:
        return pd.BooleanDtype()
    if column.kind is Kind.TEXT:
        return _TEXT
    return "datetime64[us]" if column.kind is Kind.DATE or column.compact else "float64"


def convert(column: ColumnSpec, cells: pa.Array) -> pd.Series:
    """Return the values of a resolved column, or raise `BadCell`."""
    if column.categories:
        return as_ordered(column, as_text(decoded(cells)))
    values, dtype = _values(column, decoded(cells)), dtype_of(column)
    if not isinstance(dtype, str):
        return pd.Series(dtype.__from_arrow__(pa.chunked_array([values])))
    if column.kind is Kind.DATE:
        return pd.Series(values.to_numpy(zero_copy_only=False), dtype=dtype, copy=False)
    codes = [*column.missing, *map(repr, _non_answer_codes(column))]
    numbers = without_codes(values.cast(pa.float64()), codes)
    array = numbers.to_numpy(zero_copy_only=False)
    return pd.Series(_as_dates(array) if column.compact else array, copy=False)


def converts_by_cell(column: ColumnSpec, stored: pa.DataType) -> bool:
    """Whether a cell's value owes nothing to the spelling of the others in its file."""
    kind = stored_kind(stored)
    return not column.compact and (column.kind is Kind.TEXT or column.kind is kind)


def count_non_answers(column: ColumnSpec, cells: pa.Array, values: pd.Series) -> Counter[str]:
    """Count, by their labels, the `cells` that became missing `values` for giving no answer."""
    if column.kind is Kind.TEXT or column.as_is:
        return Counter()
    cells = decoded(cells)
    if not pa.types.is_string(cells.type):
        labels = _non_answer_codes(column)
        rows = {label: pc.sum(pc.equal(cells, code)).as_py() for code, label in labels.items()}
        return Counter({label: count for label, count in rows.items() if count})
    text = values_text(column, cells.filter(values.isna().to_numpy()))
    words = text.filter(are_non_answers(column, text))
    return Counter({own["values"]: own["counts"] for own in words.value_counts().to_pylist()})


def _non_answer_codes(column: ColumnSpec) -> dict[float, str]:
    if column.as_is:
        return {}
    suspects = suspected_labels([label for _, label in column.labels])
    return {code: label for code, label in column.labels if label in suspects}


def _values(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    if column.stored_type is not None:
        return cells
    if column.role is Role.COPIED:
        text = as_text(cells)
        return null_where(pc.equal(text, ""), text)
    if column.kind is Kind.TEXT:
        return as_labels(column, as_text(cells))
    if stored_kind(cells.type) is column.kind:
        return as_stored(cells)
    return parse(column, as_text(cells))


def _as_dates(numbers: np.ndarray) -> np.ndarray:
    dates = compact_dates(numbers)
    if (invalid := np.isnat(dates) & ~np.isnan(numbers)).any():
        refuse(
            pa.array(invalid),
            as_text(pa.array(numbers)),
            lambda _: (
                "is not a date, though the rows before it hold dates such as 20200413. Correct it, "
                f"or read the column with {format_option('compact_dates', 'numbers')}."
            ),
        )
    return dates
