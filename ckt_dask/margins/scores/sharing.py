"""Whether the quick margins may have left something in both variables' scores.

A dependence ties a row's first variable to its own second one. A margin that was missed in both
ties it to its neighbours' second variable too. Each row has many neighbours, so they show such a
margin before the test is misled by it. Among many covariates no row has neighbours. There the sign
is that the two variables still share much in the most intricate columns that were fitted.
"""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.ordering import hilbert_keys
from ckt_dask.margins.scores.waves import PRODUCTS, TRIPLES

# Runs of so many neighbours are compared, and of so many times more, while there are so many runs.
_SHORTEST_RUN, _RUN_GROWTH, _N_LENGTHS, _FEWEST_RUNS = 4, 4, 3, 12
# A product of two scores that is within so many standard errors of 0 misleads nobody.
_NOTABLE = 1.9
# The standard errors by which neighbours must agree. With fewer, more tables take the time of a
# closer look. With more, a margin that goes unseen costs size. Set on benchmarks/independence.py.
_CLEAR = 2.3
# Their agreement must be this share of the rows' own. A dependence that is stronger than that
# would stand whatever was done about the margins.
_MATTERING = 0.05
# For what two variables share in the products of two covariates and in those of three, a rough
# margin leaves about so many times as much in more intricate shapes. It is allowed for from so many
# standard errors on. From the last figure on it is worth the full margins, and neighbours would
# show it. The same trade set them.
_BEYOND = {PRODUCTS: 0.5, TRIPLES: 2.5}
_FELT, MOST_UNSEEN = 1.2, 3.0
# The curve has at least one bit of each axis.
_MOST_AXES = 40


def hilbert_order(places: Array) -> Array:
    """The rows along a curve that fills the space. `places` are shares, by (axis, row)."""
    places = places[:_MOST_AXES]
    n_axes, n_rows = places.shape
    bits = min(_MOST_AXES // n_axes, int(np.log2(n_rows)) // n_axes + 3)
    return np.argsort(hilbert_keys((places * 2**bits).astype(np.int64), bits))


def agreement(first: Array, second: Array) -> Array:
    """By a score of each variable: their correlation in standard errors, or 0 unless notable.

    The scores are by (score, row).
    """
    variances = np.outer(np.sum(first**2, axis=1), np.sum(second**2, axis=1)) / first.shape[1]
    statistics = first @ second.T / np.sqrt(variances + 1e-30)
    return statistics * (np.abs(statistics) > _NOTABLE)


def left_in_interactions(
    first: Array, second: Array, block: Array, own: Array, n_rows: int
) -> Array:
    """As `own`, the `agreement` of two variables: how much of it intricate shapes may explain.

    That is 0 unless it is felt. `first` and `second` are their effects by (level or size,
    direction), and each direction has a `block`. A level is judged by the last block alone, since
    one plain interaction is common, and is no sign of more.
    """
    left = np.zeros(own.shape)
    for j in range(min(len(first), len(second))):
        # Dependent noises agree in every direction, by their correlation.
        shared = first[j] * second[j] - own[j, j] / np.sqrt(n_rows)
        blocks = [TRIPLES] if j == 0 and TRIPLES in block else [PRODUCTS, TRIPLES]
        left[j, j] = sum(_BEYOND[k] * shared[block == k].sum() for k in blocks) / np.sqrt(n_rows)
    left *= np.sign(own)
    return left * (left > np.maximum(_FELT, _MATTERING * np.abs(own)))


def neighbours_agree(first: Array, second: Array, own: Array, orders: Array) -> bool:
    """For two variables' scores and their `own` agreement. `orders` is by (order, place in it)."""
    n_rows = first.shape[1]
    for i, j in np.argwhere(own).tolist():
        a, b = first[i][orders], second[j][orders]
        of_own = np.abs(first[i] @ second[j])
        sums = np.array([a, b, a * b, a * a, b * b, (a * b) ** 2])
        for length in _SHORTEST_RUN * _RUN_GROWTH ** np.arange(_N_LENGTHS):
            if n_rows < _FEWEST_RUNS * length:
                break
            sums = _in_runs(sums, n_rows // length)
            of_a, of_b, of_products, of_a_squared, of_b_squared, of_products_squared = sums
            between = np.sum(of_a * of_b - of_products, axis=1) * np.sign(own[i, j])
            variance = np.sum(of_a_squared * of_b_squared - of_products_squared, axis=1)
            is_clear = between > _CLEAR * np.sqrt(np.abs(variance))
            if np.any(is_clear & (between / (length - 1) > _MATTERING * of_own)):
                return True
    return False


def _in_runs(sums: Array, n_runs: int) -> Array:
    """Add up the last axis in so many equal runs. Any remainder is left out."""
    length = sums.shape[-1] // n_runs
    runs = sums[..., : n_runs * length].reshape(-1, length)
    return (runs @ np.ones(length, sums.dtype)).reshape(*sums.shape[:-1], n_runs)
