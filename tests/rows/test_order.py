"""Rows that follow each other, without a time. The full study is benchmarks/defaults.py."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import estimate, estimate_matrix, fit_copula, load, regress
from ckt_dask.errors import InputError
from ckt_dask.rows.checks.serial import Units, serial_pvalues
from tests.counts.tables import cells, expanded
from tests.estimators.samples import coupled
from tests.rows.tables import AB, average, covers, independent, series, table_of, width

pytestmark = pytest.mark.filterwarnings("error")


def clock(result):
    return result.to_dict()["time_taken"]


def covers_zero_or_is_refused(table, given=()):
    try:
        return covers(estimate(table, AB, given), 0)
    except InputError:
        return True


@pytest.mark.parametrize("memory", [0.7, -0.7])
@pytest.mark.parametrize("given", [(), "z"])
def test_a_memory_gives_the_fit_with_the_order_as_time(memory, given, tmp_path):
    table = series(800, memory)
    with dask.config.set({"ckt.block-rows": 300}):
        estimate(table, AB, given).save(tmp_path / "model.ckt")
    result = load(tmp_path / "model.ckt")
    told = estimate(table, AB, given, time=np.arange(800))
    np.testing.assert_allclose(average(result), average(told), atol=1e-6)
    assert result.summary().lines["Time"].startswith("the order of the rows")
    assert width(result) > 1.3 * width(estimate(table.sample(frac=1, random_state=0), AB, given))


def test_a_date_among_the_covariates_orders_shuffled_rows():
    table = series(800, 0.7).assign(day=pd.date_range("2020-01-01", periods=800))
    table = table.sample(frac=1, random_state=0)
    result = estimate(table, AB, ["day", "z"])
    assert clock(result) == "the order of day"
    told = estimate(table, AB, ["day", "z"], time="day")
    np.testing.assert_allclose(average(result), average(told), atol=0.005)


def test_every_kind_of_fit_allows_for_the_order():
    table = series(500, 0.7).assign(c=np.random.default_rng(1).normal(size=500))
    found, told = (regress(table, AB, "z", time=own) for own in (None, np.arange(500)))
    pd.testing.assert_frame_equal(found.coefficients(), told.coefficients())
    fits = found, estimate_matrix(table, [*AB, "c"], "z"), fit_copula(table, AB, "z")
    for fit in *fits, estimate(table, AB, "z", "tree"):
        assert "order of the rows" in fit.summary().lines["Time"]


def test_the_order_within_subjects_is_seen_beside_their_own_effects():
    table = series(1200, 0.7).assign(subject=(np.arange(1200) // 40).astype(str))
    table[list(AB)] += 3 * np.random.default_rng(0).normal(size=(30, 1)).repeat(40, axis=0)
    assert clock(estimate(table, AB, adjust_for="subject"))
    shuffled = table.sample(frac=1, random_state=1).sort_values("subject", kind="stable")
    assert not clock(estimate(shuffled, AB, adjust_for="subject"))


def test_the_series_of_a_panel_may_take_turns():
    days = pd.date_range("2020-01-01", periods=200)
    panel = pd.concat(series(200, 0.8, seed=i).assign(day=days, firm=f"f{i}") for i in range(8))
    panel = panel.sort_values(["day", "firm"])
    found, told = (estimate(panel, AB, ["day", "firm"], time=time) for time in (None, "day"))
    assert clock(found) == "the order of day"
    assert width(found) == pytest.approx(width(told), rel=0.15)


def test_a_drifting_tau_is_covered():
    results = []
    for seed in range(20):
        drift = 0.35 * np.tanh(series(2000, 0.98, 0, seed + 100)["a"].to_numpy() / 5)
        results.append(estimate(table_of(coupled(0.2 + drift, seed)), AB))
    assert np.sum([covers(result, 0.2) for result in results]) >= 17
    assert np.median([width(result) for result in results]) < 0.3


def test_a_memory_of_nine_tenths_is_covered_and_never_refused():
    results = [estimate(series(400, 0.9, seed=seed), AB) for seed in range(30)]
    assert np.sum([covers(result, 0.3) for result in results]) >= 26
    assert np.median([width(result) for result in results]) < 0.5


@pytest.mark.parametrize("time", [None, np.arange(2000)])
def test_prices_are_refused_and_their_changes_are_not(time):
    steps = independent(2000, 0.0)
    with pytest.raises(InputError, match=r"'a' and 'b' wander.*changes or returns"):
        estimate(steps.cumsum(), AB, time=time)
    assert covers(estimate(steps, AB, time=time), 0)


@pytest.mark.parametrize(("n_rows", "drift"), [(100, 0.0), (250, 0.5)])
def test_short_walks_are_covered_or_refused(n_rows, drift):
    n_held = 0
    for seed in range(30):
        walks = (independent(n_rows, 0.0, seed) + drift).cumsum()
        n_held += covers_zero_or_is_refused(walks)
    assert n_held >= 27


def test_drifting_walks_behind_a_covariate_are_no_sorted_table():
    n_held = 0
    for seed in range(15):
        table = independent(600, 0.0, seed)
        walks = (table[list(AB)] + 0.5).cumsum()
        table[list(AB)] = walks + 20 * table[["z"]].to_numpy()
        n_held += covers_zero_or_is_refused(table, "z")
    assert n_held >= 13


def test_seasons_are_no_walk(weather):
    days = weather[weather["location"] == "Seattle"]
    result = estimate(days, ("temp_max", "temp_min"), time="date")
    assert width(result) < 0.15


@pytest.mark.parametrize("key", ["a", "z", "related", "species", "site b", "total"])
def test_a_sorted_table_of_independent_rows_is_left_alone(key):
    n_taken = 0
    for seed in range(8):
        table, rng = independent(600, seed=seed), np.random.default_rng([seed, 1])
        table = table.assign(related=rng.normal(size=600), site=rng.integers(5, size=600))
        table["species"] = rng.integers(3, size=600)
        shift = table["related"] + 2 * (table["species"] == 1) + np.sin(2 * table["z"])
        table[list(AB)] += shift.to_numpy()[:, None]
        table["total"] = table["a"] + table["b"]
        n_taken += bool(clock(estimate(table.sort_values(key.split(), kind="stable"), AB, "z")))
    assert n_taken <= 1


def test_an_expanded_table_of_counts_is_left_alone():
    table = expanded(cells(dict.fromkeys("pqrstuv", 300), [0.5] * 7))
    table["x"] = table["x"] > 0
    assert not clock(estimate(table, ("x", "y"), "g"))


def test_the_pvalues_hold_their_level_for_skewed_scores():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(300):
        residuals = stats.zscore(rng.exponential(size=(2000, 2)))
        scores = residuals.prod(axis=1, keepdims=True)
        scores -= scores.mean()
        pvalues += [*serial_pvalues(residuals, np.array([[0, 1]]), scores, Units(None, None))]
    assert 0.03 < np.mean(np.array(pvalues) < 0.1) < 0.14


@pytest.mark.parametrize("key", [["a"], ["a", "b"]])
def test_consecutive_pairs_refuse_a_sorted_table(key):
    table = independent(1000)
    table = table.iloc[np.argsort(table[key].sum(axis=1))]
    with pytest.raises(InputError, match=r"related in 'a'.*pairs='nearby'.*shuffle"):
        estimate(table, AB, "z", pairs="consecutive")
