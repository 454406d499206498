"""Numbers that stand for something else: a missing value, or a date."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import ReadOptions, estimate, load
from ckt_dask.cli import main
from ckt_dask.errors import InputError
from ckt_dask.files.reader import read_table
from ckt_dask.rows.codes import Profile, suspected_codes
from tests.analysis.samples import X, simulated

RANDOM = np.random.default_rng(0)
NORMAL, AMOUNTS = RANDOM.normal(20, 5, 300), RANDOM.lognormal(5, 1.5, 300)
DAYS = pd.date_range("2020-01-01", periods=300)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (NORMAL, ["-999"]),
        (NORMAL, ["-99.99"] * 30),
        (NORMAL, ["-9999", "-888", "999.9"] * 3),
        (NORMAL, ["1e+20", "-32768"]),
        (AMOUNTS, ["-999", "-999"]),
        (np.arange(300) % 50, ["-9"] * 5),
        (RANDOM.random(300), ["-1"] * 5),
        (np.arange(300) % 5, ["98", "99"] * 3),
        (18 + np.arange(300) % 60, ["99"] * 5),
        (1 + np.arange(300) % 17 / 4, ["8"] * 9),
        ([], ["-999"]),
    ],
)
@pytest.mark.parametrize("stored", [np.float64, np.float32])
def test_codes_are_spotted(values, codes, stored):
    column = np.array([*values, *codes, np.nan], stored).astype(float)
    assert set(suspected_codes(column)) == set(codes)


@pytest.mark.parametrize(
    "values",
    [
        np.where(NORMAL > 20, AMOUNTS, 0),
        np.minimum(AMOUNTS, 999),
        np.minimum(np.round(4 * NORMAL), 99),
        np.maximum(20 - NORMAL, -1),
        np.arange(300) % 14 - 1,
        np.arange(300) % 10,
        np.arange(300) % 2 * 99,
        [*NORMAL, 5000, 5000, 5000],
        [np.nan, np.inf, -np.inf],
        [92, 95, 99] * 20,
        [*AMOUNTS, -1000],
        [*AMOUNTS, 6.02e23],
    ],
)
def test_real_piles_and_caps_are_no_codes(values):
    assert suspected_codes(np.array(values, float)) == []


def test_a_code_in_the_midst_of_the_data_is_found_by_its_pile():
    profits = np.round(np.random.default_rng(1).normal(0, 2000, 1000))
    assert suspected_codes(np.append(profits, [-999] * 20)) == ["-999"]
    assert suspected_codes(np.append(profits, [499, 899, 999, 1499] * 20)) == []


def test_a_code_that_skewed_amounts_come_near_to_is_told_from_a_cap():
    amounts = np.random.default_rng(1).lognormal(6, 1, 1000)
    amounts = amounts[amounts < 9999]
    assert amounts.max() > 7000
    assert suspected_codes(np.append(amounts, [9999] * 100)) == ["9999"]
    assert suspected_codes(np.minimum(5 * amounts, 9999)) == []


def test_a_small_code_in_too_few_rows_to_matter_is_left():
    bedrooms = np.repeat([0.0, 1, 2, 3, 4, 5, 6], [8, 112, 743, 1597, 400, 48, 21])
    assert suspected_codes(np.append(bedrooms, [8])) == []
    assert suspected_codes(np.append(bedrooms, [8] * 30)) == ["8"]


def test_profiles_of_any_parts_add_up_to_the_whole():
    random = np.random.default_rng(0)
    values = np.round(random.normal(0, 700, 20_000))
    distinct, counts = np.unique(values, return_counts=True)
    for order in (np.sort(values), values):
        first, *others = map(Profile.of, np.split(order, [0, 7, 300, 19_000]))
        total = sum(others, first)
        np.testing.assert_array_equal(total.distinct, np.append(distinct[:48], distinct[-48:]))
        np.testing.assert_array_equal(total.counts, np.append(counts[:48], counts[-48:]))
        np.testing.assert_array_equal(total.watched, Profile.of(values).watched)


def test_a_declared_code_matches_in_32_bits(tmp_path):
    pd.DataFrame({"x": np.float32([1, -99.99])}).to_parquet(path := tmp_path / "x.parquet")
    frame = read_table(path, ["x"], options=ReadOptions(missing=-99.99))
    assert frame["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("spelling", "step"), [("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y%m%d%H%M", "97min")]
)
def test_compact_dates_are_dates(spelling, step, column):
    dates = pd.date_range("1999-12-25", periods=250, freq=step)
    with pytest.warns(UserWarning, match="read as dates.*--compact-dates numbers"):
        assert column(dates.strftime(spelling)).tolist() == dates.tolist()


@pytest.mark.parametrize("cells", [range(200001, 200013), range(200001, 200040), [20200230]])
def test_other_long_numbers_stay_numbers(cells, column):
    assert column(cells).tolist() == list(cells)


def test_the_option_settles_compact_dates(column):
    assert column([202004], compact_dates="dates")[0] == pd.Timestamp("2020-04-01")
    assert column(DAYS.strftime("%Y%m%d"), compact_dates="numbers")[0] == 20200101


def test_a_late_number_that_is_no_date_is_named(save, small_pieces):
    path = save("\n".join(["date", *DAYS.strftime("%Y%m%d"), "20201301"]))
    with pytest.warns(UserWarning, match="read as dates"):
        frame = read_table(path, None)
    with pytest.raises(ValueError, match=r"line 302.*'20201301' is not a date.*--compact-dates"):
        frame.compute()


@pytest.fixture
def daily(tmp_path):
    frame = simulated(n=300).assign(z=DAYS.strftime("%Y%m%d").astype(int))
    frame.to_csv(tmp_path / "daily.csv", index=False)
    return frame, str(tmp_path / "daily.csv")


@pytest.mark.filterwarnings("ignore:.*read as dates")
def test_a_model_of_dates_takes_them_as_numbers_too(daily, capsys):
    frame, path = daily
    result = estimate(path, X, "z")
    expected = estimate(frame.assign(z=DAYS), X, "z").table(["2020-04-13", "2020-04-01"])
    for at in ([20200413, 202004], ["20200413", "2020-04-01"], {"z": [20200413.0, 202004]}):
        np.testing.assert_allclose(result.table(at)["tau"], expected["tau"])
    np.testing.assert_allclose(result.model.predict([20200413, 20200400]), expected["tau"])
    assert main(["fit", path, "--between", *X, "--given", "z", "--at", "20200413"]) == 0
    assert f"2020-04-13 {expected['tau'][0]:.3f}" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("as_dates", [False, True])
def test_a_saved_model_predicts_from_compact_dates(as_dates, daily, tmp_path):
    (frame, path), model, out = daily, str(tmp_path / "model.ckt"), str(tmp_path / "out.csv")
    options = ReadOptions(compact_dates="dates" if as_dates else "numbers")
    estimate(path, X, "z", read_options=options).save(model)
    assert main(["predict", model, path, "--out", out]) == 0
    expected = load(model).model.predict(pd.DataFrame({"z": DAYS if as_dates else frame["z"]}))
    np.testing.assert_allclose(pd.read_csv(out)["tau"], expected)


@pytest.mark.parametrize(
    "units", [{"cyclic": {"z": 10_000}}, {"method": "kernel", "bandwidth": 150}]
)
def test_a_period_or_bandwidth_that_may_be_in_either_unit_is_refused(units, daily):
    tables = []
    for data in daily:
        with pytest.raises(InputError, match=r"--compact-dates dates.*--compact-dates numbers"):
            estimate(data, X, "z", **units)
        options = ReadOptions(compact_dates="numbers")
        tables.append(estimate(data, X, "z", read_options=options, **units).table([20200413]))
    pd.testing.assert_frame_equal(*tables)


def test_a_frames_compact_dates_are_dates(daily):
    frame = daily[0]
    expected = estimate(frame.assign(z=DAYS), X, "z").table()["tau"]
    named = frame.rename(columns={"z": "date"})
    for data in (named, dd.from_pandas(named, 2)):
        with pytest.warns(UserWarning, match="read as dates"):
            np.testing.assert_allclose(estimate(data, X, "date").table()["tau"], expected)
    with pytest.raises(InputError, match=r"spell dates.*--compact-dates dates"):
        estimate(dd.from_pandas(frame, 2), X, "z")
