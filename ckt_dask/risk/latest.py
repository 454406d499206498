"""The latest rows in the order of time, from which a memory and a volatility are fitted."""

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import task
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

# So many rows, or so many values.
_LATEST_ROWS, _LATEST_VALUES = 40_000, 6_000_000


def latest_rows(read: PreparedRows) -> Delayed:
    most = min(_LATEST_ROWS, _LATEST_VALUES // len(read.reading.variables))
    times, since = read.survey.sample.time, -np.inf
    assert times is not None
    if read.n_rows > most:
        since = np.quantile(times, 1 - most / read.n_rows, method="lower")
    return task(_in_order, [task(_since, block, since=since) for block in read.reading.blocks])


def _since(rows: Rows, since: float) -> Rows:
    assert rows.time is not None
    return rows.take(rows.time >= since)


def _in_order(blocks: list[Rows]) -> Rows:
    rows = concatenate(blocks)
    return rows.take(np.lexsort((rows.position, rows.time)))
