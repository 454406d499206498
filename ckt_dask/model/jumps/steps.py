"""Steps on top of a smooth basis, and what is known of where each one is."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.structured import with_border

# Relative to a spline's first bend. It sets the change of slope at a jump that a band allows for.
_BEND_ROUGHNESS = 0.01
# Beyond this, a logistic curve is flat to the last bit, and its exponential could overflow.
_SATURATED = 40.0


def apart(u: Array, place: Array | float, cyclic: bool) -> Array:
    """How far past a place each scaled value is; on a circle, the short way round."""
    return (u - place + 0.5) % 1 - 0.5 if cyclic else u - place


def rise(offset: Array, width: Array | float, cyclic: bool) -> Array:
    """From -1/2 to 1/2 around an offset of 0. On a circle it falls back evenly, as a saw does."""
    # This is tanh(offset / width) / 2. In place and through exp, it takes a third of the time.
    up = offset * (2 / width)
    np.clip(up, -_SATURATED, _SATURATED, out=up)
    np.exp(up, out=up)
    up += 1
    np.divide(-1, up, out=up)
    up += 0.5
    return up - offset * np.tanh(0.5 / width) if cyclic else up


@dataclass(frozen=True)
class Step:
    """A rise along one axis, in some `levels`. `place` and `width` are on the scaled axis."""

    axis: int
    scaling: Scaling
    levels: Array
    place: float
    width: float

    def column(self, points: Points) -> Array:
        return self.moved(points, np.array([self.place]), np.array([self.width]))[0]

    def bend(self, points: Points) -> Array:
        """A column whose slope changes at the step."""
        offset = self.scaling(points.z[:, self.axis]) - self.place
        bent = np.sin(np.pi * offset) / np.pi if self.scaling.cyclic else offset
        return np.abs(bent) * np.isin(points.level, self.levels)

    def moved(self, points: Points, places: Array, widths: Array) -> Array:
        """By (alternative, point): the column at other places and widths."""
        cyclic = self.scaling.cyclic
        offset = apart(self.scaling(points.z[:, self.axis]), places[:, None], cyclic)
        return rise(offset, widths[:, None], cyclic) * np.isin(points.level, self.levels)


@dataclass(frozen=True)
class SteppedBasis:
    """A smooth basis, a change of slope at each of the `bends`, and a free column for each step."""

    smooth: SplineBasis | LevelBasis
    steps: tuple[Step, ...]
    bends: tuple[Step, ...] = ()

    def columns(self, points: Points) -> Array:
        return np.column_stack([self.smooth.columns(points), *self._added(points)])

    def columns_for_fit(self, points: Points) -> Array:
        return with_border(self.smooth.columns_for_fit(points), self._added(points))

    def _added(self, points: Points) -> list[Array]:
        return [*(s.bend(points) for s in self.bends), *(s.column(points) for s in self.steps)]

    def roughness(self) -> Array:
        """The bends share a term."""
        terms = self.smooth.roughness()
        if self.bends:
            terms = block_diag(terms, np.full(len(self.bends), _BEND_ROUGHNESS))
        return np.pad(terms, ((0, 0), (0, len(self.steps))))

    def slopes(self) -> Array:
        return np.pad(self.smooth.slopes(), (0, len(self.bends) + len(self.steps)))

    def kinds(self) -> list[str]:
        return self.smooth.kinds() + ["curve"] * bool(self.bends)


@dataclass(frozen=True)
class Change:
    """What the data say of one step. It is a jump if `sudden`, and otherwise a steep slope.

    `step` is the best guess, and `size` its change in tau. `drop`, by (width, place), is the log
    likelihood that each alternative loses; the first width is that of a jump. `between`, by
    (end, place), holds the nearest scaled values on either side at which there are pairs. The
    spline makes up for an alternative beyond its `resolution`, so the band leaves those out.
    """

    step: Step
    sudden: bool
    size: float
    widths: Array
    places: Array
    drop: Array
    between: Array
    resolution: float = np.inf

    def interval(self, level: float) -> Array:
        """The ends of an interval for the place of a jump, on the scaled axis."""
        inside = np.flatnonzero(self.drop[0] <= self.drop[0].min() + most_drop(1 - level))
        ends = self.between[0, inside[0]], self.between[1, inside[-1]]
        return np.array([min(ends[0], self.step.place), max(ends[1], self.step.place)])

    def extent(self, points: Points, most: float) -> Array:
        """The least and the greatest value of the step's column, over the likely alternatives."""
        away = np.abs(self.places - self.step.place) + 2 * (self.widths[:, None] - self.step.width)
        likely = (self.drop <= most) & (away <= self.resolution) | (self.drop == 0)
        rows = np.flatnonzero(likely.any(axis=1))
        first, last = likely[rows].argmax(axis=1), -1 - likely[rows, ::-1].argmax(axis=1)
        places, widths = self.places[np.r_[first, last]], np.tile(self.widths[rows], 2)
        columns = self.step.moved(points, places, widths)
        return np.array([columns.min(axis=0), columns.max(axis=0)])


def most_drop(tail: float) -> float:
    """The log likelihood that a change point's true place loses, but for this chance.

    On each side the likelihood is a random walk with drift, whose maximum is exponential.
    """
    return float(-np.log(max(tail, 1e-300) / (1 + np.sqrt(1 - tail))))


def drop_at(critical: float) -> float:
    """The same, for the chance of so many standard errors."""
    return most_drop(2 * special.ndtr(-critical))
