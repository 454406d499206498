"""Parts of the rows within which a tied variable's margin hardly changes."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array

# The widths of a stratum, in units of the noise: the widest that leaves a bias below 0.01, and the
# widest of all. Between them, strata widen only so that a typical one has a few rows.
_SAFE_WIDTH, _WIDEST, _FEWEST_ROWS = 0.6, 1.2, 5


@dataclass(frozen=True)
class Strata:
    """A grid on the `tied` variables' locations, in each level.

    `occupied` lists the grid's boxes that the sample has rows in.
    """

    tied: Array
    width: float
    occupied: Array

    @classmethod
    def of(cls, locations: Array, tied: Array, level: Array, n_rows: int) -> "Strata":
        """From a sample of the `n_rows`."""
        width = max(min(2 * n_rows**-0.25, _SAFE_WIDTH), 0.1)
        while True:
            strata = cls(tied, width, np.unique(_boxes(locations[:, tied], width)))
            sizes = np.unique(strata(locations, level), return_counts=True)[1]
            typical = 1 + n_rows * float(sizes @ (sizes - 1)) / len(level) ** 2
            wanted = np.sqrt(n_rows) if width < _SAFE_WIDTH else _FEWEST_ROWS
            if width >= _WIDEST or typical >= wanted:
                return strata
            width = min(1.2 * width, _SAFE_WIDTH if width < _SAFE_WIDTH else _WIDEST)

    @classmethod
    def within_labels(cls, locations: Array, tied: Array) -> "Strata":
        """For rows that pair only within a label, and so have few partners to spare."""
        return cls(tied, _SAFE_WIDTH, np.unique(_boxes(locations[:, tied], _SAFE_WIDTH)))

    def __call__(self, locations: Array | None, level: Array) -> Array:
        assert locations is not None
        box = np.searchsorted(self.occupied, _boxes(locations[:, self.tied], self.width))
        return level * len(self.occupied) + box.clip(max=len(self.occupied) - 1)


def _boxes(locations: Array, width: float) -> Array:
    steps = np.rint(np.clip(locations / width, -1e5, 1e5)).astype(np.int64)
    return steps @ (1 << 20) ** np.arange(steps.shape[1])
