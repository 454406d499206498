"""Keep a variable's cells such as <0.5 as the limit itself, beside a column that marks them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files.names import with_columns
from ckt_dask.files.values.convert import convert
from ckt_dask.files.values.inference import infer, values_text, without_words
from ckt_dask.files.values.notation import censored_cells
from ckt_dask.files.values.problems import BadCell
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.stored import decoded
from ckt_dask.rows.columns import kind_of


def below_name(name: str) -> str:
    """The name of a variable's marks. No user's name has this control character."""
    return f"\x1f{name} is a limit"


def are_limits(column: ColumnSpec, cells: pa.Array) -> np.ndarray:
    cells = decoded(cells)
    if column.kind is not Kind.NUMBER or not pa.types.is_string(cells.type):
        return np.zeros(len(cells), bool)
    return censored_cells(without_words(column, values_text(column, cells)))[0]


def is_text(column: pd.Series) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return not dtype.ordered and dtype.categories.dtype.kind in "OU"
    return dtype.kind in "OU" and kind_of(dtype) == "category"


def with_limits_apart(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """For a frame's variables that are text. Those with a limit are read as a file's would be."""
    added = {}
    for name in names:
        cells = pa.array(frame[name].astype("string").to_numpy(object, na_value=None), pa.string())
        spec = ColumnSpec(name, 0, Role.NUMERIC, kind=Kind.NUMBER, keeps_limits=True)
        added[below_name(name)] = below = are_limits(spec, cells)
        if below.any():
            try:
                added[name] = convert(
                    replace(infer(spec, cells), kind=Kind.NUMBER), cells
                ).to_numpy()
            except BadCell as bad:
                raise InputError(f"In the column {name!r}, {bad.problem}") from None
    return with_columns(frame, added)


def without_idle_marks(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    idle = [own for own in map(below_name, names) if own in frame and not frame[own].any()]
    return frame.drop(columns=idle) if idle else frame
