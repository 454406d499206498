"""Fit a copula's margin: a plain body, unless the flexible one is clearly better."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.stats import rankdata

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.learning.likelihoods import fit_log_sizes
from ckt_dask.margins.model import Margins
from ckt_dask.margins.noise import LOG_SCALES, cosines
from ckt_dask.margins.quantiles import Distribution
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.margins.whole.masses import Masses, bounds_of, point_masses
from ckt_dask.margins.whole.scaled import LocationScale
from ckt_dask.margins.whole.tails import Tail
from ckt_dask.rows.tables import Rows
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares

# A tail has a tenth of the rows, or so many times their root: more rows afford a threshold
# further out, where a Pareto law fits better.
_TAIL_SHARE, _PEAKS_PER_ROOT = 0.1, 5.5
_CHECKED = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
_CHECKED_ROWS, _FEWEST_STRETCHED = 6000, 40
# The flexible body must win by so many standard errors. On the rows that it was fitted on, its
# further parameters alone win by two or three.
_CLEARLY = 4.0
# It is also taken if the noise changes its shape, which is found falsely in about this share of
# variables. They then pay with noisier tails.
_FALSE_CHANGES, _MOST_LABELS = 0.02, 50


def fit_marginal(sample: Rows, margins: Margins | None, fit: Callable[[Rows], Margins]) -> Marginal:
    """`sample` has one variable, without gaps. `margins` are its own, if already fitted."""
    y = sample.y[:, 0]
    values, bounds = point_masses(y), bounds_of(y)
    rest = sample.take(~np.isin(y, values))
    margins = fit(rest) if margins is None or len(values) else margins
    lesson, flexible = _lesson(rest, margins), Distribution.of(rest, margins)
    plain = LocationScale.of(lesson, margins.basis)
    if sign := int(np.sign(rest.y.min()) + np.sign(rest.y.max())) // 2 * bool(rest.y.all()):
        logged = LocationScale.of(lesson, margins.basis, sign)
        plain = logged if _advantage(logged, plain, lesson, bounds) > 0 else plain
    own = margins.by_user or _changes_shape(plain, lesson)
    own = own or _advantage(flexible, plain, lesson, bounds) > _CLEARLY
    marginal = _completed(Marginal(flexible if own else plain, plain), lesson, bounds)
    if not len(values):
        return marginal
    # A label may be rare only among the rows off the masses.
    regressors = replace(margins.regressors, cycles=(), merged=()).without_rare_labels(sample)
    whole = Lesson.of(sample, regressors, margins.seed, False)
    return replace(marginal, masses=Masses.of(whole, values))


def refit_marginal(sample: Rows, like: Marginal, fit: Callable[[Rows], Margins]) -> Marginal:
    """On other rows. A plain body keeps its columns, which spares the flexible model."""
    if isinstance(like.body, Distribution) or like.masses is not None:
        return fit_marginal(sample, None, fit)
    regressors = like.body.regressors
    lesson = Lesson(regressors.unclocked(sample), regressors, 0, False)
    plain = LocationScale.of(lesson, like.body.basis, like.body.sign)
    return _completed(Marginal(plain, plain), lesson, (like.tails[0].bound, like.tails[1].bound))


def _lesson(sample: Rows, margins: Margins) -> Lesson:
    return Lesson(margins.regressors.unclocked(sample), margins.regressors, margins.seed, False)


def _completed(marginal: Marginal, lesson: Lesson, bounds: tuple[float, float]) -> Marginal:
    rows, weight = lesson.rows, lesson.rows.weights
    share = min(_TAIL_SHARE, _PEAKS_PER_ROOT / np.sqrt(lesson.weight.sum()))
    marginal = replace(marginal, share=float(share))
    if marginal.plain is not None and not marginal.is_plain:
        each = [_stretch(marginal.plain, lesson, *own) for own in marginal.excesses(rows)]
        marginal = replace(marginal, stretch=np.column_stack(each))
    sides = zip(marginal.excesses(rows), bounds, strict=True)
    tails = (Tail.of(excess, weight[beyond], bound) for (beyond, excess), bound in sides)
    marginal = replace(marginal, tails=tuple(tails))
    # Extremes that come in runs, or in groups, are worth fewer rows.
    outer = np.abs(marginal.body.ranks(rows, rows.y[:, 0]) - 0.5) > 0.5 - share
    score = weight * (outer - np.average(outer, weights=weight))
    effects = [np.sum((unit @ score) ** 2) / (score @ score + 1e-300) for unit in lesson.units]
    worth = weight.sum() ** 2 / (weight @ weight)
    return replace(marginal, n_rows=float(worth / max([1.0, *effects])))


def _stretch(plain: LocationScale, lesson: Lesson, beyond: Array, excess: Array) -> Array:
    """A log-linear model of the mean excess, in which the slopes are shrunk too."""
    roughness = plain.scale_basis.roughness()
    if len(excess) < _FEWEST_STRETCHED:
        return np.zeros(roughness.shape[1])
    columns, size = plain.scale_columns(lesson.rows.take(beyond)), excess / np.median(excess)
    problem = LeastSquares(Design(columns.__getitem__, len(size)), lesson.weight[beyond], roughness)
    return fit_log_sizes(problem.with_slopes_shrunk(), size[:, None], LOG_SCALES)[:, 0]


def _changes_shape(plain: LocationScale, lesson: Lesson) -> bool:
    """Neyman's smooth test: does the noise's skewness or kurtosis follow a regressor?"""
    rows, weight = lesson.rows, lesson.weight
    quartiles = plain.values(rows, np.tile([0.25, 0.75], (len(rows), 1)))
    numbers = [quartiles.sum(axis=1), np.ptp(quartiles, axis=1)]
    columns = []
    for x, n_labels in zip(lesson.matrix.T, lesson.regressors.kinds[0], strict=True):
        numbers += [] if n_labels else [x]
        columns += [1.0 * (x == own) for own in np.unique(x)[:_MOST_LABELS]] if n_labels else []
    columns += [*np.hstack([cosines((rankdata(x) - 0.5) / len(x), 2) for x in numbers]).T]
    along = np.column_stack(columns) - np.average(columns, axis=1, weights=weight)
    # The location and the scale were fitted, so only what they cannot mimic tells.
    noise = special.ndtri(plain.ranks(rows, rows.y[:, 0])).clip(-3, 3)
    fitted = np.column_stack([noise**0, plain.scores_of(noise)])
    shapes = np.column_stack([noise, noise**2, noise**3 - 3 * noise, noise**4 - 6 * noise**2])
    shapes -= fitted @ np.linalg.lstsq(fitted, shapes)[0]
    largest = 0.0
    for shape in shapes.T:
        terms = along * (weight * shape)[:, None]
        variances = [np.sum(own**2, axis=0) for own in (terms, *(u @ terms for u in lesson.units))]
        largest = max(largest, np.max(terms.sum(0) ** 2 / (np.max(variances, axis=0) + 1e-9)))
    return bool(2 * along.shape[1] * special.chdtrc(1, largest) < _FALSE_CHANGES)


def _advantage(
    other: Distribution | LocationScale,
    plain: LocationScale,
    lesson: Lesson,
    bounds: tuple[float, float],
) -> float:
    """The other body's in quantile loss, in standard errors. The plain one must keep the bounds."""
    run = slice(None, None, len(lesson.rows) // _CHECKED_ROWS + 1)
    rows, weight = lesson.rows.take(run), lesson.weight[run]
    ours, theirs = (own.values(rows, np.tile(_CHECKED, (len(rows), 1))) for own in (plain, other))
    if np.mean((ours[:, 0] < bounds[0]) | (ours[:, -1] > bounds[1])) > 0.01:
        return np.inf
    width = np.ptp(ours, axis=1) + np.ptp(theirs, axis=1) + 1e-300
    y = rows.y.clip(np.minimum(ours, theirs)[:, :1], np.maximum(ours, theirs)[:, -1:])

    def loss(quantiles: Array) -> Array:
        return np.sum((y - quantiles) * (_CHECKED - (y < quantiles)), axis=1) / width

    gain = loss(ours) - loss(theirs)
    mean = np.average(gain, weights=weight)
    return float(mean * weight.sum() / (np.linalg.norm(weight * (gain - mean)) + 1e-300))
