"""Read a file's codes by what their labels say: Yes or No, and the 0 and 1 of a flag."""

from collections.abc import Collection, Mapping
from functools import partial

import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.lazy import changed
from ckt_dask.files.names import with_columns
from ckt_dask.files.options import format_option
from ckt_dask.files.reader import TRUTH_LABELS
from ckt_dask.rows.columns import Table
from ckt_dask.rows.non_answers import Labels
from ckt_dask.rows.yes_no import no_and_yes


def with_labels_heeded(
    frame: Table, labels: Mapping[str, Labels], variables: Collection[str], flags: Collection[str]
) -> Table:
    """The `variables` and `flags` whose codes would be misread without their `labels`, recoded."""
    recoded = {
        name: own
        for name, own in labels.items()
        if name in flags or (name in variables and _is_reversed_or_unnamed(own))
    }
    return changed(frame, partial(_recoded, labels=recoded, flags=flags)) if recoded else frame


def _is_reversed_or_unnamed(labels: Labels) -> bool:
    """Whether Yes has a lower code than No, or the file had words in place of any codes."""
    codes = _codes_of_answers(labels)
    return labels == TRUTH_LABELS or (codes is not None and codes[1] < codes[0])


def _codes_of_answers(labels: Labels) -> tuple[float, float] | None:
    """Those of No and of Yes."""
    if (both := no_and_yes(labels.values())) is None:
        return None
    code_of = {label: code for code, label in labels.items()}
    return code_of[both[0]], code_of[both[1]]


def _recoded(
    frame: pd.DataFrame, labels: Mapping[str, Labels], flags: Collection[str]
) -> pd.DataFrame:
    """Categories of Yes and No are left as they are: their own words are read."""
    columns = {}
    for name, own in labels.items():
        column = frame[name]
        codes = _codes_of_answers(own)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            if codes is not None:
                columns[name] = _as_truths(column, name, *codes)
        elif codes is None and name in flags:
            code_of = {label: code for code, label in own.items()}
            columns[name] = column.astype(object).map(code_of).astype(float)
    return with_columns(frame, columns)


def _as_truths(column: pd.Series, name: str, no: float, yes: float) -> pd.Series:
    if len(strays := column[column.notna() & ~column.isin([no, yes])]):
        stray = f"{strays.iloc[0]:g}"
        raise InputError(
            f"The column {name!r} holds {stray}, which is neither its Yes ({yes:g}) nor its No "
            f"({no:g}). If that means a missing answer, add {format_option('missing', stray)}."
        )
    return (column == yes).astype("boolean").mask(column.isna())
