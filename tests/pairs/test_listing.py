"""make_pairs lists exactly the pairs of a plain double loop."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ckt_dask import AllPairs, ConsecutivePairs, NearbyPairs, make_pairs
from tests import naive
from tests.pairs.cases import (
    CASES,
    assert_same_pairs,
    blocks_of,
    draw,
    expected_pairs,
    listed,
    mode_for,
)

MODES = ["nearby", "all", "consecutive"]
REFERENCE = Path(__file__).parents[1] / "reference"


def check(data, mode, *block_rows):
    expected = expected_pairs(data, mode)
    for rows in block_rows:
        assert_same_pairs(listed(data, mode, rows), expected, data.periods)
    return expected


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize("traits", CASES)
def test_each_pair_is_listed_once(name, traits):
    assert check(draw(traits), mode_for(name, traits), None, 15)


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize(("traits", "rows"), [("tied lag", 1), ("cyclic tied levels groups", 2)])
def test_blocks_of_one_or_two_rows_go_through_a_staged_shuffle(name, traits, rows):
    assert check(draw(traits, n=18 * rows), mode_for(name, traits, k=2), rows)


@pytest.mark.parametrize("name", ["all", "consecutive"])
@pytest.mark.parametrize("kernel", naive.KERNELS)
def test_kernels_multiply_over_covariates(name, kernel):
    assert check(draw("2d"), mode_for(name, "2d", kernel), 30)


@pytest.mark.parametrize("traits", ["plain", "cyclic", "levels", "2d"])
@pytest.mark.parametrize("k", [1, 100])
def test_nearby_pairs_without_a_distance_limit(traits, k):
    assert check(draw(traits, n=40), NearbyPairs(k, None), 9)


def test_the_edge_of_the_window_is_outside_it():
    data = draw("discrete")
    pairs = check(data, AllPairs(0.25, "uniform"), 20)
    assert all(data.z[pair.first] == data.z[pair.second] for pair in pairs)


def test_opposite_points_of_a_circle_never_pair_twice():
    z, y = np.arange(60) % 30 / 30, draw("plain", 60).y
    frame = make_pairs(z, y, AllPairs(0.5, "uniform"), cyclic={0: 1}).to_frame().compute()
    assert not frame.duplicated(["first", "second"]).any()
    assert ((frame["second"] - frame["first"]) % 30 != 15).sum() == 60 * 57 // 2


def test_dates_count_in_days_and_come_back_as_dates():
    data = draw("tied")
    data.z = 18_262 + 16 * data.z
    when = pd.to_datetime(data.z[:, 0], unit="D", utc=True).tz_convert("Asia/Tokyo")
    Z = pd.DataFrame({"when": when})
    pairs, expected = make_pairs(Z, data.y, AllPairs(2.5)), naive.all_pairs(data, 2.5)
    assert_same_pairs(pairs, expected)
    frame = pairs.to_frame().compute()
    start, end = when[frame["first"]], when[frame["second"]]
    assert frame["when"].tolist() == (start + (end - start) / 2).tolist()


def test_categories_alone_pair_within_their_levels():
    kind, y = np.array(list("bab" * 5)), draw("plain", 15).y
    frame = make_pairs(pd.Series(kind, name="kind"), y, "all").to_frame().compute()
    assert frame["kind"].value_counts().to_dict() == {"b": 45, "a": 10}
    assert (kind[frame["first"]] == kind[frame["second"]]).all()


@pytest.mark.parametrize("rows", [None, 90])
@pytest.mark.parametrize(
    ("case", "mode"), [("all_pairs", AllPairs), ("consecutive_pairs", ConsecutivePairs)]
)
def test_totals_agree_with_r(case, mode, rows):
    sample, values = (pd.read_csv(REFERENCE / f"{name}.csv") for name in ("sample", "values"))
    with blocks_of(rows):
        pairs = make_pairs(sample["z"], sample[["x1", "x2"]], mode(0.15, "gaussian"))
    frame = pairs.to_frame().compute()
    found = [len(frame), frame["weight"].sum(), frame["weight"] @ frame["sign"]]
    wanted = values[values["case"] == case].set_index("name")["value"]
    assert found == pytest.approx(wanted[["count", "weight", "signed_weight"]].tolist(), rel=1e-8)


TRAITS = ["tied", "heavy", "levels", "cyclic", "groups", "weights", "lag", "missing", "2d"]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    traits=st.sets(st.sampled_from(TRAITS)),
    name=st.sampled_from(MODES),
    n=st.integers(10, 40),
    n_blocks=st.integers(1, 6),
    k=st.integers(1, 8),
    seed=st.integers(0, 1000),
)
def test_any_mix_of_traits_gives_the_double_loops_pairs(traits, name, n, n_blocks, k, seed):
    data = draw(traits, n, seed)
    kept = data.complete()
    columns = [*data.z.T, *data.y.T, *([] if data.level is None else [data.level])]
    assume(len(kept) >= 4 and all(np.ptp(column[kept]) > 0 for column in columns))
    check(data, mode_for(name, traits, k=k), -(-n // n_blocks))
