"""The times of users' later rows, and how they must lie to what a fit has seen."""

from contextlib import suppress

import dask
import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.volatility.model import Volatility
from ckt_dask.rows import columns
from ckt_dask.rows.columns import Table

# What a fit's labels call a column that was passed as values.
UNNAMED = "given values"
# An index with fewer dates is a label of its rows, and no clock.
_FEWEST_DATES = 30
# What follows the time. Each knows the `last` that it has seen, and whether that is `dated`.
Follower = Memory | Volatility


def index_as_time(data: Table) -> Table:
    """A pandas or Dask frame's index as a column, if it has enough dates and nothing else."""
    if not hasattr(data, "iloc") or data.ndim != 2:
        return None
    if dask.is_dask_collection(data):
        column = data.index.to_series() if data.index.dtype.kind == "M" else None
    else:
        dates = dates_in(data.index)
        is_series = dates is not None and not dates.hasnans and dates.nunique() >= _FEWEST_DATES
        column = pd.Series(dates, data.index, name=data.index.name) if is_series else None
    # Later rows' times are sought under this name.
    return column.rename(None) if column is not None and column.name in data.columns else column


def dates_in(index: pd.Index) -> pd.Index | None:
    """The index as dates, if it has those. Text counts only if it starts as 2020-01-31 does."""
    if index.nlevels > 1:
        return None
    if columns.kind_of(index.dtype) == "date":
        return index
    kind = index.inferred_type
    if kind == "date" or (kind == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601")
    return None


def times_of(
    frame: pd.DataFrame, name: str | None, follower: Follower, required: bool
) -> Array | None:
    """From the column that the fit's times came from, or else from the index."""
    has_dates = dates_in(frame.index) is not None
    if name in frame.columns:
        given = frame[name]
    elif name in frame.index.names:
        given = frame.index.get_level_values(name).to_series()
    elif not required and has_dates != follower.dated:
        return None
    elif name == UNNAMED or has_dates:
        given = frame.index.to_series()
    elif not required:
        return None
    else:
        what = "memory" if isinstance(follower, Memory) else "volatility"
        raise InputError(
            f"The rows lack the column {name!r}, which a {what} needs to put them in order. Add "
            f"it or make it the index, or fit with {what}=False."
        )
    if len(given) and follower.dated == (columns.kind_of(given.dtype) == "number"):
        kinds = ("numbers", "dates") if follower.dated else ("dates", "numbers")
        raise InputError(
            "These rows' times are {}, and the fit's were {}. Give them alike, in the column "
            "that time named, or else as the index.".format(*kinds)
        )
    time = columns.read_time(given).values[:, 0]
    if np.isnan(time).any():
        raise InputError(
            f"Row {np.isnan(time).argmax() + 1:,} has no time. Fill it in, or drop the row."
        )
    return time


def check_later(time: Array, follower: Follower) -> None:
    """Refuse times that are out of order, or that have been seen."""
    if (back := np.flatnonzero(np.diff(time) < 0)).size:
        earlier, later = (shown_time(time[back[0] + i], follower) for i in (1, 0))
        raise InputError(
            f"The rows are out of order: {earlier} comes after {later}. Sort them by time."
        )
    if len(time) and time[0] <= follower.last:
        raise InputError(
            f"The rows start at {shown_time(time[0], follower)}, which is not later than "
            f"{shown_time(follower.last, follower)}, the last time that the fit has seen. Pass "
            "only later rows."
        )


def shown_time(time: float, follower: Follower) -> str:
    if not follower.dated:
        return f"{time:.15g}"
    return str(pd.Timestamp(round(time * 86_400_000), unit="ms")).removesuffix(" 00:00:00")
