"""All pairs with groups or time, counted by slabs, equal those of a plain double loop."""

import warnings

import numpy as np
import pytest

from ckt_dask import AllPairs
from ckt_dask.loops.pooling import SIGNED, TOTAL
from ckt_dask.pairs import all_pairs, slabs, window
from ckt_dask.pairs.pooling import counting
from ckt_dask.pairs.pooling.pool import make_pool
from ckt_dask.rows.tables import concatenate
from tests import naive
from tests.pairs.cases import arguments, arranged, draw, pooled
from tests.pairs.test_pooling import SUBSETS, check_subsets, corner, row_moments


@pytest.fixture(autouse=True)
def by_slabs(monkeypatch):
    monkeypatch.setattr(window, "_FEW_PAIRS", 0)


def counted(inputs, mode, cyclic, monkeypatch):
    """The pool, the sums by stretch and by lag, and the rows in the input's order."""
    tallies = []
    monkeypatch.setattr(
        counting, "make_pool", lambda tally, **how: tallies.append(tally) or make_pool(tally, **how)
    )
    with arranged(inputs, mode, cyclic, block_rows=50) as pairing:
        assert pairing.window.slab
        rows = concatenate([block.compute() for block in pairing.blocks])
        pairs = counting.CountedPairs(pairing, "a", "auto")
        pairs.count(SUBSETS)
        return pairs.pool.compute(), tallies[0].arrays, rows.take(np.argsort(rows.position))


@pytest.mark.parametrize(
    ("traits", "swept_rows"),
    [
        ("tied groups", 1.8),
        ("tied groups time weights", 0),
        ("heavy tied levels groups time", np.inf),
        ("cyclic tied time", 1.5),
        ("groups time weights", 1.8),
    ],
)
def test_totals_subsets_unit_scores_and_lags(traits, swept_rows, monkeypatch):
    """A slab of one value of z has no error of its own."""
    monkeypatch.setattr(slabs, "_SWEPT_ROWS", swept_rows)
    data, tolerance = draw(traits, n=100), 1e-10 if "tied" in traits else 0.01
    if data.weight is not None:
        data.weight = (data.weight + 0.3) / 3.3
    time = np.random.default_rng(1).integers(0, 9, 100) if "time" in traits else None
    pairs = naive.all_pairs(data, 0.3)
    pairs = [p for p in pairs if time is None or time[p.first] != time[p.second]]
    inputs, cyclic = arguments(data)
    pool, arrays, rows = counted((*inputs, time), AllPairs(0.3), cyclic, monkeypatch)

    np.testing.assert_allclose(pool.totals, naive.totals(pairs), tolerance)
    check_subsets(pool, pairs, rows.units(), tolerance)
    wanted = corner(naive.covariance(pairs, range(100)))
    np.testing.assert_allclose(row_moments(pool), wanted, 0.01)
    if swept_rows == 1.8:
        with monkeypatch.context() as visiting:
            visiting.setattr(window, "_FEW_PAIRS", np.inf)
            visited = pooled((*inputs, time), AllPairs(0.3), cyclic)
        np.testing.assert_allclose(row_moments(pool), row_moments(visited), tolerance)
    by_row = np.zeros((100, 5))
    for pair in pairs:
        by_row[[pair.first, pair.second]] += pair.channels
    if data.group is not None:
        found = np.abs(arrays["groups"].sum(axis=0)[:5])
        wanted = np.abs([by_row[data.group == group].sum(axis=0) for group in range(5)])
        found, wanted = (own[np.argsort(own[:, TOTAL])] for own in (found, wanted))
        np.testing.assert_allclose(found, wanted, tolerance, tolerance * wanted[:, SIGNED].max())
    if time is not None:
        found, lags = arrays["stretches"].sum(axis=0), arrays["lags"].sum(axis=0)
        wanted = [by_row[rows.stretch == own].sum(axis=0) for own in range(len(found))]
        np.testing.assert_allclose(found, wanted, 2 * tolerance)
        gaps = [abs(rows.stretch[p.first] - rows.stretch[p.second]) for p in pairs]
        wanted = np.bincount(gaps, [p.weight for p in pairs], len(lags))
        np.testing.assert_allclose(lags, wanted, tolerance)


@pytest.mark.parametrize("swept_rows", [0, np.inf])
def test_rounding_leaves_nothing_where_every_pair_is_barred(swept_rows, monkeypatch):
    monkeypatch.setattr(slabs, "_SWEPT_ROWS", swept_rows)
    rng = np.random.default_rng(0)
    group = np.arange(300) % 6
    z = np.minimum(group, 4) + 0.3 * rng.random(300)
    pool = pooled((z, rng.normal(size=(300, 2)), rng.random(300), group), AllPairs(0.5))
    assert pool.cells.count.sum() == pytest.approx(50 * 50)
    assert pool.points.z.min() > 4
    assert pool.scores.moments.points.z.min() > 4


def test_groups_that_lie_apart_have_no_pairs():
    rng = np.random.default_rng(0)
    group = np.arange(300) % 30
    inputs = group + 0.3 * rng.random(300), rng.random((300, 2)), rng.random(300), group
    assert not pooled(inputs, AllPairs(0.5)).totals.any()


def test_only_few_pairs_are_visited_and_no_notice_is_needed(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(all_pairs, "_PATIENCE", 0.01)
    rng = np.random.default_rng(0)
    for n, visited in ((300, True), (20_000, False)):
        inputs = rng.random(n), rng.random((n, 2)), None, np.arange(n) // 10, np.arange(n) % 10
        with warnings.catch_warnings(action="error"), arranged(inputs, AllPairs(0.5)) as pairing:
            assert (pairing.window.slab == 0) == visited
