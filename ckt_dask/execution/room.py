"""Say, as early as it can be known, that the rows will not fit in memory."""

from functools import cached_property

from dask.utils import format_bytes

from ckt_dask.execution.runner import Runner
from ckt_dask.warning import warn

# The rows are held twice as they are sorted, and Dask's workers spill above 60% of their limit.
_COPIES_HERE, _COPIES_ON_WORKERS = 3.0, 1 / 0.6
_ALWAYS_FITS = 100e6


class Room:
    """Counts the rows of an input's partitions, each of whose rows will take `width` numbers."""

    def __init__(self, runner: Runner, n_partitions: int, width: int) -> None:
        self._runner, self._n_partitions, self._width = runner, n_partitions, width
        self._sizes: list[int] = []
        self._told = False

    def add_partition(self, n_rows: int) -> None:
        """The first few partitions tell the size of the whole."""
        self._sizes.append(n_rows)
        if len(self._sizes) >= min(3, self._n_partitions):
            self.check(sum(self._sizes) * self._n_partitions // len(self._sizes))

    def check(self, n_rows: int) -> None:
        needed = 8.0 * self._width * n_rows
        needed *= _COPIES_ON_WORKERS if self._runner.client else _COPIES_HERE
        if self._told or needed < _ALWAYS_FITS or needed < self._memory:
            return
        self._told = True
        outcome = "they will spill to disk, which is slow" if self._runner.client else "it may fail"
        warn(
            f"To hold and sort about {n_rows:,} rows, this fit needs {format_bytes(int(needed))} "
            f"of memory and has {format_bytes(int(self._memory))}, so {outcome}. pairs='blockwise' "
            "(--pairs blockwise) holds no rows, and is as accurate if their order is unrelated to "
            "the two variables.",
        )

    @cached_property
    def _memory(self) -> float:
        return sum(self._runner.memory())
