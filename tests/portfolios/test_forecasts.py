"""Shrinkage and memory, against known truths and plain loops."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from ckt_dask import estimate_matrix, load
from ckt_dask.errors import InputError
from ckt_dask.risk import deferred
from ckt_dask.risk.matrices import FREEDOM, log_densities, total_log_density
from ckt_dask.risk.memory import Series, roots, walk
from tests.portfolios.samples import loadings, portfolio, true_taus
from tests.saving.make_format_2 import FOLDER, POINT
from tests.saving.make_format_3 import FOLDER as FORMAT_3

NAMES, FITTED = list("abcd"), 700


@pytest.fixture(scope="module")
def days():
    """The correlation is 0.1 or 0.8, for 175 days at a time. `d` is listed late."""
    rng, rho = np.random.default_rng(0), np.resize(np.repeat([0.1, 0.8], 175), 1050)
    shocks = rng.standard_normal((len(rho), 5))
    y = np.sqrt(rho[:, None]) * shocks[:, :1] + np.sqrt(1 - rho[:, None]) * shocks[:, 1:]
    y[:250, 3], y[rng.uniform(size=y.shape) < 0.02] = np.nan, np.nan
    dates = pd.bdate_range("2010-01-01", periods=len(y))
    return pd.DataFrame(y, dates, NAMES).assign(z=rng.uniform(size=len(y)), date=dates, rho=rho)


@pytest.fixture(scope="module")
def matrix(days):
    return estimate_matrix(days[:FITTED], NAMES, "z", time="date", memory="auto")


def test_a_memory_follows_what_the_covariates_miss(matrix, days):
    later = days[FITTED:]
    forecast = matrix.forecast(later)
    assert forecast.index.equals(later[NAMES].rolling(5).corr().index)
    error = forecast.xs("a", level=1)["d"] - later["rho"]
    assert error.abs().mean() < 0.5 * (later["rho"] - 0.45).abs().mean()
    assert np.linalg.eigvalsh(forecast.to_numpy().reshape(-1, 4, 4)).min() > 0.02


def test_a_forecast_sees_only_earlier_rows(matrix, days):
    later = days[FITTED:].copy()
    before = matrix.forecast(later)
    later.iloc[100:, :4] *= [-1, 1, 1e9, np.nan]
    after = matrix.forecast(later)
    assert after[: 4 * 101].equals(before[: 4 * 101])
    assert not after[: 4 * 102].equals(before[: 4 * 102])


def test_an_update_is_a_longer_forecast_also_once_saved(matrix, days, tmp_path):
    whole = matrix.forecast(dd.from_pandas(days[FITTED:], npartitions=2))
    matrix.update(days[FITTED:800]).update(days.iloc[800]).save(tmp_path / "m.ckt")
    again = load(tmp_path / "m.ckt")
    np.testing.assert_allclose(again.forecast(days[801:]), whole[4 * 101 :], atol=1e-12)
    next_day = again.correlation(days.iloc[801])
    np.testing.assert_allclose(next_day, whole[4 * 101 : 4 * 102], atol=1e-12)
    np.testing.assert_allclose(
        again.correlation({"z": 9}), again.forecast(days[801:802].assign(z=9))
    )
    assert again.tau(days[801:802]).equals(matrix.tau({"z": days["z"].iloc[801]}))


def test_a_holiday_changes_nothing(matrix, days):
    later = days[FITTED:720].copy()
    later.iloc[5, :4] = np.nan
    without = matrix.forecast(later.drop(later.index[5]).drop(columns="date"))
    np.testing.assert_allclose(matrix.forecast(later)[-40:], without[-40:], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda days: days[FITTED:][::-1], "out of order.*Sort"),
        (lambda days: days[FITTED - 1 :], "not later than 2012-09-06.*only later"),
        (lambda days: days[FITTED:].assign(date=1.0), "numbers, and the fit's were dates"),
        (lambda days: days[FITTED:].drop(columns="date").reset_index(), "lack the column 'date'"),
    ],
)
def test_rows_that_a_memory_cannot_take(matrix, days, change, message):
    with pytest.raises(InputError, match=message):
        matrix.update(change(days))


def test_what_cannot_remember_says_so(days):
    with pytest.raises(InputError, match="memory needs time"):
        estimate_matrix(days, NAMES, "z", memory=20)
    with pytest.raises(InputError, match=r"memory=0 is not valid.*'auto'"):
        estimate_matrix(days, NAMES, "z", time="date", memory=0)
    with pytest.raises(InputError, match=r"no memory.*memory='auto'"):
        estimate_matrix(days[:100], ["a", "b"], "z").update(days[100:])
    with pytest.raises(InputError, match=r"earlier release.*Refit"):
        load(FOLDER / "matrix.ckt").correlation(POINT, shrunk=True)


def test_the_decayed_sums_against_a_loop():
    base, scores = np.array([[1, 0.5], [0.5, 1]]), np.random.default_rng(0).normal(size=(6, 2))
    series = Series(np.zeros(6, int), np.zeros((6, 1)), scores, np.arange(6) // 2, np.ones(6))
    state, expected, root = np.zeros((1, 2, 2)), np.zeros((2, 2)), linalg.sqrtm(base)
    how = np.eye(2), state, np.array([2.0]), np.zeros((2, 2)), np.ones(6, bool)
    ((_, _, before),) = walk(series, lambda points: np.tile(base, (len(points), 1, 1)), *how)
    for time in range(3):
        np.testing.assert_allclose(before[2 * time + 1, 0], root @ expected @ root, atol=1e-12)
        expected = expected * 0.5**0.5
        for white in np.linalg.solve(root, scores[2 * time : 2 * time + 2].T).T:
            trust = (FREEDOM + 2) / (FREEDOM + white @ white)
            expected += (1 - 0.5**0.5) * (trust * np.outer(white, white) - np.eye(2)) / 2
    np.testing.assert_allclose(state[0], expected)


def test_the_roots_of_many_variables():
    loads = np.linspace(0.4, 0.8, 40)
    usual, base = (np.outer(x, x) + np.diag(1 - x**2) for x in (loads, 1.1 * loads))
    (root,), (whitener,) = roots(base[None], np.linalg.eigh(usual)[1][:, ::-1])
    np.testing.assert_allclose([root @ root.T, whitener @ root], [base, np.eye(40)], atol=1e-12)
    np.testing.assert_allclose(root, linalg.sqrtm(base), atol=0.02)


def test_scores_with_gaps_against_scipy():
    rho = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    x = np.array([[0.3, np.nan, -2.0], [1.0, 0.5, 0.2]])

    def scipys(matrix):
        known = ~np.isnan(x)
        laws = (stats.multivariate_t(shape=matrix[np.ix_(k, k)], df=FREEDOM) for k in known)
        return sum(law.logpdf(row[k]) for law, row, k in zip(laws, x, known, strict=True))

    ours = total_log_density(rho, x)
    assert ours - total_log_density(np.eye(3), x) == pytest.approx(scipys(rho) - scipys(np.eye(3)))
    assert log_densities(np.array([rho, rho]), x).sum() == pytest.approx(ours)


def test_shrinkage_sheds_noise_and_keeps_a_couple_that_stands_out():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    z, shocks = rng.uniform(size=1500), rng.standard_normal((1500, 9))
    shared, rho = 0.3 + 0.3 * z[:, None], 1.6 * z - 0.8
    y = np.sqrt(shared) * shocks[:, :1] + np.sqrt(1 - shared) * shocks[:, 1:]
    y[:, 0], y[:, 1] = shocks[:, 1], rho * shocks[:, 1] + np.sqrt(1 - rho**2) * shocks[:, 2]
    matrix = estimate_matrix(pd.DataFrame(y, columns=names).assign(z=z), names, "z")
    plain, shrunk = (matrix.correlation({"z": 0.95}, own).to_numpy() for own in (False, True))
    assert shrunk[0, 1] == pytest.approx(0.72, abs=0.15)
    rest = tuple(2 + np.array(np.triu_indices(6, 1)))
    assert shrunk[rest].std() < plain[rest].std()
    assert shrunk[rest].mean() == pytest.approx(0.585, abs=0.1)
    np.testing.assert_allclose(matrix.forecast({"z": [0.95]}), shrunk)


def risk_over_promised(correlation, truth):
    """The volatility of the minimum-variance portfolio."""
    weights = np.linalg.solve(correlation, np.ones(len(truth)))
    return np.sqrt(weights @ truth @ weights / (weights @ correlation @ weights))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_portfolio_is_as_risky_as_the_correlations_promise():
    loads, ratios = loadings([0.5], 30)[0], []
    truth = np.outer(loads, loads) + np.diag(1 - loads**2)
    for seed in range(2):
        matrix = estimate_matrix(*portfolio(150, 30, seed), "z")
        both = matrix.correlation({"z": 0.5}), matrix.correlation({"z": 0.5}, shrunk=False)
        ratios.append([risk_over_promised(own.to_numpy(), truth) for own in both])
    default, plain = np.mean(ratios, axis=0)
    assert default == pytest.approx(1, abs=0.12)
    assert plain > 1.3


def test_couples_that_are_alike_on_average_still_part_along_the_covariate():
    matrix = estimate_matrix(*portfolio(20_000, 4, 1), "z")
    found = matrix.correlation({"z": 0.85}).to_numpy()[np.triu_indices(4, 1)]
    assert matrix.forecaster.shrinkage.pull > 0.5
    np.testing.assert_allclose(found, np.sin(np.pi / 2 * true_taus(4, [0.85])[:, 0]), atol=0.035)


def test_rho_is_shrunk_on_its_own_scale_also_once_saved(tmp_path):
    rows, names = portfolio(3000, 3)
    estimate_matrix(rows, names, "z", measure="spearman").save(tmp_path / "m.ckt")
    of_tau, of_rho = estimate_matrix(rows, names, "z"), load(tmp_path / "m.ckt")
    at = {"z": 0.8}
    np.testing.assert_allclose(
        of_rho.correlation(at, False), of_tau.correlation(at, False), atol=0.01
    )
    # Each chooses for itself how far the couples keep apart, but not their mean.
    means = [own.correlation(at).to_numpy().mean() for own in (of_rho, of_tau)]
    assert means[0] == pytest.approx(means[1], abs=0.01)
    matrix = estimate_matrix(*portfolio(60, 4), "z", measure="spearman")
    shrunk, plain = (matrix.correlation(shrunk=own).to_numpy() for own in (None, False))
    assert shrunk[np.triu_indices(4, 1)].std() < 0.7 * plain[np.triu_indices(4, 1)].std()


@pytest.mark.filterwarnings("ignore:.*is a copy of")
def test_shrinkage_leaves_a_copy_a_copy():
    rng, names = np.random.default_rng(0), list("abcdef")
    rows = pd.DataFrame(rng.normal(size=(200, 1)) + rng.normal(size=(200, 6)), columns=names)
    rows = rows.assign(bp=100 * rows["a"], short=-rows["b"], z=rng.uniform(size=200))
    matrix = estimate_matrix(rows, [*names, "bp", "short"], "z")
    found = matrix.correlation({"z": 0.5})
    assert matrix.forecaster.shrinkage.pull > 0.3
    np.testing.assert_allclose(found["bp"], found["a"], atol=0.02)
    np.testing.assert_allclose(found["short"], -found["b"], atol=0.02)
    np.testing.assert_allclose(found.loc[names, names], 0.5 + np.eye(6) / 2, atol=0.1)


@pytest.mark.parametrize(
    "path", [FOLDER / "matrix.ckt", FORMAT_3 / "matrix.ckt", FORMAT_3 / "matrix-rho.ckt"]
)
def test_an_older_file_keeps_its_correlations(path):
    matrix = load(path)
    with pytest.warns(UserWarning, match="earlier release.*unshrunk"):
        found = matrix.correlation({"z": 0.3})
    assert found.equals(matrix.correlation({"z": 0.3}, shrunk=False))


def test_a_file_of_format_3_can_be_shrunk_and_keeps_its_distant_answers():
    matrix = load(FORMAT_3 / "matrix.ckt")
    expected = json.loads((FORMAT_3 / "expected.json").read_text())["matrix"]["shrunk, 3"]
    np.testing.assert_allclose(matrix.correlation(POINT, shrunk=True).to_numpy().ravel(), expected)
    with pytest.warns(UserWarning, match="No rows lie near"):
        assert matrix.tau({"z": 5}).notna().all(axis=None)


def test_dead_columns_cost_the_others_nothing():
    rows, names = portfolio(300, 3)
    with pytest.warns(UserWarning, match="'cash' is constant.*'none' has no values"):
        matrix = estimate_matrix(rows.assign(cash=0.0, none=np.nan), ["cash", *names, "none"], "z")
    alone = estimate_matrix(rows, names, "z")
    np.testing.assert_allclose(matrix.tau().loc[names, names], alone.tau())
    assert matrix.tau()["cash"].drop("cash").isna().all()
    forecast = matrix.forecast(rows[:1]).loc[0]
    np.testing.assert_allclose(forecast.loc[names, names], alone.forecast(rows[:1]))
    assert forecast["cash"].tolist() == [1, 0, 0, 0, 0]


def test_runs_of_zeros_are_refused_twins_get_a_note_and_rain_none():
    rows = portfolio(300, 3)[0]
    rows = rows.assign(
        bp=(100 * rows["v0"]).round(),
        late=rows["v1"].where(rows.index >= 60, 0),
        rain=rows["v2"].clip(0),
    )
    with pytest.raises(ValueError, match="'late' stays at 0 for 60"):
        estimate_matrix(rows, ["v0", "bp", "late", "rain"], "z")
    with pytest.warns(UserWarning, match="'bp' is a copy of 'v0'") as caught:
        estimate_matrix(rows, ["v0", "bp", "rain"], "z")
    assert len(caught) == 1


def test_a_time_brings_a_memory_that_takes_any_rows(matrix, days):
    past, later = days[:600], days[600:]
    unasked = estimate_matrix(past, NAMES, "z", time="date")
    expected = estimate_matrix(past, NAMES, "z", time="date", memory="auto").forecast(later)
    np.testing.assert_allclose(unasked.forecast(later), expected)
    shuffled = unasked.forecast(days.sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.loc[later.index], expected)

    # Fitted rows never get the state that has seen them, and places get that of the next time.
    plain = estimate_matrix(past, NAMES, "z", time="date", memory=False)
    np.testing.assert_allclose(unasked.forecast(past[-1:]), plain.forecast(past[-1:]), atol=1e-9)
    np.testing.assert_allclose(unasked.forecast(later[["z"]][:1]), expected[: len(NAMES)])
    with pytest.raises(InputError, match="not later than"):
        unasked.update(days[599:])
    with pytest.raises(InputError, match="has no column 'b'"):
        unasked.forecast(later.drop(columns="b"))
    with pytest.raises(InputError, match="no memory"):
        plain.update(later)


def test_a_series_too_short_to_choose_rates_on_still_gets_a_memory(days):
    short = estimate_matrix(days[:40], ["a", "b"], time="date")
    assert short.update(days[40:50]).correlation().iloc[0, 1] != short.correlation().iloc[0, 1]


def test_counts_and_several_rows_a_time():
    rows, names = portfolio(200, 2)
    rows = rows.assign(count=2, week=np.arange(200) // 4)
    matrix = estimate_matrix(rows[:192], names, "z", time="week", counts="count", memory=10)
    forecast = matrix.forecast(rows[192:].assign(z=0.5)).xs("v0", level=1)["v1"].to_numpy()
    assert np.ptp(forecast[:4]) == np.ptp(forecast[4:]) == 0 < abs(forecast[4] - forecast[3])


def test_shrinkage_is_fitted_only_when_asked_for_and_a_pickle_has_no_rows(monkeypatch):
    calls = []
    fit = deferred.fit_forecaster
    monkeypatch.setattr(deferred, "fit_forecaster", lambda *a, **k: calls.append(1) or fit(*a, **k))
    rows, names = portfolio(600)
    matrix = estimate_matrix(rows, names, "z")
    matrix.summary(), matrix.table(), matrix.correlation(shrunk=False)
    assert not calls
    pickled = pickle.dumps(matrix)
    assert pickle.loads(pickled).correlation().equals(matrix.correlation())
    assert len(calls) == 1
    assert not any(value.tobytes() in pickled for value in rows["v0"].to_numpy())
