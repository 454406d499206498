"""The measures whose pairs are labelled by signs: tau-a, tau-b, gamma and Somers' D."""

from dataclasses import replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import counting_sort
from ckt_dask.loops.pieces import Pieces


def sign_sums(y: Array, weight: Array, part: Array) -> Array:
    """By (row, channel of `loops.pooling`): its sums over all the other rows of its `part`.

    The parts are numbered from 0. A sweep counts them in O(n log n).
    """
    n_parts = int(part.max()) + 1
    order, starts = counting_sort(part, n_parts)
    pieces = Pieces.arrange(y[:, 0][order], y[:, 1][order], starts)
    pieces = replace(pieces, order=order[pieces.order])
    each = np.arange(n_parts)
    return pieces.row_sums(weight, each, each, np.ones(n_parts))[0]


def sign_moments(untied: Array) -> tuple[Array, Array, Array]:
    """Under independence: the covariance of two signs that share a row, and a sign's variance.

    The last axis of `untied` has each variable's share of untied pairs. A row's mean sign in one
    variable has variance 1/3 without ties, and half the untied share if the variable is binary.
    Its kurtosis is 1.8 without ties, and 2 / untied - 3 for a rare value. So the third result is
    what a row tells of a variance, relative to a row without ties.
    """
    own = untied * np.minimum(1 / 3 + (1 - untied) / 3, 1 / 2)
    informative = 1.8 / np.maximum(2 / untied - 3, 1.8)
    return own.prod(axis=-1), untied.prod(axis=-1), informative.prod(axis=-1)
