"""Censored times and detection limits."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import estimate, load
from ckt_dask.loops.labelled.labels import certain_orders
from tests.measures.tables import AB, EVENTS, followed, normals, reference


def test_the_certain_pairs_are_those_that_r_counts():
    table = reference("right")
    marks = np.column_stack([table[["event1", "event2"]], np.zeros((120, 4))])
    y = np.ascontiguousarray(table[["t1", "t2"]])
    labels, _ = certain_orders(y, marks, *map(np.copy, np.triu_indices(120, 1)), 1.0, 20.0)
    assert [np.sum(labels.prod(axis=0) == sign) for sign in (1, -1)] == [2757, 1129]


def test_d_agrees_with_the_weighted_concordance_of_r():
    table, options = reference("right"), {"measure": "somers", "events": {"t1": "event1"}}
    found = estimate(table, ("t1", "t2_true"), **options).average()
    assert found["d"][0] == pytest.approx(0.345, abs=0.02)
    found = estimate(table, ("t1", "t2_true"), "g", levels="separate", **options).table()
    assert found["d"].tolist() == pytest.approx([0.097, 0.523], abs=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("tau", [0, 0.45])
def test_tau_is_that_of_the_uncensored_times(tau, shared, tmp_path):
    estimate(followed(tau, shared), AB, adjust_for="z", events=EVENTS).save(tmp_path / "t.ckt")
    result = load(tmp_path / "t.ckt")
    found = result.average().iloc[0]
    assert found["tau"] == pytest.approx(tau, abs=0.035)
    assert found["upper"] - found["lower"] < 0.09
    assert "follow-up" not in result.summary().heading
    assert ("one shared time" in result.summary().lines["Censored"]) == shared


def test_censored_fits_do_not_depend_on_the_blocks():
    table = followed(0.3, True, 500)
    whole = estimate(table, AB, "z", events=EVENTS).table()
    with dask.config.set({"ckt.block-rows": 120}):
        found = estimate(dd.from_pandas(table, 3), AB, "z", events=EVENTS).table()
    pd.testing.assert_frame_equal(found, whole, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_short_follow_up_says_what_is_estimated(tmp_path):
    estimate(followed(0.3, True, 600, end=0.5), AB, "z", events=EVENTS).save(tmp_path / "t.ckt")
    result, name = load(tmp_path / "t.ckt"), "up to a = 0.5 and b = 0.5 (the end of follow-up)"
    assert name in result.summary().heading
    assert name in " ".join(result.plot(tmp_path / "t.png").get_suptitle().split())
    found = result.to_dict()
    assert found["estimand"] == f"Kendall's tau-b {name}"
    assert found["censoring"]["up_to"] == {"a": 0.5, "b": 0.5}
    assert name in result.summary().lines["Estimates"]


def test_the_end_of_follow_up_in_calendar_years_is_that_year():
    table = followed(0.3, True, 600)
    end = np.random.default_rng(0).uniform(0.45, 0.5, 600)
    for name in AB:
        table[f"seen_{name}"] &= table[name] < end
        table[name] = 2000 + 30 * np.minimum(table[name], end)
    ends = estimate(table, AB, events=EVENTS).to_dict()["censoring"]["up_to"]
    assert ends == {"a": 2015, "b": 2015}


@pytest.mark.parametrize("between_visits", [1e-99, 0.1])
def test_a_time_censored_by_the_other_is_refused(between_visits):
    table = followed(0.3, True, 400)
    last_visit = table.b - table.b % between_visits
    table["seen_a"] &= table.a <= last_visit
    table["a"] = np.minimum(table.a, last_visit)
    with pytest.raises(ValueError, match=r"'a' is often censored.*semi-competing"):
        estimate(table, AB, events=EVENTS)


@pytest.mark.parametrize("parameter", ["events", "detected"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([1, 2], "codes 1 and 2. Which"),
        ([0, 3], "holds 3, but must be 0 or 1"),
        ([0, 0], "all censored"),
    ],
)
def test_bad_flags_are_refused(parameter, flags, message):
    with pytest.raises(ValueError, match=message):
        estimate(followed(0, True, 40).assign(flag=flags * 20), AB, **{parameter: {"a": "flag"}})


def test_limits_give_scipys_value_on_the_cut_values_from_any_source(tmp_path):
    table = reference("left")
    cut = [np.maximum(table[v], table[v][table[f"{v}_nondetect"] == 1].max()) for v in "xy"]
    expected = pytest.approx(stats.kendalltau(*cut).statistic, abs=1e-9)
    flagged = table.assign(dx=1 - table.x_nondetect, dy=1 - table.y_nondetect)
    result = estimate(flagged, ("x", "y"), detected={"x": "dx", "y": "dy"}, ties="b")
    assert result.average()["tau"][0] == expected
    assert f"{table.x_nondetect.mean():.0%} of x" in result.summary().lines["Censored"]
    cells = {v: np.where(table[f"{v}_nondetect"], "<", "") + table[v].astype(str) for v in "xy"}
    (text := pd.DataFrame(cells)).to_csv(tmp_path / "cells.csv", index=False)
    for part in range(2):
        text[part::2].to_parquet(tmp_path / f"{part}.parquet", index=False)
    for source in (text, dd.from_pandas(text, 3), tmp_path / "cells.csv", f"{tmp_path}/*.parquet"):
        with pytest.warns(UserWarning, match="detection limit"):
            assert estimate(source, ("x", "y"), ties="b").average()["tau"][0] == expected


@pytest.mark.parametrize("trend", [0, 0.5])
def test_a_falling_limit_makes_no_trend_and_hides_none(trend):
    rng = np.random.default_rng(0)
    year = rng.uniform(0, 1, 3000)
    values, limit = normals(rng, 0.45 + trend * (year - 0.5)), np.where(year < 0.5, 0.5, -1.5)
    columns = dict(
        zip([*AB, *EVENTS.values()], [*np.maximum(values, limit), *(values >= limit)], strict=True)
    )
    result = estimate(
        pd.DataFrame(columns).assign(year=year), AB, "year", detected=EVENTS, ties="b"
    )
    assert (result.model.constancy_test().pvalue < 0.01) == bool(trend)


def test_a_share_below_the_limit_that_moves_is_pointed_out():
    rng = np.random.default_rng(0)
    year = rng.random(1000)
    a, b = normals(rng, np.full(1000, 0.45)) - 2 * year
    table = pd.DataFrame({"a": np.maximum(a, -0.5), "b": b, "seen": a >= -0.5, "year": year})
    result = estimate(table, AB, "year", detected={"a": "seen"})
    shares = (a < -0.5)[np.argsort(year)].reshape(5, -1).mean(axis=1)
    moving = f"from {shares.min():.0%} to {shares.max():.0%} of a, depending on year"
    assert moving in result.summary().lines["Under the limit"]


def test_a_few_far_higher_limits_are_dropped():
    a, b = np.exp(normals(np.random.default_rng(0), np.full(300, 0.5)))
    table = pd.DataFrame({"a": np.maximum(a, 0.5), "b": b, "seen": a >= 0.5})
    table.loc[:1, ["a", "seen"]] = 50.0, False
    result = estimate(table, AB, detected={"a": "seen"})
    assert result.summary().lines["High limits"].startswith("2 value(s) of a dropped")
    assert result.average()["tau"][0] == pytest.approx(stats.kendalltau(table.a[2:], b[2:])[0])
