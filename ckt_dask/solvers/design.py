"""The columns of a regression on many rows, in bounded memory."""

from collections.abc import Callable, Iterator

import numpy as np

from ckt_dask.loops.compiled import Array

RUN_ROWS = 4096
# So many bytes are kept between passes. The other runs are made again.
_MOST_KEPT = 150_000_000


class Design:
    """`make` gives the columns of some of the `n_rows`, which it gets as a slice or as indices."""

    def __init__(self, make: Callable[[slice | Array], Array], n_rows: int) -> None:
        self.make = make
        self.n_rows = n_rows
        self._kept: list[Array] = []

    def runs(self) -> Iterator[tuple[slice, Array]]:
        for number, start in enumerate(range(0, self.n_rows, RUN_ROWS)):
            run = slice(start, start + RUN_ROWS)
            columns = self._kept[number] if number < len(self._kept) else self.make(run)
            if number == len(self._kept) and (number + 1) * columns.nbytes <= _MOST_KEPT:
                self._kept.append(columns)
            yield run, columns

    def __matmul__(self, coef: Array) -> Array:
        return np.concatenate([columns @ coef for _, columns in self.runs()])

    def crossed(self, values: Array) -> Array:
        """`columns.T @ values`."""
        return np.asarray(sum(columns.T @ values[run] for run, columns in self.runs()))

    def gram(self, weight: Array) -> Array:
        each = (columns * np.sqrt(weight[run, None]) for run, columns in self.runs())
        return np.asarray(sum(scaled.T @ scaled for scaled in each))
