"""Columns that tau is only adjusted for."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

import ckt_dask as ckt
from tests.estimators.samples import GRID, MODELS, coupled, model, rms, uniform

pytestmark = pytest.mark.filterwarnings("error")
OTHERS = ["age", "day", "shop", "weekday"]


def shops(tau=lambda z: 0.3 + 0 * z, n=2000):
    """A number, a date and two categories, with over 1,000 combinations, move both variables."""
    rng, z = np.random.default_rng(0), uniform(n)
    age, day, shop, weekday = rng.normal(size=n), *rng.integers([[700], [60], [30]], size=(3, n))
    shift = age + np.sin(day / 58) + rng.normal(size=60)[shop] + weekday % 2
    noise = coupled(tau(z))
    table = pd.DataFrame(noise + shift[:, None], columns=["a", "b"]).assign(
        z=z,
        age=age,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"),
        shop=shop.astype(str),
        weekday=weekday.astype(str),
    )
    return table, kendalltau(*noise.T).statistic


@pytest.mark.parametrize("method", MODELS)
def test_with_nothing_given_tau_is_one_number(method):
    table, truth = shops()
    result = ckt.estimate(table, ("a", "b"), method=model(method), adjust_for=OTHERS)
    assert list(result.table()) == ["tau", "lower", "upper", "extrapolated"]
    assert result.table()["tau"].tolist() == pytest.approx([truth], abs=0.03)
    assert result.model.independence_test().pvalue < 1e-6


def test_the_one_number_has_an_interval_a_plot_and_a_file(tmp_path):
    table, _ = shops()
    result = ckt.estimate(table, ("a", "b"), adjust_for=OTHERS)
    result.save(tmp_path / "model.ckt")
    loaded = ckt.load(tmp_path / "model.ckt")
    (answer,) = loaded.average().itertuples()
    assert answer.lower < 0.3 < answer.upper < answer.lower + 0.09
    assert loaded.summary().heading.endswith("a and b, adjusted for age, day, shop and weekday")
    assert loaded.summary().lines["Adjusted tau"].startswith(f"{answer.tau:.3f} (95% interval")
    assert loaded.importance().empty
    drawn = loaded.plot(tmp_path / "figure.png").axes[0].lines[0].get_xdata()
    assert drawn == pytest.approx([answer.tau], abs=1e-9)


def test_a_curve_is_adjusted_too_from_a_dask_frame_as_from_pandas():
    table, _ = shops(lambda z: 0.6 * z)
    table.loc[:9, "shop"] = None
    fits = [
        ckt.estimate(data, ("a", "b"), "z", adjust_for=OTHERS)
        for data in (table, dd.from_pandas(table, 3))
    ]
    assert rms(fits[0].table(GRID)["tau"], 0.6 * GRID) < 0.05
    assert fits[0].model.n_rows_ == 1990
    pd.testing.assert_frame_equal(fits[0].table(), fits[1].table(), atol=1e-6)


def test_an_estimator_takes_positions_and_predicts_with_or_without_those_columns():
    Z = np.column_stack([np.random.default_rng(0).normal(size=1500), uniform(1500)])
    y = coupled(0.6 * Z[:, 1]) + 2 * Z[:, :1]
    fitted = ckt.SplineCKT(adjust_for=[0]).fit(Z, y)
    assert fitted.n_features_in_ == 2
    assert rms(fitted.predict(Z), 0.6 * Z[:, 1]) < 0.05
    np.testing.assert_array_equal(fitted.predict(Z[:, 1]), fitted.predict(Z))
    np.testing.assert_allclose(fitted.predict(da.from_array(Z, 700)), fitted.predict(Z))
    assert fitted.score(Z, y) > ckt.SplineCKT().fit(Z[:, 1], y).score(Z[:, 1], y) - 0.2
    assert fitted.score(Z, y) == pytest.approx(-(1 - 0.12) / 4, abs=0.01)


def test_adjusting_overrides_a_stated_bandwidth():
    table, truth = shops()
    result = ckt.estimate(table, ("a", "b"), "z", adjust_for=OTHERS, pairs=ckt.AllPairs(0.1))
    assert result.average()["tau"][0] == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"given": "z", "adjust_for": "z"}, "both given and adjust_for.*name it once"),
        ({"adjust_for": "a"}, "both a variable and a covariate.*out of adjust_for"),
    ],
)
def test_mistakes(roles, words):
    with pytest.raises(ValueError, match=words):
        ckt.estimate(shops(n=50)[0], ("a", "b"), **roles)
