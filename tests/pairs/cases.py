"""Small awkward data sets, and the same pairs from the package and from the plain loops."""

from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd

from ckt_dask import AllPairs, ConsecutivePairs, NearbyPairs, make_pairs
from ckt_dask.execution.runner import Runner
from ckt_dask.loops.hashing import tiebreaks
from ckt_dask.pairs.dispatch import pair_up, prepare_for
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.subsets import salt_for
from tests import naive

# Each names what differs from one uniform covariate with no ties.
CASES = [
    "plain",
    "tied",
    "discrete",
    "heavy",
    "levels",
    "cyclic",
    "cyclic tied levels groups",
    "groups weights",
    "tied lag",
    "missing levels weights groups lag",
    "2d",
    "2d discrete levels missing",
    "2d cyclic weights",
    "3d tied groups lag",
]


def draw(traits, n=70, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.random((n, 3 if "3d" in traits else 2 if "2d" in traits else 1))
    if "tied" in traits:
        z = np.floor(z * 16) / 16
    if "discrete" in traits:
        z[:, 0] = np.floor(z[:, 0] * 4) / 4
    if "heavy" in traits:
        z[rng.random(n) < 0.7] = 0.5
    data = naive.Data(z, np.round(2 * (rng.normal(size=(n, 2)) + rng.normal(size=(n, 1)))))
    if "cyclic" in traits:
        z[:, 0] += rng.integers(-1, 2, n)
        data.periods = (1.0, 0.0, 0.0)[: z.shape[1]]
    if "levels" in traits:
        data.level = rng.choice(3, n, p=[0.6, 0.07, 0.33]).astype(float)
    if "weights" in traits:
        data.weight = rng.choice([0, 0.5, 1, 3], n, p=[0.05, 0.35, 0.3, 0.3])
    if "groups" in traits:
        data.group = rng.choice(5, n, p=[0.6, 0.1, 0.1, 0.1, 0.1]).astype(float)
    if "missing" in traits:
        for column in (data.z, data.y, data.level, data.weight, data.group):
            if column is not None:
                column[rng.random(column.shape) < 0.03] = np.nan
    return data


def mode_for(name, traits, kernel="epanechnikov", k=4):
    lag = 3 if "lag" in traits else 0
    width = [0.3, 0.6, 0.8][: 3 if "3d" in traits else 2 if "2d" in traits else 1]
    if name == "nearby":
        return NearbyPairs(k, np.multiply(width, 0.9).tolist(), lag)
    return AllPairs(width, kernel, lag) if name == "all" else ConsecutivePairs(width, kernel)


def arguments(data):
    """(Z, y, sample_weight, groups) and `cyclic`, as a user would pass them."""
    Z = pd.DataFrame(data.z).add_prefix("z")
    if data.level is not None:
        Z["kind"] = pd.Series(data.level).map({0: "a", 1: "b", 2: "c"}).astype("string")
    cyclic = {axis: period for axis, period in enumerate(data.periods or ()) if period}
    return (Z, data.y, data.weight, data.group), cyclic


def expected_pairs(data, mode):
    if isinstance(mode, AllPairs):
        return naive.all_pairs(data, mode.bandwidth, mode.kernel, mode.min_lag)
    if isinstance(mode, ConsecutivePairs):
        return naive.consecutive_pairs(data, mode.bandwidth, mode.kernel)
    # The order of equal z and the Hilbert curve are the package's choices, tested on their own.
    z = np.nan_to_num(data.z)
    if data.periods:
        z[:, 0] %= data.periods[0]
    key = z[:, 0]
    if z.shape[1] > 1:
        inputs, cyclic = arguments(data)
        with Runner() as runner:
            key = pair_up(
                mode, prepare_rows(runner, Inputs(*inputs), cyclic, 0, must_vary=False)
            ).key(z, np.arange(len(z)))
    tiebreak = tiebreaks(np.arange(len(z)), salt_for(0, "order"))
    return naive.nearby_pairs(data, key, tiebreak, mode.k, mode.max_distance, mode.min_lag)


def blocks_of(rows):
    return dask.config.set({"ckt.block-rows": rows})


def listed(data, mode, block_rows=None):
    (Z, y, weight, group), cyclic = arguments(data)
    with blocks_of(block_rows):
        return make_pairs(Z, y, mode, weight, group, cyclic)


def assert_same_pairs(dataset, expected, periods=None):
    names = ("first", "second", "sign", "weight", "midpoint")
    found = dask.compute(*(getattr(dataset, name) for name in names))
    order = np.lexsort(found[1::-1])
    first, second, sign, weight, midpoint = (array[order] for array in found)
    assert list(zip(first.tolist(), second.tolist(), strict=True)) == [p[:2] for p in expected]
    assert sign.tolist() == [pair.sign for pair in expected]
    np.testing.assert_allclose(weight, [pair.weight for pair in expected], rtol=1e-9)
    for axis in range(len(expected[0].midpoint) if expected else 0):
        error = midpoint[:, axis] - [pair.midpoint[axis] for pair in expected]
        if period := periods and periods[axis]:
            assert ((midpoint[:, axis] >= 0) & (midpoint[:, axis] < period)).all()
            error -= period * np.round(error / period)
        np.testing.assert_allclose(error, 0, atol=1e-9)


@contextmanager
def arranged(inputs, mode, cyclic=None, block_rows=None):
    with blocks_of(block_rows), Runner() as runner:
        data = Inputs(*inputs)
        pairing = pair_up(mode, prepare_for(mode, runner, data, cyclic, 0, must_vary=False))
        pairing.arrange(listed=False)
        yield pairing


def pooled(inputs, mode, cyclic=None, block_rows=None, subsets=(), ties="a", max_cells="auto"):
    with arranged(inputs, mode, cyclic, block_rows) as pairing:
        pairs = CountedPairs(pairing, ties, max_cells)
        pairs.count(dict(subsets))
        return pairs.pool.compute()
