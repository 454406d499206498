"""The places that stand for a column's values, and the synthetic rows of the histogram."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ckt_dask.rows.cells import CellCutter
from ckt_dask.rows.disclosure.places import Places, round_cut
from ckt_dask.rows.disclosure.shuffling import Binned, synthetic
from ckt_dask.rows.tables import Points

SHARES = np.linspace(0, 1, 41)
COLUMNS = st.lists(st.integers(-30, 30) | st.integers(-(10**6), 10**6), min_size=5, max_size=80)


@settings(deadline=None, derandomize=True, max_examples=150)
@given(COLUMNS)
def test_each_place_has_five_rows_and_the_bounds_hold_them_all(values):
    column = np.array(values, float)
    places = Places.of(column)
    distinct, counts = np.unique(column, return_counts=True)
    assert np.bincount(places.groups(column)).min() >= 5
    np.testing.assert_array_equal(places.values[places.shared], distinct[counts >= 5])
    low, high = places.bounds()
    assert low < distinct[0] if counts[0] < 5 else low == distinct[0]
    assert high > distinct[-1] if counts[-1] < 5 else high == distinct[-1]
    inner = places.quantiles(SHARES, inwards=True)
    assert (np.diff(inner) >= 0).all()
    assert distinct[0] <= inner[0] <= inner[-1] <= distinct[-1]


def test_places_follow_a_change_of_units():
    column = np.random.default_rng(0).lognormal(size=200)
    moved = Places.of(7 + 1000 * column).quantiles(SHARES)
    np.testing.assert_allclose(moved, 7 + 1000 * Places.of(column).quantiles(SHARES), rtol=1e-12)


def test_a_far_value_shows_only_to_within_a_factor_of_two():
    others = np.random.default_rng(0).lognormal(size=200)
    each = [Places.of(np.append(others, far)).quantiles(SHARES) for far in np.geomspace(1e6, 2e6)]
    assert len(np.unique(each, axis=0)) == 2


def test_no_place_is_one_of_some_days_in_a_row_or_in_a_wide_gap():
    days = np.append(np.arange(503.0), 900 + np.arange(500.0))
    places = Places.of(days).values
    assert not np.isin(places, days).any()
    assert not ((places > 503) & (places < 900)).any()


@pytest.mark.parametrize(("below", "above"), [(64, 65), (-0.3, 0.2), (52_310, 52_344), (0, 1e-300)])
def test_a_round_cut_parts_two_values(below, above):
    assert below < round_cut(below, above) < above


def test_coarse_cells_have_five_rows_each():
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.normal(size=300), rng.geometric(0.5, 300)])
    sample = Points(1 * (np.arange(300) < 7), z)
    cells = CellCutter(sample, np.bincount(sample.level)).cut_coarsely(1000, 100)
    z = np.column_stack([Places.of(column)(column) for column in z.T])
    rows = np.bincount(cells.locate(sample.level, z), minlength=len(cells))
    assert rows.min() >= 5
    assert len(cells) > 30


def test_synthetic_rows_keep_the_columns_and_their_relations_but_no_row():
    rng = np.random.default_rng(0)
    scores = 0.8 * rng.normal(size=(3000, 1)) + 0.6 * rng.normal(size=(3000, 12))
    codes = (8 * (scores + 4)).clip(0, 63).astype(np.uint8)
    real = Binned(np.zeros(3000, np.int64), codes, np.exp(scores[:, -1] / 2))
    drawn = synthetic(real, 3000)
    np.testing.assert_array_equal(np.sort(drawn.codes, axis=0), np.sort(codes, axis=0))
    np.testing.assert_allclose(np.corrcoef(drawn.codes.T), np.corrcoef(codes.T), atol=0.07)
    means = [own.weight @ own.codes / own.weight.sum() for own in (drawn, real)]
    np.testing.assert_allclose(*means, atol=0.1)
    nearest = np.abs(codes[:200, None].astype(int) - drawn.codes).max(axis=2).min(axis=1)
    assert nearest.min() >= 2
    assert not np.isin(drawn.weight, real.weight).any()
    again = synthetic(real.take(rng.permutation(3000)), 3000)
    np.testing.assert_array_equal(again.codes, drawn.codes)
