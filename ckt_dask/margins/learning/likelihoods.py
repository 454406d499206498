"""The one fitter of a margin's parts, and the likelihoods that it takes.

A location, a scale, a point mass and a risk of censoring are each a penalised regression on a
margin's columns. They differ only in each row's score and information.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.least_squares import LeastSquares, RidgeFit

# At the rows' fitted values: the log likelihood's slope, and its expected curvature.
Likelihood = Callable[[Array], tuple[Array, Array | float]]

_MOST_STEPS = 12
# A step that moves the fitted values by less than this, in units of the noise, is the last.
_SETTLED = 0.03
# The precision of a free slope, which keeps it finite on a few rare events.
_SLOPE_PRECISION = 0.3
# A row counts as at most so many times its expected size, which bounds a wild one's pull.
_LARGEST_SIZE = 5


def maximise(
    problem: LeastSquares,
    likelihood: Likelihood,
    start: Array,
    centred: bool = True,
    most_steps: int = _MOST_STEPS,
) -> tuple[RidgeFit, Array]:
    """The fit and its values by row, by Fisher's scoring from some values to `start` with.

    A `centred` likelihood has thresholds of its own, and so says nothing of the intercept. The
    median value is then 0.
    """
    floor = np.where(problem.roughness.any(axis=0), 1e-6, _SLOPE_PRECISION)
    fitted, strengths = start, None
    for _ in range(most_steps):
        score, information = likelihood(fitted)
        working = fitted + score / information
        if isinstance(information, float):
            step, variance = problem, 1 / information
        else:
            step, variance = replace(problem, weight=problem.weight * information, floor=floor), 1.0
        if centred:
            working -= np.average(working, weights=step.weight)
        fit = step.fit(working[:, None], strengths, variance)
        moved = problem.columns @ fit.coef[:, 0]
        change = np.std(moved - fitted)
        fitted, strengths = moved, fit.strengths
        if change < _SETTLED:
            break
    middle = np.median(fitted) * centred
    fit.coef[0] -= middle
    return fit, fitted - middle


def fit_log_sizes(problem: LeastSquares, sizes: Array, limits: tuple[float, float]) -> Array:
    """Coefficients by (column, response) for the log of the mean of some positive `sizes`.

    It is a gamma regression, whose information is the same in every row. The sizes are about 1,
    and their fitted logs are held within the `limits`.
    """
    log_size = np.zeros(sizes.shape)
    strengths = np.full(len(problem.roughness), problem.weight.sum() / 10)
    fit = problem.fit_each if sizes.shape[1] > 1 else problem.fit
    for step in range(2):
        working = log_size + np.minimum(sizes / np.exp(log_size), _LARGEST_SIZE) - 1
        coef = fit(working, strengths).coef
        if not step:
            log_size = np.clip(problem.columns @ coef, *limits)
    return coef


def between(bounds: Callable[[Array], tuple[Array, Array]]) -> Likelihood:
    """For a location plus standard normal noise, of which only some `bounds` are known.

    That is an ordered probit for a tied variable, and a transformation model for a censored one.
    """
    return lambda location: truncated_normal(*bounds(location))


def binary(hit: Array, most_logit: float) -> Likelihood:
    """For the logit of the chance of a `hit`."""

    def likelihood(logit: Array) -> tuple[Array, Array]:
        chance = special.expit(logit.clip(-most_logit, most_logit))
        return hit - chance, chance * (1 - chance)

    return likelihood


def student_location(y: Array, scale: Array, freedom: float) -> Likelihood:
    def likelihood(location: Array) -> tuple[Array, Array]:
        noise = (y - location) / scale
        score = (freedom + 1) * noise / (freedom + noise**2) / scale
        return score, (freedom + 1) / (freedom + 3) / scale**2

    return likelihood


def student_log_scale(residual: Array, freedom: float) -> Likelihood:
    def likelihood(log_scale: Array) -> tuple[Array, float]:
        squares = (residual / np.exp(log_scale)) ** 2
        return (freedom + 1) * squares / (freedom + squares) - 1, 2 * freedom / (freedom + 3)

    return likelihood


def truncated_normal(low: Array, high: Array) -> tuple[Array, Array]:
    """A standard normal's mean between two ends, and one less its variance there."""
    low, high = np.clip(low, -40, 5), np.clip(high, -5, 40)
    high = np.maximum(high, low + 1e-3)
    mass = special.ndtr(high) - special.ndtr(low)
    mean = (normal_density(low) - normal_density(high)) / mass
    information = mean**2 + (high * normal_density(high) - low * normal_density(low)) / mass
    return mean, np.clip(information, 1e-3, 1)


def normal_density(x: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
