"""The rows' scores for each form of dependence: products of one score of each variable.

A variable's scores have the mean 0 at any covariates. So if the two variables are independent given
those, every product has the mean 0 too, whatever function of the covariates multiplies it. The
product of the two rising scores is the row's score for a rank correlation.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array

FORMS = "rising", "changing", "bent", "spread"
# A variable has a rising score, its size, and waves with up to so many turns.
MOST_SCORES = 6
RISING, SIZE = 0, 1

# The shares of the test's level: for the rising scores' product, for all its changes, for each
# rising score with the other's size, for the two sizes, and for each with the other's waves. What
# one form gains in power the others lose. Set on benchmarks/independence.py.
_RISING, _CHANGING, _WITH_SIZE, _SIZES, _WITH_WAVES = 0.29, 0.25, 0.2, 0.03, 0.015


class Scores(NamedTuple):
    """One variable's `values` by (score, row), and their `variances` by row or for all rows."""

    values: Array
    variances: Array


class _Component(NamedTuple):
    """Terms that are tested together. Each is the product of two scores, by their numbers."""

    form: str
    share: float
    couples: list[tuple[int, int]]


@dataclass(frozen=True)
class Terms:
    """Which products are tested. The last `n_modified` are each multiplied by a modifier.

    Attributes
    ----------
    first, second : by term, the numbers of its two scores.
    starts, form, share : by component, its first term, its place in `FORMS`, and its part of the
        test's level.
    """

    first: Array
    second: Array
    n_modified: int
    starts: Array
    form: Array
    share: Array

    def of_rows(self, first: Scores, second: Scores, modifiers: Array) -> Array:
        """By (term, row)."""
        terms = np.multiply(first.values[self.first], second.values[self.second], dtype=float)
        terms[len(terms) - self.n_modified :] *= modifiers
        return terms

    def expected_squares(self, first: Scores, second: Scores, modifiers: Array) -> Array:
        """By term: the sum over the rows of its variance, if the variables are independent."""
        n_plain, n_rows = len(self.first) - self.n_modified, modifiers.shape[1]
        variances = first.variances[self.first[:n_plain]] * second.variances[self.second[:n_plain]]
        of_rising = np.broadcast_to(variances[0], n_rows).astype(float)
        return np.append(n_rows * variances.mean(axis=1), modifiers**2 @ of_rising)


@lru_cache(maxsize=256)
def terms_for(n_first: int, n_second: int, set_sizes: tuple[int, ...]) -> Terms:
    """For variables with so many scores, and modifiers in sets of these sizes.

    The forms speak of the second variable: it is its level that bends, and its spread that changes.
    """
    waves = range(SIZE + 1, MOST_SCORES)
    components = [
        _Component("rising", _RISING, [(RISING, RISING)]),
        _Component("bent", _WITH_SIZE, [(SIZE, RISING)]),
        _Component("bent", _WITH_WAVES, [(wave, RISING) for wave in waves]),
        _Component("bent", _WITH_WAVES, [(RISING, wave) for wave in waves]),
        _Component("spread", _WITH_SIZE, [(RISING, SIZE)]),
        _Component("spread", _SIZES, [(SIZE, SIZE)]),
    ]
    for size in set_sizes:
        of_set = _CHANGING / len(set_sizes)
        components.append(_Component("changing", of_set, [(RISING, RISING)] * size))

    possible = []
    for own in components:
        if couples := [(i, j) for i, j in own.couples if i < n_first and j < n_second]:
            possible.append(own._replace(couples=couples))
    first, second = np.concatenate([own.couples for own in possible]).T
    starts = np.cumsum([0, *(len(own.couples) for own in possible[:-1])])
    form = np.array([FORMS.index(own.form) for own in possible])
    share = np.array([own.share for own in possible])
    return Terms(first, second, sum(set_sizes), starts, form, share)
