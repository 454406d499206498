import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

from ckt_dask import Result, SplineCKT, datasets, estimate
from tests.analysis.samples import RAIN, X, simulated


@pytest.fixture(scope="module")
def curve():
    return estimate(simulated(n=1000), X, "z")


def test_the_default_table_runs_between_the_outer_percentiles(curve):
    table = curve.table()
    assert list(table) == ["z", "tau", "lower", "upper", "extrapolated"]
    low, high = simulated(n=1000)["z"].quantile([0.01, 0.99])
    np.testing.assert_allclose(table["z"], np.linspace(low, high, 100), atol=0.003)
    assert not table["extrapolated"].any()


@pytest.mark.parametrize("options", [{}, {"level": 0.8}, {"simultaneous": True}])
def test_the_table_is_the_models_prediction(curve, options):
    at = [0.2, 0.5, 7.0, np.nan]
    table = curve.table(at, **options)
    expected = [curve.model.predict(at), *curve.model.predict_interval(at, **options)]
    np.testing.assert_array_equal(table[["tau", "lower", "upper"]].T, expected)
    assert table["extrapolated"].tolist() == [False, False, True, False]


def test_all_forms_of_at_agree(curve):
    z = np.array([0.2, 0.5])
    frame, expected = pd.DataFrame({"other": 1, "z": z}), curve.table(z)
    for at in (list(z), z[:, None], pd.Series(z), {"z": z}, frame):
        pd.testing.assert_frame_equal(curve.table(at), expected)
    for at in (dd.from_pandas(frame, npartitions=2), da.from_array(z, chunks=1)):
        pd.testing.assert_frame_equal(curve.table(at).compute(), expected)
    assert curve.table(0.5)["tau"][0] == pytest.approx(expected["tau"][1])
    assert curve.table([]).empty


def test_values_apply_to_every_level(seasons):
    table = seasons.table([15, 135])
    assert table.iloc[:, :2].to_numpy().tolist() == [
        [15, "New York"],
        [135, "New York"],
        [15, "Seattle"],
        [135, "Seattle"],
    ]
    assert table["tau"][3] == pytest.approx(-0.48, abs=0.06)
    assert len(seasons.table()) == 200


def test_few_values_are_listed_and_dates_stay_dates(weather):
    assert estimate(weather, RAIN, "month", ties="b").table()["month"].tolist() == [*range(1, 13)]
    dated = estimate(weather, RAIN, "date", ties="b")
    assert dated.table()["date"].isin(weather["date"]).all()
    assert dated.table(["2013-05-01", "2030-01-01"])["extrapolated"].tolist() == [False, True]
    with pytest.raises(ValueError, match="Give dates such as"):
        dated.table([3.5])


@pytest.mark.parametrize(("width", "n_rows"), [(2, 400), (3, 512), (8, 80)])
def test_more_covariates_get_a_coarser_grid(width, n_rows):
    frame = pd.DataFrame(np.random.default_rng(0).random((400, width + 2)))
    result = estimate(frame, (0, 1), range(2, width + 2), "logit", alpha=0.01)
    assert result.table().shape == (n_rows, width + 4)
    with pytest.raises(ValueError, match="a column for each"):
        result.table([0.5, 0.5])


def test_a_covariate_named_like_a_result_is_kept():
    table = estimate(simulated(n=300).rename(columns={"z": "tau"}), X, "tau").table([0.5])
    assert list(table) == ["tau_", "tau", "lower", "upper", "extrapolated"]
    assert table["tau_"][0] == 0.5


def test_a_level_with_no_complete_row_is_left_out(tmp_path):
    frame = simulated(n=300).assign(site=["a", "b", "c"] * 100)
    frame.loc[frame["site"] == "b", "x1"] = np.nan
    result = estimate(frame, X, ["z", "site"])
    assert set(result.table()["site"]) == {"a", "c"}
    assert result.summary().lines["Rows"] == "200 used, 100 dropped for a missing value"
    assert len(result.plot(tmp_path / "sites.png", at={"site": ["a", "c"]}).legends[0].texts) == 2


def test_the_summary_reports_the_fit(seasons, weather):
    summary, table = seasons.summary(), seasons.table()
    assert summary.startswith(
        "Kendall's tau-b between temp_max and precipitation, given day_of_year and location\n"
    )
    overall = kendalltau(*(weather[name] for name in RAIN)).statistic
    assert summary.lines["Overall tau"].startswith(f"{overall:.3f}")
    assert summary.lines["Pairs"].startswith(f"{seasons.model.n_pairs_:,}")
    assert summary.lines["Lowest tau"].startswith(f"{table['tau'].min():.3f} at day_of_year = 1")
    assert summary.lines["Lowest tau"].endswith("location = Seattle")
    assert summary.lines["Constant tau?"].startswith("rejected at 5%: p < 0.0001")
    assert repr(seasons) == repr(summary) == summary == pickle.loads(pickle.dumps(summary))


def test_html_escapes_names():
    page = estimate(simulated(n=300).rename(columns={"z": "<b>"}), X, "<b>")._repr_html_()
    assert "given &lt;b&gt;" in page
    assert "<b>" not in page


def test_any_fitted_estimator_can_be_wrapped():
    result = Result(SplineCKT().fit(*datasets.simulate("2d-2", 500)))
    assert result.summary().startswith("Kendall's tau-b between X1 and X2, given z1 and z2")
    assert list(result.table([[0.0, 0.5]]))[:3] == ["z1", "z2", "tau"]
    with pytest.raises(ValueError, match="not fitted"):
        Result(SplineCKT())
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        result.table(level=95)
