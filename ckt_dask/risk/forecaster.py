"""What turns a fitted matrix into forecasts: its shrinkage, and its memory if it has one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ckt_dask.copulas.elliptical import floored
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.memory import STEP_VALUES, Memory, Series, blended, roots, walk
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.rows.tables import Points

# A blend is definite by itself. This only keeps twins and rounding from making it singular.
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Forecaster:
    """Its matrices are those of the live variables."""

    shrinkage: Shrinkage
    memory: Memory | None = None

    @property
    def live(self) -> Array:
        """The numbers of the variables that vary."""
        return self.shrinkage.live

    def at(self, matrix: FittedMatrix, points: Points) -> Iterator[tuple[Array, Array]]:
        """For the next time: some of the points' numbers, and their matrices."""
        step = max(STEP_VALUES // len(self.shrinkage.live) ** 2, 1)
        for start in range(0, len(points), step):
            own = np.arange(start, min(start + step, len(points)))
            base = self.shrinkage(matrix, points.take(own))
            if self.memory is not None:
                root = roots(base, self.shrinkage.axes)[0][:, None]
                base = self._blended(base, root @ self.memory.state @ root.mT)
            yield own, base

    def along(self, matrix: FittedMatrix, series: Series) -> Iterator[tuple[Array, Array]]:
        """Likewise for later rows, each after the memory has seen those of earlier times."""
        if self.memory is None:
            yield from self.at(matrix, series.points)
            return
        for own, base, states in self._walk(matrix, series, self.memory.state.copy(), True):
            yield own, self._blended(base, states)

    def updated(self, matrix: FittedMatrix, series: Series) -> "Forecaster":
        assert self.memory is not None
        state, last = self.memory.state.copy(), float(series.time.max(initial=self.memory.last))
        list(self._walk(matrix, series, state, False))
        return replace(self, memory=replace(self.memory, state=state, last=last))

    def _walk(
        self, matrix: FittedMatrix, series: Series, state: Array, wanted: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        assert self.memory is not None
        how = self.memory.half_lives, self.memory.offset, np.full(len(series), wanted)
        return walk(series, partial(self.shrinkage, matrix), self.shrinkage.axes, state, *how)

    def _blended(self, base: Array, states: Array) -> Array:
        assert self.memory is not None
        how = self.memory.weights, self.memory.factor
        return floored(blended(base, states[:, 0], states[:, 1], *how), np.full(len(base), _FLOOR))
