"""The columns of a regression on many rows, in bounded memory."""

from collections.abc import Callable, Iterator

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.grams import gram

RUN_ROWS = 4096
# More columns may be mostly the dummies of labels, which `gram` multiplies as a sparse matrix.
_WIDE = 300
# So many bytes are kept between passes. The other runs are made again.
_MOST_KEPT = 150_000_000


class Design:
    """`make` gives the columns of some of the `n_rows`, which it gets as a slice or as indices.

    Each run is multiplied in the precision of its columns, and the runs add up in double precision.
    """

    def __init__(self, make: Callable[[slice | Array], Array], n_rows: int) -> None:
        self.make = make
        self.n_rows = n_rows
        self._kept: list[Array] = []

    def runs(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, self.n_rows, RUN_ROWS):
            run = slice(start, start + RUN_ROWS)
            yield run, self.rows(run)

    def rows(self, some: slice | Array) -> Array:
        """As `make`, but a run is kept while there is room. Runs are asked for in order."""
        if not isinstance(some, slice):
            return self.make(some)
        number = some.start // RUN_ROWS
        if number < len(self._kept):
            return self._kept[number]
        columns = self.make(some)
        if number == len(self._kept) and (number + 1) * columns.nbytes <= _MOST_KEPT:
            self._kept.append(columns)
        return columns

    def __matmul__(self, coef: Array) -> Array:
        each = [columns @ coef.astype(columns.dtype) for _, columns in self.runs()]
        return np.concatenate(each, dtype=float)

    def crossed(self, values: Array) -> Array:
        """`columns.T @ values`."""
        each = (own.T @ values[run].astype(own.dtype, copy=False) for run, own in self.runs())
        return np.asarray(sum(own.astype(float) for own in each))

    def gram(self, weight: Array) -> Array:
        """The weights are not negative."""
        total = np.zeros(1)
        for run, columns in self.runs():
            if columns.shape[1] > _WIDE and np.count_nonzero(columns[0]) < columns.shape[1] / 3:
                total = total + gram(columns, weight[run])
                continue
            root = np.sqrt(weight[run]).astype(columns.dtype)
            scaled = columns if (root == 1).all() else columns * root[:, None]
            total = total + scaled.T @ scaled
        return total
