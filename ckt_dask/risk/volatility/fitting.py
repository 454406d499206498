"""Find the variables whose volatility clusters, and fit each one's rates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, signal, special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.volatility import follow_variance
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.removal import present
from ckt_dask.margins.whole.masses import MOST_TIES, bounds_of, point_masses, tied_share
from ckt_dask.margins.whole.scaled import LocationScale
from ckt_dask.risk.volatility.model import Filter, Scales, Volatility
from ckt_dask.rows.checks.quick_fit import rank_shares
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Rows

_FEWEST_TIMES, _KNOTS = 50, 10
# A bound must lie so many of the variable's usual spreads away, as 0 does from a gross return.
_ROOM = 15
# A series with more memory than this in its level has large residuals in a row for that reason,
# and a wider law about the same centre would not be the next time's.
_MOST_MEMORY = 0.5
# The chance of finding clusters in a table that has none, whose risks then get a little noise.
_LEVEL = 0.02
# The test sets each size against a mean of the earlier ones with this decay, as a usual GARCH has.
_TESTED_DECAY = 0.92
# Where a table has clusters, a variable shares them unless a constant variance has a log posterior
# that is higher by this much. A short series alone would often miss its own.
_BENEFIT_OF_DOUBT = 2.0
# The rates are fitted as if the noise were Student's, which bounds a wild row's pull.
_FREEDOM = 6
# A normal prior for the parameters of `_rates`, and then for the noise's log scale. It is centred
# on what stocks up to 2019 have. A tighter one steadies a short series, and biases an unusual one.
_PRIOR_MEAN = np.array([3.3, -1.2, 0.4, 1.0, 0.0])
_PRIOR_DEVIATION = np.array([0.8, 0.7, 0.6, 1.5, 10.0])
_MOST_NEWS_SHARE = 0.5
# The noise of a typical return has so many times its mean size as its standard deviation.
_DEVIATION_PER_SIZE = 1.35


@dataclass(frozen=True)
class Candidate:
    """A variable's `filter`, its `gain` in log posterior over a constant variance, and its `sizes`.

    Those are by row: the ranks of its surprises' sizes given the covariates, less their mean.
    """

    filter: Filter
    gain: float
    sizes: Array


def candidates(rows: Rows, columns: range, regressors: Regressors, seed: int) -> list[Candidate]:
    """Those of the `columns` that a volatility could describe. The rows are in time order."""
    each = (_candidate(rows, column, regressors, seed) for column in columns)
    return [own for own in each if own is not None]


def clustering(rows: Rows, batches: list[list[Candidate]]) -> tuple[Filter, ...]:
    """The filters to keep. The variables are tested together, and each by itself."""
    assert rows.time is not None
    found = [own for batch in batches for own in batch]
    if not found:
        return ()
    alone = min(_clusters_pvalue(own.sizes, rows.time) for own in found)
    together = _clusters_pvalue(np.sum([own.sizes for own in found], axis=0), rows.time)
    if 2 * min(alone * len(found), together) > _LEVEL:
        return ()
    return tuple(own.filter for own in found if own.gain > -_BENEFIT_OF_DOUBT)


def scales_of_series(y: Array) -> Scales:
    """For values by (time, variable), without covariates: at each time, and at the next."""
    n_times, width = y.shape
    time = np.arange(n_times + 1)
    y = np.vstack([y, np.full(width, np.nan)])
    rows = Rows(np.zeros((len(y), 1)), y, time, time=time.astype(float))
    regressors = Regressors.of(Covariates((), named=True), ())
    filters = clustering(rows, [candidates(rows, range(width), regressors, seed=0)])
    if not filters:
        return Scales.usual(*y.shape)
    return Volatility(filters, width, -np.inf, dated=False).along(rows)[0]


def _fit_filter(residuals: Array, time: Array, weight: Array) -> tuple[float, Array, Array, float]:
    """The `unit`, `rates` and `offsets` of a `Filter`, and the gain of a `Candidate`."""
    sizes = np.abs(residuals[~np.isnan(residuals)])
    unit = float(_DEVIATION_PER_SIZE * np.minimum(sizes, np.quantile(sizes, 0.995)).mean())
    posterior = _Posterior(residuals / unit, time, weight)
    best = optimize.minimize(posterior.loss, _PRIOR_MEAN, method="L-BFGS-B", tol=1e-6)
    constant = optimize.minimize_scalar(posterior.misfit, bounds=(-5, 2))
    variants = best.x + np.vstack([0 * best.x, posterior.errors(best.x)])
    offsets = np.array([2 * np.mean(posterior.log_scales(own) - own[-1]) for own in variants])
    return unit, np.array(list(map(_rates, variants))), offsets, float(constant.fun - best.fun)


def _candidate(rows: Rows, column: int, regressors: Regressors, seed: int) -> Candidate | None:
    known = present(rows, [column])
    masses = point_masses(known.y[:, 0])
    rest = known.take(~np.isin(known.y[:, 0], masses))
    assert rest.time is not None
    assert rows.time is not None
    if len(np.unique(rest.time)) < _FEWEST_TIMES or not _can_be_scaled(rest.y[:, 0], masses):
        return None

    lesson = Lesson.of(rest, regressors.without_rare_labels(rest), seed, False)
    body = LocationScale.of(lesson, lesson.additive.coarser(_KNOTS))
    normal = special.ndtri(body.ranks(rest, rest.y[:, 0]))
    before = _of_time_before(normal, rest.time)
    memory = (before @ normal) / (before @ before + 1e-300)
    if abs(memory) > _MOST_MEMORY:
        return None
    sizes = np.zeros(len(rows))
    y = rows.y[:, column]
    sizes[~np.isnan(y) & ~np.isin(y, masses)] = rank_shares(np.abs(normal - memory * before)) - 0.5

    mass = float(masses[0]) if len(masses) else np.nan
    middle = float(body.at(rest)[0].mean())
    blank = Filter(column, body, mass, middle, 1.0, np.zeros((1, 4)), np.zeros(1), np.ones((1, 2)))
    residuals = blank.residuals(rows, blank.centres(rows))
    unit, rates, offsets, gain = _fit_filter(residuals, rows.time, rows.weights)
    state = np.ones((len(rates), 2))
    return Candidate(
        replace(blank, unit=unit, rates=rates, offsets=offsets, state=state), gain, sizes
    )


def _can_be_scaled(y: Array, masses: Array) -> bool:
    """Whether a stretch about the middle keeps the variable's bounds, its ties and its `masses`."""
    low, middle, high = np.quantile(y, [0.16, 0.5, 0.84])
    has_room = np.abs(np.subtract(bounds_of(y), middle)).min() > _ROOM * (high - low) / 2
    is_central = len(masses) < 2 and ((low < masses) & (masses < high)).all()
    return bool(has_room and is_central and tied_share(y) <= MOST_TIES)


def _of_time_before(values: Array, time: Array) -> Array:
    """For each row, the mean of the values of the time before its own."""
    number = np.unique(time, return_inverse=True)[1]
    means = np.bincount(number, values) / np.bincount(number)
    return np.append(0, means)[number]


def _clusters_pvalue(sizes: Array, time: Array) -> float:
    """The one-sided score test of no GARCH, on ranks, so that no wild row decides it."""
    sums = np.bincount(np.unique(time, return_inverse=True)[1], sizes)
    products = sums * signal.lfilter([0, 1], [1, -_TESTED_DECAY], sums)
    return float(special.ndtr(-products.sum() / (np.linalg.norm(products) + 1e-300)))


def _rates(parameters: Array) -> Array:
    """As `follow_variance` takes them. Any parameters keep the variance positive and stable."""
    persistence, news_share, of_level = special.expit(parameters[[0, 1, 3]])
    of_news = persistence * _MOST_NEWS_SHARE * news_share
    return np.array([persistence, of_news, np.tanh(parameters[2]), of_level])


@dataclass(frozen=True)
class _Posterior:
    """Of one variable's parameters. The rows of one time count as one."""

    residuals: Array
    time: Array
    weight: Array

    def loss(self, parameters: Array) -> float:
        from_prior = (parameters - _PRIOR_MEAN) / _PRIOR_DEVIATION
        return self.misfit(self.log_scales(parameters)) + from_prior @ from_prior / 2

    def misfit(self, log_scales: Array | float) -> float:
        """The negative log likelihood."""
        spread = (_FREEDOM + 1) / 2 * np.log1p(self._squares * np.exp(-2 * log_scales) / _FREEDOM)
        return float(self._shares @ (log_scales + spread))

    def log_scales(self, parameters: Array) -> Array:
        variances, rates = np.empty(len(self.time)), _rates(parameters)
        follow_variance(variances, np.ones(2), rates, self.residuals, self.weight, self.time)
        return np.log(variances[self._known]) / 2 + parameters[-1]

    def errors(self, parameters: Array) -> Array:
        """By (direction, parameter): a root of their covariance, whatever the noise's true law."""
        at, step = self.log_scales(parameters), 1e-4
        moved = [self.log_scales(parameters + own) for own in step * np.eye(len(parameters))]
        slopes = (np.array(moved) - at) / step
        squares = self._squares * np.exp(-2 * at)
        part = squares / (_FREEDOM + squares)
        score, curvature = (_FREEDOM + 1) * part - 1, 2 * (_FREEDOM + 1) * part * (1 - part)
        information = curvature.mean() ** 2 / score.var() * (slopes * self._shares) @ slopes.T
        values, vectors = np.linalg.eigh(information + np.diag(_PRIOR_DEVIATION**-2.0))
        return (vectors / np.sqrt(values)).T

    @cached_property
    def _known(self) -> Array:
        return np.flatnonzero(~np.isnan(self.residuals))

    @cached_property
    def _squares(self) -> Array:
        return self.residuals[self._known] ** 2

    @cached_property
    def _shares(self) -> Array:
        number = np.unique(self.time[self._known], return_inverse=True)[1]
        weight = self.weight[self._known]
        return weight / np.bincount(number, weight)[number]
