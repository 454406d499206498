"""Numbers that stand for something else: a missing value, or a date."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import ReadOptions, SplineCKT, estimate, load
from ckt_dask.cli import main
from ckt_dask.codes import suspected_codes
from ckt_dask.files.reader import read_table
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
    ],
)
def test_real_piles_and_caps_are_no_codes(values):
    assert suspected_codes(np.array(values, float)) == []


def test_a_code_in_a_file_is_reported_until_it_is_declared(column, recwarn):
    cells = [*NORMAL[:9], -99.99] * 30
    assert column(cells, missing="-99.99").isna().sum() == 30
    assert not recwarn
    with pytest.warns(UserWarning, match=r"'x' holds -99\.99.*--missing -99\.99"):
        column(cells)


def test_a_declared_code_matches_in_32_bits(tmp_path):
    pd.DataFrame({"x": np.float32([1, -99.99])}).to_parquet(path := tmp_path / "x.parquet")
    frame = read_table(path, ["x"], options=ReadOptions(missing=-99.99))
    assert frame["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_code_in_a_frame_is_reported(lazy):
    frame = simulated(n=300)
    frame.loc[::10, "x2"] = -999
    with pytest.warns(UserWarning, match="'x2' holds -999.*NaN.*--missing -999"):
        estimate(dd.from_pandas(frame, npartitions=2) if lazy else frame, X, "z")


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


@pytest.mark.filterwarnings("ignore:.*look like dates")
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
def test_a_period_or_bandwidth_in_the_numbers_units_keeps_them(units, daily):
    frame, path = daily
    with pytest.warns(UserWarning, match="read as numbers.*--compact-dates dates"):
        table = estimate(path, X, "z", **units).table([20200413])
    with pytest.warns(UserWarning, match=r"look like dates.*pandas\.to_datetime"):
        pd.testing.assert_frame_equal(table, estimate(frame, X, "z", **units).table([20200413]))


def test_a_code_is_reported_once_by_an_estimator_and_once_by_estimate():
    frame = simulated(n=300)
    frame.loc[::10, "x2"] = -999
    for fit in (
        lambda: SplineCKT().fit(frame[["z"]], frame[list(X)]),
        lambda: estimate(frame, X, "z"),
    ):
        with pytest.warns(UserWarning, match="'x2' holds -999") as notes:
            fit()
        assert sum("holds -999" in str(note.message) for note in notes) == 1
