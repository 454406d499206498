"""The times of users' later rows, and how they must lie to what a fit has seen."""

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.volatility.model import Volatility
from ckt_dask.rows import columns

# What a fit's labels call a column that was passed as values.
UNNAMED = "given values"
# What follows the time. Each knows the `last` that it has seen, and whether that is `dated`.
Follower = Memory | Volatility


def times_of(
    frame: pd.DataFrame, name: str | None, follower: Follower, required: bool
) -> Array | None:
    """From the column that the fit's times came from, or else from the index."""
    has_dates = columns.kind_of(frame.index.dtype) == "date"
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
        what = "a memory" if isinstance(follower, Memory) else "a volatility"
        raise InputError(
            f"The rows lack the column {name!r}, which {what} needs to put them in order. Add "
            "it, or make it the index."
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
