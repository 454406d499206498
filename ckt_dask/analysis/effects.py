"""One covariate's own effect, with the other covariates averaged over the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ckt_dask.analysis.answers import subgroup_means
from ckt_dask.analysis.subgroups import Subgroups
from ckt_dask.analysis.table import Tabulator
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.rows.tables import Points

# So many of the histogram's rows set the height of an effect, and so many its shape. The error of
# leaving out the others is in the band.
_ROWS_FOR_HEIGHT, _ROWS_FOR_SHAPE = 8192, 256
# The points whose columns are held at once.
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Population:
    """The rows of some `levels`, with some numeric covariates `held` at values, by axis."""

    levels: Array
    held: Mapping[int, float] = field(default_factory=dict)


def label_means(
    tabulator: Tabulator, categories: Sequence[int], population: Population
) -> pd.DataFrame:
    """As `average` by these categories, with each subgroup's `rows` and one `level` of it.

    Simultaneous intervals follow Sidak's rule, which holds however the means are correlated. A
    mean is NaN if a held value lies beyond its subgroup's rows.
    """
    fitted = tabulator.fitted
    histogram = required(fitted.domain.histogram, "averages")
    names = [fitted.covariates.categorical[category].name for category in categories]
    subgroups = Subgroups.of(fitted, names, None)
    levels = histogram.level[[bins[0] for bins in subgroups.members]]
    kept = np.flatnonzero(np.isin(levels, population.levels))
    subgroups = subgroups.take(kept)

    confidence = tabulator.level or 0.95
    if tabulator.simultaneous:
        confidence **= 1 / max(len(kept), 1)
    means = subgroup_means(fitted, subgroups, confidence, population.held)
    for axis, value in population.held.items():
        asked = np.array([value])
        beyond = [
            _beyond(fitted, histogram.level[bins], axis, asked)[0] for bins in subgroups.members
        ]
        means.loc[_far(fitted, population.levels, axis, asked) | np.array(beyond, bool)] = np.nan
    return means.assign(rows=subgroups.rows, level=levels[kept])


def own_effect(
    tabulator: Tabulator, axis: int, values: Array, population: Population
) -> pd.DataFrame:
    """The mean of the curve over the rows, if they all had each of these values on an axis.

    That is Friedman's partial dependence. The columns are those of `Tabulator.named`, and a value
    is `extrapolated` if none of the rows is near it on this axis, or near a held value on its own.
    """
    fitted = tabulator.fitted.portable()
    histogram = required(fitted.domain.histogram, "averages")
    bins = np.flatnonzero(np.isin(histogram.level, population.levels))
    table = pd.DataFrame(np.nan, range(len(values)), [fitted.measure.column, "lower", "upper"])
    if not len(bins):
        return table.assign(extrapolated=True)

    # With the axis held too, bins that differ only along it are one row.
    middle = values[len(values) // 2]
    points = histogram.points_with({**population.held, axis: middle}).take(bins)
    everyone = _Background.of(points, histogram.weight[bins], histogram.squares[bins])
    many = everyone.thinned(_ROWS_FOR_HEIGHT)
    few = many.thinned(_ROWS_FOR_SHAPE)

    at_middle = fitted.evaluate(many.points, None)[0]
    few_at_middle = fitted.evaluate(few.points, None)[0]
    each = fitted.evaluate(few.moved(axis, values), tabulator.level, tabulator.simultaneous)
    tau, lowers, uppers = each.reshape(3, len(values), -1)
    shift = many.share @ at_middle - few.share @ few_at_middle
    estimate = np.clip(tau @ few.share + shift, -1, 1)
    table[fitted.measure.column] = estimate

    if fitted.band is not None and tabulator.level is not None:
        centre, error = _curve_errors(fitted, few, axis, values, tau, [axis, *population.held])
        # Other rows would have had other covariates, and so would other thinnings.
        sampling = few.spread(tau) * everyone.inverse_size
        sampling += many.spread(at_middle) * many.thinning
        sampling += few.spread(tau - few_at_middle) * few.thinning
        critical = fitted.band.critical(tabulator.level, tabulator.simultaneous)
        lower, upper = _bounds(estimate, centre + shift, critical * np.sqrt(error**2 + sampling))
        # Beside a step tau can err only towards its other side, as each row's own band knows.
        slack = critical * np.sqrt(sampling)
        table["lower"] = np.maximum(lower, lowers @ few.share + shift - slack)
        table["upper"] = np.minimum(upper, uppers @ few.share + shift + slack)

    far = _far(fitted, population.levels, axis, values)
    for other, value in population.held.items():
        far |= _far(fitted, population.levels, other, np.array([value]))
    return fitted.measure.shown(table).assign(extrapolated=far)


def _beyond(fitted: Fitted, levels: Array, axis: int, values: Array) -> Array:
    """Whether each value on an axis lies outside the range of these levels' rows."""
    reach = fitted.domain.support.percentiles[np.unique(levels), axis]
    return (values < reach.min()) | (values > reach.max())


def _far(fitted: Fitted, levels: Array, axis: int, values: Array) -> Array:
    """Whether it lies there, or in a gap between those rows."""
    histogram = required(fitted.domain.histogram, "averages")
    bins = np.flatnonzero(np.isin(histogram.level, levels))
    if not len(bins):
        return np.ones(len(values), bool)
    along = Points(np.zeros(len(values), np.int64), values[:, None])
    return _beyond(fitted, levels, axis, values) | histogram.along(axis, bins).far(along)


@dataclass(frozen=True)
class _Background:
    """The distinct `points` that an effect is averaged over, each with its `share`.

    Attributes
    ----------
    inverse_size : one over the effective number of the rows behind them.
    thinning : one over the number of draws that picked them, or 0 if none was left out.
    """

    points: Points
    share: Array
    inverse_size: float
    thinning: float = 0.0

    @classmethod
    def of(cls, points: Points, weight: Array, squares: Array) -> "_Background":
        """They come in order of level and value, so that an even draw is a stratified one."""
        order = np.lexsort([*points.z.T[::-1], points.level])
        points = points.take(order)
        differs = (np.diff(points.level) != 0) | np.diff(points.z, axis=0).any(axis=1)
        starts = np.flatnonzero(np.append(True, differs))
        total = weight.sum(dtype=float)
        share = np.add.reduceat(weight[order] / total, starts)
        return cls(points.take(starts), share, float(squares.sum(dtype=float) / total**2))

    def thinned(self, most: int) -> "_Background":
        if len(self.points) <= most:
            return _Background(self.points, self.share, self.inverse_size)
        drawn = np.searchsorted(np.cumsum(self.share), (np.arange(most) + 0.5) / most)
        kept, times = np.unique(drawn, return_counts=True)
        return _Background(self.points.take(kept), times / most, self.inverse_size, 1 / most)

    def moved(self, axis: int, values: Array) -> Points:
        """All the points at the first of these values, then all at the second, and so on."""
        z = np.tile(self.points.z, (len(values), 1))
        z[:, axis] = np.repeat(values, len(self.points))
        return Points(np.tile(self.points.level, len(values)), z)

    def spread(self, tau: Array) -> Array:
        """The variance over the points, which are the last axis of `tau`."""
        return (tau - (tau @ self.share)[..., None]) ** 2 @ self.share


def _curve_errors(
    fitted: Fitted, rows: _Background, axis: int, values: Array, tau: Array, asked: list[int]
) -> tuple[Array, Array]:
    """By value: the centre and the standard error of the mean of `tau`, by (value, row)."""
    centre, error = np.empty((2, len(values)))
    length = max(_POINTS_AT_ONCE // len(rows.points), 1)
    for start in range(0, len(values), length):
        run = slice(start, start + length)
        weights = np.kron(np.eye(len(values[run])), rows.share)
        points = rows.moved(axis, values[run])
        centre[run], error[run] = fitted.combine(points, tau[run].ravel(), weights, asked)
    return centre, error


def _bounds(estimate: Array, centre: Array, half: Array) -> tuple[Array, Array]:
    """The default's interval around its `centre`, joined with that around the method's estimate.

    Both are symmetric on the logit scale, as the curve's own band is.
    """
    middles = np.clip([centre, estimate], -1 + 1e-9, 1 - 1e-9)
    reach = half / (1 - middles[0] ** 2)
    logits = np.arctanh(middles)
    return np.tanh(logits.min(axis=0) - reach), np.tanh(logits.max(axis=0) + reach)
