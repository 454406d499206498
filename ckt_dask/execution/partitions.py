"""Apply a fitted model to each partition of a Dask collection."""

import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ckt_dask.loops.compiled import Array


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection.

    Asked for Dask's attributes, a pandas frame would build a table of its columns' names.
    """
    return not isinstance(data, pd.DataFrame) and dask.is_dask_collection(data)


def is_dask_array(data: Any) -> bool:
    """Its type is asked, since a frame's own attributes include its columns' names."""
    return is_dask(data) and hasattr(type(data), "chunks")


def map_with_model(
    function: Callable[[Any, Any], Any], model: Any, partitions: Iterable[Delayed]
) -> list[Delayed]:
    """Lazy calls of `function(model, partition)` that share one copy of the model in the graph."""
    # In a list, which Dask leaves closed: it would take a dataclass apart.
    shared = dask.delayed([model], name=f"model-{uuid.uuid4().hex}", traverse=False)
    return [dask.delayed(_apply)(function, shared, partition) for partition in partitions]


def _apply(function: Callable[[Any, Any], Any], shared: list[Any], partition: Any) -> Any:
    return function(shared[0], partition)


def map_to_columns(
    function: Callable[[Any, Any], Array], model: Any, data: Any, n_columns: int
) -> list[Any]:
    """Lazy Dask arrays, one for each column of `function(model, partition)` over all of `data`."""
    import dask.array as da

    if is_dask_array(data):
        sizes = data.chunks[0]
        parts = (data.rechunk({1: -1}) if data.ndim == 2 else data).to_delayed().ravel()
    else:
        # Not npartitions, which counts Parquet files before they are fused.
        parts = data.to_delayed()
        sizes = (np.nan,) * len(parts)
    both = zip(map_with_model(function, model, parts), sizes, strict=True)
    whole = da.concatenate([da.from_delayed(part, (size, n_columns), float) for part, size in both])
    return [whole[:, column] for column in range(n_columns)]
