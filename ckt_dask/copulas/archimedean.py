"""Clayton's, Gumbel's, Frank's and Joe's copulas at a large parameter theta.

pyvinecopulib stops at taus from 0.89 to 0.98, where the powers in the usual formulas overflow.
These are the same formulas in logarithms. Each family gives, at ranks u and v, its distribution
function, the logarithm of its density, and that of the chance of at most v given u.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array

# As in pyvinecopulib, no rank is nearer to 0 or 1.
_LEAST_RANK = 1e-10
# The inverse halves the range of the rank's log-odds so often, which leaves 1e-11 of it.
_HALVINGS = 42


class Values(NamedTuple):
    cdf: Array
    log_density: Array
    log_conditional: Array


class Clayton:
    @staticmethod
    def tau(theta: Array) -> Array:
        return theta / (theta + 2)

    @staticmethod
    def at(u: Array, v: Array, theta: Array) -> Values:
        first = -theta * np.log(u)
        second = -theta * np.log(v)
        # The logarithm of u^-theta + v^-theta - 1.
        total = np.logaddexp(first, second + _log_one_less(-second))
        power = 1 + 1 / theta
        log_density = np.log1p(theta) + power * (first + second) - (1 + power) * total
        return Values(np.exp(-total / theta), log_density, power * (first - total))


class Gumbel:
    @staticmethod
    def tau(theta: Array) -> Array:
        return 1 - 1 / theta

    @staticmethod
    def at(u: Array, v: Array, theta: Array) -> Values:
        x = -np.log(u)
        y = -np.log(v)
        # The norm is (x^theta + y^theta)^(1 / theta).
        log_norm = np.logaddexp(theta * np.log(x), theta * np.log(y)) / theta
        norm = np.exp(log_norm)
        log_conditional = x - norm + (theta - 1) * (np.log(x) - log_norm)
        of_second = y + (theta - 1) * (np.log(y) - log_norm)
        log_density = log_conditional + of_second + np.log1p((theta - 1) / norm)
        return Values(np.exp(-norm), log_density, log_conditional)


class Frank:
    @staticmethod
    def tau(theta: Array) -> Array:
        """Debye's integral is within theta exp(-theta) of its limit, pi^2 / 6."""
        return 1 - 4 / theta + 2 / 3 * (np.pi / theta) ** 2

    @staticmethod
    def at(u: Array, v: Array, theta: Array) -> Values:
        below = -theta * u + _log_one_less(-theta * v)
        above = -theta * v + _log_one_less(-theta * (1 - v))
        total = np.logaddexp(below, above)
        whole = _log_one_less(-theta)
        log_density = np.log(theta) + whole - theta * (u + v) - 2 * total
        return Values((whole - total) / theta, log_density, below - total)


class Joe:
    @staticmethod
    def tau(theta: Array) -> Array:
        return 1 + 2 / (2 - theta) * (special.digamma(2) - special.digamma(1 + 2 / theta))

    @staticmethod
    def at(u: Array, v: Array, theta: Array) -> Values:
        first = theta * np.log1p(-u)
        second = theta * np.log1p(-v)
        # The logarithm of a + b - ab, for a = (1 - u)^theta and b = (1 - v)^theta.
        total = np.logaddexp(first + _log_one_less(second), second)
        power = 1 - 1 / theta
        log_density = power * (first + second) - (1 + power) * total
        log_density += np.log(theta - 1 + np.exp(total))
        log_conditional = power * (first - total) + _log_one_less(second)
        return Values(-np.expm1(total / theta), log_density, log_conditional)


Formulas = type[Clayton | Gumbel | Frank | Joe]
FAMILIES: dict[str, Formulas] = {"clayton": Clayton, "gumbel": Gumbel, "frank": Frank, "joe": Joe}


def apply(name: str, method: str, ranks: Array, theta: Array, rotation: Array) -> Array:
    """As pyvinecopulib's "pdf", "cdf" or "hinv1", with a parameter and a rotation for each row."""
    family = FAMILIES[name]
    ranks = ranks.clip(_LEAST_RANK, 1 - _LEAST_RANK)
    flips_first = np.isin(rotation, (90, 180))
    flips_second = np.isin(rotation, (180, 270))
    u = np.where(flips_first, 1 - ranks[:, 0], ranks[:, 0])
    v = np.where(flips_second, 1 - ranks[:, 1], ranks[:, 1])
    if method == "hinv1":
        second = _conditional_quantile(family, u, v, theta)
        return np.where(flips_second, 1 - second, second)
    values = family.at(u, v, theta)
    if method == "pdf":
        return np.exp(values.log_density)
    cdf = np.where(flips_first, v - values.cdf, values.cdf)
    return np.where(flips_second, ranks[:, 0] - cdf, cdf)


def _conditional_quantile(family: Formulas, u: Array, chance: Array, theta: Array) -> Array:
    """The v below which the second rank lies with this chance, given u. By bisection."""
    log_chance = np.log(chance)
    log_odds = np.zeros(len(u))
    step = -special.logit(_LEAST_RANK)
    for _ in range(_HALVINGS):
        step /= 2
        too_high = family.at(u, special.expit(log_odds), theta).log_conditional > log_chance
        log_odds += np.where(too_high, -step, step)
    return special.expit(log_odds)


def _log_one_less(log_x: Array) -> Array:
    """log(1 - x)."""
    return np.log(-np.expm1(log_x))
