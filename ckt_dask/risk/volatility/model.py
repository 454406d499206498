"""A fitted volatility: what it makes of the next time, and of rows in time."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.volatility import follow_variance
from ckt_dask.margins.whole.scaled import LocationScale
from ckt_dask.rows.tables import Arrays, Rows

# A walk along rows that a fit has already seen takes its first variance from so many times.
WARM_UP = 20


@dataclass(frozen=True)
class Scales(Arrays):
    """By (row, variable). A value lies `factor` times as far from its `centre` as usually."""

    centre: Array
    factor: Array

    @classmethod
    def usual(cls, n_rows: int, width: int) -> "Scales":
        return cls(np.zeros((n_rows, width)), np.ones((n_rows, width)))

    def removed(self, y: Array) -> Array:
        """The values as they would be at the usual volatility."""
        return np.where(self.factor == 1, y, self.centre + (y - self.centre) / self.factor)

    def applied(self, usual: Array, variable: int) -> Array:
        """The inverse, for one variable's values by (row, draw)."""
        centre, factor = self.centre[:, [variable]], self.factor[:, [variable]]
        return np.where(factor == 1, usual, centre + (usual - centre) * factor)


@dataclass(frozen=True)
class Filter:
    """For the variable in one `column`. Its residuals are its distances from a centre, in `unit`s.

    The centre is the `body`'s location, or else the value of a point `mass`, such as a stale
    price's return of 0, which then says nothing of the variance. A row that lacks a covariate
    takes the mean centre, the `middle`.

    `rates` and `state` are as in `follow_variance`, by variant. The first variant is the estimate,
    and each other one lies a standard error away in a direction of its own. `offsets` has the mean
    of each one's log variance over the fitted rows.
    """

    column: int
    body: LocationScale
    mass: float
    middle: float
    unit: float
    rates: Array
    offsets: Array
    state: Array

    def __post_init__(self) -> None:
        # These may come from a file.
        count = len(self.offsets)
        fits = self.rates.shape == (count, 4) and self.state.shape == (count, 2)
        if not (fits and np.isfinite(self.rates).all() and (self.state > 0).all()):
            raise ValueError("the volatility does not fit its rates")

    @property
    def error(self) -> float:
        """The standard error of the logarithm of the next volatility."""
        logs = np.log(self.state[:, 0]) - self.offsets
        return float(np.linalg.norm(logs[1:] - logs[0]) / 2)

    def centres(self, rows: Rows) -> Array:
        if not np.isnan(self.mass):
            return np.full(len(rows), self.mass)
        out = np.full(len(rows), self.middle)
        if (complete := rows.complete).any():
            out[complete] = self.body.at(rows.take(complete))[0]
        return out

    def residuals(self, rows: Rows, centres: Array) -> Array:
        y = rows.y[:, self.column]
        return np.where(y == self.mass, np.nan, (y - centres) / self.unit)


@dataclass(frozen=True)
class Progress:
    """How far a walk along some rows has come: the filters' `states` after this `time`."""

    states: Array
    time: float


@dataclass(frozen=True)
class Volatility:
    """The `filters` of those among `width` variables whose volatility clusters.

    `last` is the latest time seen, in days since 1970 if the times are `dated`.
    """

    filters: tuple[Filter, ...]
    width: int
    last: float
    dated: bool

    @property
    def start(self) -> Progress:
        """Before any row, each variance is the usual one."""
        return Progress(np.ones_like(self._states), -np.inf)

    @property
    def errors(self) -> Array:
        """By variable, as `Filter.error`."""
        out = np.zeros(self.width)
        out[[own.column for own in self.filters]] = [own.error for own in self.filters]
        return out

    def at(self, rows: Rows) -> Scales:
        """For the next time."""
        scales = Scales.usual(len(rows), self.width)
        for own in self.filters:
            scales.centre[:, own.column] = own.centres(rows)
            scales.factor[:, own.column] = np.sqrt(own.state[0, 0])
        return scales

    def along(self, rows: Rows, since: Progress | None = None) -> tuple[Scales, Progress]:
        """Each row's scales, from the rows of earlier times. The rows may come in any order.

        The saved state has seen the times up to `last`, and so serves only later ones. Earlier rows
        are walked again, from the variance of their first times. A walk may go on `since` an
        earlier part of it.
        """
        assert rows.time is not None
        since = since or self.start
        order = np.argsort(rows.time, kind="stable")
        seen, later = np.split(order, [np.count_nonzero(rows.time <= self.last)])
        scales, states = self.at(rows), since.states.copy()
        if len(seen) and since.time == -np.inf:
            first = seen[self.warming_up(rows.time[seen])]
            states[:, :, 0] = self._variances(rows.take(first), scales.take(first))[:, None]
        self._walk(rows, seen, scales, states)
        if len(later) and since.time <= self.last:
            states = self._states
        self._walk(rows, later, scales, states)
        return scales, Progress(states, float(rows.time.max(initial=since.time)))

    def warming_up(self, time: Array) -> Array:
        """Which rows with these times start a walk of their own, and so are seen by it."""
        return (time <= self.last) & (np.unique(time, return_inverse=True)[1] < WARM_UP)

    def after(self, progress: Progress) -> "Volatility":
        if progress.time <= self.last:
            return self
        each = zip(self.filters, progress.states, strict=True)
        filters = tuple(replace(own, state=state) for own, state in each)
        return replace(self, filters=filters, last=progress.time)

    @property
    def _states(self) -> Array:
        return np.array([own.state for own in self.filters])

    def _variances(self, rows: Rows, scales: Scales) -> Array:
        """By filter, over these rows and one more with the usual variance."""
        squares = [own.residuals(rows, scales.centre[:, own.column]) ** 2 for own in self.filters]
        return (np.nansum(squares, axis=1) + 1) / (np.sum(~np.isnan(squares), axis=1) + 1)

    def _walk(self, rows: Rows, some: Array, scales: Scales, states: Array) -> None:
        """Along `some` of the rows. Their factors are filled in, and the `states` advanced."""
        rows, variances = rows.take(some), np.empty(len(some))
        assert rows.time is not None
        for own, by_variant in zip(self.filters, states, strict=True):
            residuals = own.residuals(rows, scales.centre[some, own.column])
            # The estimate comes last, so that its variances stay.
            for state, rates in zip(by_variant[::-1], own.rates[::-1], strict=True):
                follow_variance(variances, state, rates, residuals, rows.weights, rows.time)
            scales.factor[some, own.column] = np.sqrt(variances)
