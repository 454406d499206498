"""Cut time into stretches, short ones for variances and runs of them for folds."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import STRETCHES_PER_UNIT, Rows

# Memory for sums by (cell, stretch) sets this. It is reached at about 25,000 distinct times.
_MOST_FREQUENCIES = 340


@dataclass(frozen=True)
class Stretches:
    """Stretch s holds the times from `edges[s - 1]` on, and each has about as many rows.

    Dependence over time is measured at the lowest `n_frequencies` frequencies, so a variance has
    that many degrees of freedom. A `faint` time is an order that shows only a slight sign of
    memory. It widens the intervals, and leaves the estimates as any other order would give them.
    """

    edges: Array
    n_frequencies: int
    faint: bool = False

    @classmethod
    def of(cls, times: Array) -> "Stretches":
        """From a sample of the rows' times."""
        distinct = np.unique(times)
        if len(distinct) < 4:
            raise InputError(
                f"time has {len(distinct)} distinct value(s), too few to tell how rows depend on "
                "each other over time. Pass each row's own date, or leave time out."
            )
        # The rule of Lazarus, Lewis, Stock and Watson (2018), with a floor for short series.
        wanted = max(0.4 * len(distinct) ** (2 / 3), min(len(distinct) / STRETCHES_PER_UNIT, 12))
        count = int(np.clip(round(wanted), 2, _MOST_FREQUENCIES))
        shares = np.linspace(0, 1, STRETCHES_PER_UNIT * count, endpoint=False)
        edges = np.union1d(np.quantile(times, shares, method="higher"), distinct[:2])[1:]
        return cls(edges, min(count, len(edges)))

    def __len__(self) -> int:
        return len(self.edges) + 1

    def of_times(self, times: Array) -> Array:
        """The number of each time's stretch."""
        return np.searchsorted(self.edges, times, "right")

    def mark(self, rows: Rows) -> Rows:
        assert rows.time is not None
        return replace(rows, stretch=self.of_times(rows.time))
