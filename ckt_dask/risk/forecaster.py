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

    @property
    def remembers(self) -> bool:
        return self.memory is not None

    @property
    def only_forecasts(self) -> bool:
        """Whether it has a memory that was asked for."""
        return self.memory is not None and self.memory.asked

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
        """Likewise for rows in any order, each after the memory has seen those of earlier times.

        The saved state serves only times after its last. Earlier rows start from a blank memory.
        """
        if self.memory is None:
            yield from self.at(matrix, series.points)
            return
        order = np.argsort(series.time, kind="stable")
        seen, later = np.split(order, [np.count_nonzero(series.time <= self.memory.last)])
        for some, state in (seen, 0 * self.memory.state), (later, self.memory.state.copy()):
            for own, base, states in self._walk(matrix, series.take(some), state, True):
                yield some[own], self._blended(base, states)

    def updated(self, matrix: FittedMatrix, series: Series) -> "Forecaster":
        """The series is in the order of time, and later than the memory's last."""
        assert self.memory is not None
        state, last = self.memory.state.copy(), float(series.time.max(initial=self.memory.last))
        list(self._walk(matrix, series, state, False))
        return Forecaster(self.shrinkage, replace(self.memory, state=state, last=last))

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
