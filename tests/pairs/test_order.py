"""The order of the rows, and the even blocks that it is cut into."""

from itertools import product

import numpy as np
import pytest

from ckt_dask import NearbyPairs
from ckt_dask.loops.hashing import tiebreaks
from ckt_dask.loops.ordering import hilbert_keys, ranks_between
from tests.pairs.cases import arranged, draw


@pytest.mark.parametrize(("n_axes", "bits"), [(1, 5), (2, 4), (3, 3), (4, 2)])
def test_the_hilbert_curve_visits_every_point_by_unit_steps(n_axes, bits):
    grid = np.array(list(product(range(2**bits), repeat=n_axes)))
    keys = hilbert_keys(grid.T.copy(), bits)
    assert sorted(keys) == list(range(len(grid)))
    assert (np.abs(np.diff(grid[np.argsort(keys)], axis=0)).sum(axis=1) == 1).all()


def test_ranks_interpolate_over_all_the_knots():
    rng = np.random.default_rng(0)
    knots, ranks = np.sort(rng.lognormal(0, 2, 257)), np.linspace(0, 1, 257)
    values = np.append(rng.lognormal(0, 3, 2000), knots)
    np.testing.assert_allclose(ranks_between(values, knots, ranks), np.interp(values, knots, ranks))


def test_tiebreaks_are_distinct_and_forget_the_position():
    ties = tiebreaks(np.arange(100_000), np.uint64(7))
    assert len(np.unique(ties)) == len(ties)
    assert np.median(np.abs(np.diff(np.argsort(ties)))) == pytest.approx(29_289, rel=0.05)


@pytest.mark.parametrize("traits", ["plain", "discrete", "heavy", "2d heavy"])
def test_blocks_are_even_whatever_the_covariate(traits):
    data = draw(traits, n=2000)
    with arranged((data.z, data.y), NearbyPairs(), block_rows=100) as pairing:
        blocks = [block.compute() for block in pairing.blocks]
    assert [len(block) for block in blocks] == [100] * 20
    assert (np.diff(np.concatenate([block.keys(0) for block in blocks])) >= 0).all()
    assert sorted(np.concatenate([block.position for block in blocks])) == list(range(2000))
