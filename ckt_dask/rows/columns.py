"""Turn one partition of users' columns into checked NumPy arrays."""

from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.sparse import issparse

from ckt_dask.errors import InputError
from ckt_dask.extras import POLARS
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.compact_dates import compact_dates_as_days
from ckt_dask.rows.non_answers import without_non_answers
from ckt_dask.rows.yes_no import ANSWERS, truths, with_yes_above_no

# A user's table or column. Those of pandas, Dask, NumPy, Arrow and polars share no type.
Table: TypeAlias = Any
DType: TypeAlias = np.dtype | pd.api.extensions.ExtensionDtype
# One label of each categorical covariate.
Level = tuple[Hashable, ...]
# Floats hold whole numbers exactly up to here.
_LARGEST_COUNT = 1e15
# A sample that outlives a fit may be all of so few rows, and must not follow the user's later
# changes to them. More rows are used where they lie, which saves their memory and a pass.
_COPIED_ROWS = 65_536


@dataclass(frozen=True)
class Columns:
    """Numbers with NaN for missing, and codes into `labels` with -1 for missing."""

    values: Array
    codes: Array | None = None
    labels: Any = ()

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        labels = getattr(self.labels, "nbytes", 0)
        return self.values.nbytes + labels + (0 if self.codes is None else self.codes.nbytes)

    def between(self, start: int, stop: int) -> "Columns":
        codes = None if self.codes is None else self.codes[start:stop]
        return Columns(self.values[start:stop], codes, self.labels)


def as_frame(data: Table, what: str = "Z") -> pd.DataFrame:
    """A frame over data in memory, with no copy of numbers, and types distinct for objects."""
    if issparse(data):
        raise TypeError(f"{what} is a sparse matrix. Convert it with .toarray().")
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    if isinstance(data, np.ma.MaskedArray) and 1 <= data.ndim <= 2:
        data = pd.DataFrame(data)
    if type(data).__module__.startswith("polars.") and hasattr(data, "to_pandas"):
        data = narrowed(data).to_pandas()
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        try:
            array = np.atleast_1d(np.asarray(data))
        except ValueError:
            raise InputError(
                f"{what} has rows that differ in length. Pass a value in every column of every "
                "row, with NaN for a missing one."
            ) from None
        if array.dtype.kind in "US" and isinstance(data, list | tuple):
            array = np.asarray(data, object)  # keeps the numbers beside the text
        if array.ndim > 2:
            raise InputError(f"{what} has shape {array.shape}. Pass one row per observation.")
        data = pd.DataFrame(array, copy=False)
    dtypes = data.dtypes.tolist()
    if any(types.is_complex_dtype(dtype) for dtype in dtypes):
        raise InputError(f"Complex data not supported: {what} has no order. Pass real numbers.")
    if not any(types.is_object_dtype(dtype) or _is_swapped(dtype) for dtype in dtypes):
        return data
    return pd.concat([_typed(column) for _, column in data.items()], axis=1)


def narrowed(data: Table) -> Table:
    """Give polars' 128-bit integers, which NumPy and Arrow lack, a type that keeps them apart."""
    if not type(data).__module__.startswith("polars."):
        return data
    pl = POLARS.load()
    if isinstance(data, pl.DataFrame):
        return data.with_columns(map(narrowed, data.get_columns()))
    if not isinstance(data, pl.Series) or str(data.dtype) not in ("Int128", "UInt128"):
        return data
    for narrow in (data.cast(pl.Int64, strict=False), data.cast(pl.Float64)):
        if (narrow.null_count(), narrow.n_unique()) == (data.null_count(), data.n_unique()):
            return narrow
    return data.cast(pl.String).cast(pl.Enum(data.drop_nulls().unique().sort().cast(pl.String)))


def _is_swapped(dtype: DType) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _typed(column: pd.Series) -> pd.Series:
    if _is_swapped(column.dtype):
        # As FITS and netCDF files give them. pandas 2 cannot select from such columns.
        return column.astype(column.dtype.newbyteorder("="))
    if types.is_object_dtype(column.dtype):
        inferred = types.infer_dtype(column, skipna=True)
        if inferred == "integer":
            # As floats, long identifiers would run together.
            with suppress(OverflowError, TypeError):
                return column.astype("Int64")
        if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
            return column.where(column.notna(), np.nan).astype(float)
        if inferred in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column)
    return column


def is_lazy(data: Table) -> bool:
    """Whether this is a Dask collection, told without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def kind_of(dtype: DType) -> str:
    if isinstance(dtype, pd.PeriodDtype) or dtype.kind == "M":
        return "date"
    return "number" if dtype.kind in "iufm" or dtype.type is Decimal else "category"


def label_key(label: object) -> str:
    """Text by which a level is recognised, so that 3, 3.0 and "3" are the same one."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return {"true": "True", "false": "False"}.get(str(label).lower(), str(label))


def _numbers(column: pd.Series, name: str, kind: str = "number") -> Array:
    """Floats; dates and durations count in days."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if kind == "date" and column.dtype.kind in "iuf":
        return compact_dates_as_days(column.to_numpy(dtype=float, na_value=np.nan))
    try:
        if kind == "date" and kind_of(column.dtype) == "category":
            column = pd.to_datetime(column.astype(object))
        if column.dtype.kind == "M":
            column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
            column = column - np.datetime64(0, "s")
        if column.dtype.kind == "m":
            column = column / np.timedelta64(1, "D")
        if column.dtype == np.float64:
            return column.to_numpy()
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The column {name!r} must hold {kind}s, but does not ({error}). Convert it, "
            "or mark those entries as missing."
        ) from None


def _stacked(columns: list[Array], n_rows: int) -> Array:
    if len(columns) == 1:
        return columns[0][:, None]
    return np.column_stack(columns) if columns else np.empty((n_rows, 0))


def _is_plain(frame: pd.DataFrame, kinds: Sequence[tuple[str, str]]) -> bool:
    """Whether there are columns, and none of them needs converting."""
    both = zip(kinds, frame.dtypes, strict=True)
    return bool(kinds) and all(kind == "number" and own == np.float64 for (_, kind), own in both)


def read_covariates(frame: pd.DataFrame, kinds: Sequence[tuple[str, str]]) -> Columns:
    """`labels` has the combinations of the categories that occur, with None for a missing one."""
    if _is_plain(frame, kinds):
        copy = True if len(frame) <= _COPIED_ROWS else None
        values = np.array(frame.to_numpy(), order="C", copy=copy).view()
        # Whether it is the user's array or not, so that no loop is compiled for both.
        values.flags.writeable = False
        if not np.isinf(values).any():
            return Columns(values, None, [()])
    numbers: list[Array] = []
    codes: Array | None = None
    labels: list[Level] = [()]
    for (name, kind), (_, column) in zip(kinds, frame.items(), strict=True):
        if kind != "category":
            numbers.append(_numbers(column, name, kind))
            if np.isinf(numbers[-1]).any():
                raise InputError(
                    f"The covariate {name!r} holds infinity, which is at no distance from other "
                    "values. Drop those rows, or mark the values as missing."
                )
            continue
        own, distinct = pd.factorize(column)
        plain: list[Hashable] = [
            v if isinstance(v, str | int | float) else str(v) for v in distinct.tolist()
        ]
        plain.append(None)
        own = own % len(plain)
        codes, used = pd.factorize(own if codes is None else codes * len(plain) + own)
        labels = [(*labels[code // len(plain)], plain[code % len(plain)]) for code in used]
    return Columns(_stacked(numbers, len(frame)), codes, labels)


def read_labels(column: pd.Series, most: int) -> Columns:
    """A category to adjust for. `values` has each label's hash, and the first `most` get codes."""
    codes, hashes = _hashed(column)
    values = np.append(hashes >> np.uint64(11), np.nan)[codes]
    column = column.where(codes < most) if len(hashes) > most else column
    listed = read_covariates(column.to_frame(), [("", "category")])
    return Columns(values[:, None], listed.codes, listed.labels)


def read_variables(data: Table, as_is: Collection[str] | None = None) -> Columns:
    """`labels` holds the categories, in order, of each variable that has them.

    Categories such as "Refused" are missing, except in the columns `as_is`. None stands for all.
    Yes and True are above No and False.
    """
    if type(data) is np.ndarray and data.dtype == np.float64:
        return Columns(data, labels=[()] * data.shape[1])
    frame, columns, orders = as_frame(data, "y"), [], []
    for name, column in frame.items():
        order: Sequence[Hashable] = ()
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            order = with_yes_above_no(column.cat.categories)
            if as_is is not None and str(name) not in as_is:
                column = without_non_answers(column)
            column = column.cat.reorder_categories(order).cat.codes.where(column.notna())
        elif (answers := truths(column)) is not None:
            order, column = ANSWERS, pd.Series(answers)
        orders.append(tuple(order))
        columns.append(_numbers(column, str(name)))
    # Column by column, so that each variable is contiguous.
    return Columns(np.array(columns).T, labels=orders)


def read_weights(data: Table) -> Columns:
    weights = _numbers(as_frame(data, "sample_weight").iloc[:, 0], "sample_weight")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"sample_weight holds {weights[bad][0]:g}. Give finite weights of 0 or more."
        )
    return Columns(weights[:, None])


def read_replicates(data: Table) -> Columns:
    """Calibration can make a replicate weight negative, which does a variance no harm."""
    columns = []
    for name, column in as_frame(data, "replicates").items():
        columns.append(_numbers(column, str(name)))
        if np.isinf(columns[-1]).any():
            raise InputError(f"The replicate weight {name!r} holds infinity. Give finite weights.")
    return Columns(np.column_stack(columns))


def read_counts(data: Table) -> Columns:
    column = as_frame(data, "counts").iloc[:, 0]
    if column.dtype.kind in "Mm":
        raise InputError("counts holds dates or durations. Give each row's number of rows.")
    counts = _numbers(column, "counts")
    if (bad := (counts < 0) | (counts > _LARGEST_COUNT)).any():
        raise InputError(
            f"counts holds {counts[bad][0]:g}, which is no number of rows. Give whole numbers from "
            f"0 to {_LARGEST_COUNT:g}, or mark that count as missing to drop its row."
        )
    whole = np.rint(counts)
    # A count that was computed, as from a share, may be off by rounding.
    if (bad := np.abs(counts - whole) > 1e-9 + 1e-15 * whole).any():
        raise InputError(
            f"counts holds {float(counts[bad][0])}, which is not a whole number of rows. Round the "
            "counts, or if they are weights, pass them as sample_weight (--weights)."
        )
    return Columns(whole[:, None])


def read_events(data: Table) -> Columns:
    frame = as_frame(data, "events")
    each = [read_flags(column, str(name), "time was seen") for name, column in frame.items()]
    return Columns(np.column_stack(each))


def read_flags(column: pd.Series, name: str, meaning: str) -> Array:
    """1 where the `meaning` holds, 0 where it does not, and NaN for missing."""
    wanted = f"1 where the {meaning}, and 0 where it was not"
    if (answers := truths(column)) is not None:
        return answers
    try:
        flags = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        word = next(iter(column.dropna()), "")
        raise InputError(
            f"The column {name!r} holds {word!r}. Give {wanted}, or Yes and No."
        ) from None
    if not len(strays := flags[(flags != 0) & (flags != 1) & ~np.isnan(flags)]):
        return flags
    if (strays == 2).all() and not (flags == 0).any():
        raise InputError(
            f"The column {name!r} holds the codes 1 and 2. Which of them means that the {meaning}? "
            f"In R's survival package it is 2. Recode it to {wanted}, as in data[{name!r}] == 2."
        )
    raise InputError(f"The column {name!r} holds {strays[0]:g}, but must be 0 or 1. Give {wanted}.")


def read_time(data: Table) -> Columns:
    column = as_frame(data, "time").iloc[:, 0]
    times = _numbers(column, "time", "number" if kind_of(column.dtype) == "number" else "date")
    if np.isinf(times).any():
        raise InputError("time holds infinity. Drop those rows, or mark the values as missing.")
    return Columns(times[:, None])


def read_groups(data: Table, as_text: bool = False) -> Columns:
    """The labels become hashes. With several columns, each combination of values is a group.

    Taken `as_text`, a number has the same hash whether it came from a frame or from a file.
    """
    hashed = _hashed_text if as_text else _hashed
    (codes, hashes), *others = (hashed(column) for _, column in as_frame(data, "groups").items())
    for own_codes, own_hashes in others:
        known = (codes >= 0) & (own_codes >= 0)
        joint = pd.util.hash_array(hashes[codes[known]]) + own_hashes[own_codes[known]]
        codes = np.full(len(known), -1)
        codes[known], hashes = pd.factorize(joint)
    return Columns(np.empty((len(codes), 0)), codes, hashes)


def _hashed_text(column: pd.Series) -> tuple[Array, Array]:
    codes, distinct = pd.factorize(column)
    texts = np.array([label_key(label) for label in distinct.tolist()], object)
    return codes, pd.util.hash_array(texts)


def _hashed(column: pd.Series) -> tuple[Array, Array]:
    """Codes, and their labels' hashes, which do not depend on the type that a partition got."""
    codes, distinct = pd.factorize(column)
    distinct = np.asarray(distinct)
    if distinct.dtype.kind in "Mm":
        distinct = distinct.astype(f"{distinct.dtype.kind}8[us]").view(np.int64)
    if distinct.dtype.kind == "f":
        distinct = distinct.astype(float)
        whole = (distinct == np.round(distinct)) & (np.abs(distinct) < 2.0**62)
        distinct = np.where(
            whole, np.where(whole, distinct, 0).astype(np.int64), distinct.view(np.int64)
        )
    distinct = (
        distinct.astype(np.int64)
        if distinct.dtype.kind in "iub"
        else distinct.astype(str).astype(object)
    )
    return codes, pd.util.hash_array(distinct)
