"""Copula samplers, each with its own Kendall's tau in every row.

A sampler maps ``DRAWS`` rows of independent uniforms in (0, 1) to two standard normal scores
joined by its copula. None rejects a draw, so a row of output depends on its own uniforms alone.
Normal scores keep both tails precise, where a uniform would round to 1.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

FloatArray = NDArray[np.float64]
Scores = tuple[FloatArray, FloatArray]

DRAWS = 4

# The Archimedean formulas are 0/0 at tau = 0 and overflow at tau = 1. No sample could show a
# shift this small.
_TAU_MARGIN = 1e-8
_UNIFORM_MARGIN = 2.0**-53


def gaussian(tau: FloatArray | float, uniforms: FloatArray) -> Scores:
    """Sample the Gaussian copula, for tau in [-1, 1]."""
    first, noise = special.ndtri(uniforms[:2])
    angle = np.pi / 2 * tau
    return first, np.sin(angle) * first + np.cos(angle) * noise


def student(tau: FloatArray, uniforms: FloatArray, degrees: FloatArray | float = 4.0) -> Scores:
    """Sample the Student copula, for tau in [-1, 1], from its radius and direction."""
    radius = np.sqrt(degrees * np.expm1(-2 / degrees * np.log(uniforms[0])))
    direction = 2 * np.pi * uniforms[1]
    first = radius * np.cos(direction)
    second = radius * np.sin(direction + np.pi / 2 * tau)
    return _student_to_normal(first, degrees), _student_to_normal(second, degrees)


def clayton(tau: FloatArray, uniforms: FloatArray) -> Scores:
    """Sample the Clayton copula, for tau in [0, 1], by inverting its conditional law in logs."""
    tau = np.clip(tau, _TAU_MARGIN, 1 - _TAU_MARGIN)
    theta = 2 * tau / (1 - tau)
    log_first, log_level = np.log(uniforms[:2])
    log_excess = np.log(np.expm1(-theta / (1 + theta) * log_level)) - theta * log_first
    log_second = -np.logaddexp(0, log_excess) / theta
    return special.ndtri(uniforms[0]), special.ndtri_exp(log_second)


def gumbel(tau: FloatArray, uniforms: FloatArray) -> Scores:
    """Sample the Gumbel copula, for tau in [0, 1].

    -log C(U, V) is one exponential with probability tau and the sum of two otherwise, and the
    generator's total splits uniformly between U and V.
    """
    total = -np.log(uniforms[0]) - np.where(uniforms[1] < tau, 0, np.log(uniforms[2]))
    share = uniforms[3]
    return (
        special.ndtri_exp(-total * share ** (1 - tau)),
        special.ndtri_exp(-total * (1 - share) ** (1 - tau)),
    )


def frank(tau: FloatArray, uniforms: FloatArray) -> Scores:
    """Sample the Frank copula, for tau in [0, 1], by inverting its conditional law in logs."""
    theta = _frank_theta(np.clip(tau, _TAU_MARGIN, 1 - _TAU_MARGIN))
    first, level = uniforms[:2]
    log_odds = -special.logit(level) - theta * first
    second = (np.logaddexp(0, log_odds) - np.logaddexp(-theta, log_odds)) / theta
    second = np.clip(second, _UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN)
    return special.ndtri(first), special.ndtri(second)


def _student_to_normal(values: FloatArray, degrees: FloatArray | float) -> FloatArray:
    tail = special.stdtr(degrees, -np.abs(values))
    return np.copysign(special.ndtri(tail), values)


def _frank_theta(tau: FloatArray) -> FloatArray:
    return np.exp(np.interp(special.logit(tau), *_frank_table()))


@cache
def _frank_table() -> tuple[FloatArray, FloatArray]:
    """Tabulate log(theta) against logit(tau), which is nearly a straight line."""
    log_theta = np.linspace(-18, 21, 4096)
    theta = np.exp(log_theta)
    rest = -np.expm1(-theta)
    debye_integral = np.pi**2 / 6 + theta * np.log(rest) - special.spence(rest)
    closed_form = 1 - 4 / theta + 4 * debye_integral / theta**2
    # The closed form cancels to noise near zero.
    tau = np.where(theta < 0.05, theta / 9 - theta**3 / 900, closed_form)
    return special.logit(tau), log_theta
