"""Build Dask frames whose partitions keep the types that they were given."""

from collections.abc import Callable, Sequence
from typing import Any

import dask
import pandas as pd
from dask.delayed import Delayed


def frame_of(partitions: Sequence[Delayed], meta: pd.DataFrame) -> Any:
    """A Dask frame whose columns share these tasks: Dask would read the input once for each."""
    import dask.dataframe as dd

    return without_string_conversion(dd.from_delayed(partitions, meta=meta, verify_meta=False))


def changed(frame: Any, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """Apply a change to a pandas frame, or lazily to each partition of a Dask frame."""
    if not dask.is_dask_collection(frame):
        return change(frame)
    partitions = [dask.delayed(change)(part) for part in frame.to_delayed()]
    return frame_of(partitions, change(frame._meta))


def without_string_conversion(frame: Any) -> Any:
    """Undo the conversion of text and objects that Dask adds to a frame that it has just built.

    Dask's only public switch, ``dataframe.convert-string``, would change it for every thread.
    So this goes by the name of Dask's step, and a test fails if that name changes.
    """
    converts = type(frame.expr).__name__ == "ArrowStringConversion"
    return type(frame)(*frame.expr.dependencies()) if converts else frame
