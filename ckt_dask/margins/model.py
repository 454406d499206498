"""Each variable's distribution given the regressors: fitted on a sample, then applied to any rows.

Tau at z does not change under an increasing map of a variable, even one that depends on z. So a
variable without ties is replaced by a score that has one distribution in all rows. That would
invent an order among tied values, so a tied variable stays as it is, and its location only tells
which rows may pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import count_below
from ckt_dask.margins.basis import MarginBasis, Regressors, Smooth
from ckt_dask.margins.lookup import Lookup, Segments
from ckt_dask.margins.network import Network
from ckt_dask.margins.noise import Scale, Shape
from ckt_dask.margins.regressors import OutOfFold
from ckt_dask.rows.subsets import fold_of
from ckt_dask.rows.tables import Rows

# So many rows keep their work near the processor, and make little of each call's own cost.
_BATCH = 16_384


@dataclass(frozen=True)
class Margin:
    """One variable's. Unless it is tied, `response` transforms each of its sampled `values`.

    The location is the columns times `coef`, or what is `learned` by a user's regressor.
    """

    values: Array
    response: Array | None
    coef: Array
    learned: OutOfFold | None = None
    scale: Scale | None = None
    shape: Shape | None = None

    @property
    def tied(self) -> bool:
        return self.response is None

    def transformed(self, y: Array) -> Array:
        assert self.response is not None
        # A step function, because interpolating would depend on more than the order.
        return self.response[count_below(np.ascontiguousarray(y), self.values[:-1])]


@dataclass(frozen=True)
class Margins:
    """The columns are those of the `basis`, and then the `network`'s.

    `freedom` is the share of the sample's degrees of freedom that the locations used up, and
    `shrunk` the share of the noise's variance that the penalties are expected to have left.
    """

    regressors: Regressors
    basis: MarginBasis
    margins: tuple[Margin, ...]
    seed: int
    freedom: float
    by_user: bool = False
    network: Network | None = None
    shrunk: float = 0.0

    @property
    def tied(self) -> Array:
        return np.array([margin.tied for margin in self.margins])

    @property
    def reshapes(self) -> bool:
        return any(margin.shape for margin in self.margins)

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup.of(self.basis, np.column_stack([m.coef for m in self.margins]))

    def folds(self, rows: Rows) -> Array:
        """What a user's regressor needs to know of the rows, beside their regressors."""
        if not self.by_user:
            return np.zeros(len(rows), np.int8)
        return fold_of(self.regressors.unclocked(rows).units(), self.seed)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """The variables as they are to be compared, and their locations."""
        y, locations = np.empty(rows.y.shape), np.empty(rows.y.shape)
        for run, some, at in self.batches(rows):
            y[run], locations[run] = at.compared(some.y), at.locations
        return y, locations

    def batches(self, rows: Rows) -> Iterator[tuple[slice, Rows, "Conditional"]]:
        """Runs of the rows, each with its distributions."""
        for start in range(0, len(rows), _BATCH):
            run = slice(start, start + _BATCH)
            some = rows.take(run)
            yield run, some, Conditional(self, self.regressors(some), self.folds(some))

    @property
    def method(self) -> str:
        if (learned := self.margins[0].learned) is not None:
            return type(learned.fits[0]).__name__
        parts = ["splines" if any(isinstance(t, Smooth) for t in self.basis.terms) else "means"]
        more = {
            "calendar": self.regressors.cycles,
            "interactions": self.basis.couples,
            "steps": self.basis.steps,
            "a network": self.network,
        }
        return ", ".join(parts + [name for name, used in more.items() if used])


class Conditional:
    """The variables' distributions at some rows' regressors.

    `locations` are by (row, variable), in units of the noise.
    """

    def __init__(self, model: Margins, matrix: Array, fold: Array) -> None:
        self.margins, self._known = model.margins, Segments()
        matrix = model.regressors.with_cycles(matrix)
        # By column in memory, with room for a location after the regressors.
        self._beside = np.empty((len(matrix), matrix.shape[1] + 1), order="F")
        self._beside[:, :-1] = matrix
        self.matrix = matrix = self._beside[:, :-1]
        network = model.network
        self.hidden = network(matrix, self._known) if network else np.empty((len(matrix), 0))
        self.locations = model.lookup(matrix, self._known, self.hidden)
        for location, margin in zip(self.locations.T, self.margins, strict=True):
            if margin.learned is not None:
                location += margin.learned(model.regressors.one_hot(matrix), fold)

    def compared(self, y: Array) -> Array:
        """Each variable's score, or a tied one itself."""
        both = enumerate(zip(y.T, self.margins, strict=True))
        return np.column_stack(
            [x if own.tied else self.score(j, own.transformed(x)) for j, (x, own) in both]
        )

    def beside(self, variable: int) -> Array:
        """The regressors of a variable's scale and shape. The next call overwrites them."""
        self._beside[:, -1] = self.locations[:, variable]
        return self._beside

    def noise(self, variable: int) -> tuple[Array, Array]:
        """Its centre, and its size."""
        location, scale = self.locations[:, variable], self.margins[variable].scale
        if scale is None:
            return location, np.ones(len(location))
        shift, size = scale(self.beside(variable), self.hidden, self._known)
        return location + shift, size

    def score(self, variable: int, response: Array) -> Array:
        centre, size = self.noise(variable)
        residual = (response - centre) / size
        if (shape := self.margins[variable].shape) is None:
            return residual
        return shape.scores(residual, shape.series(self.beside(variable), self.hidden, self._known))
