"""Each variable's own volatility, and backtests, against known truths and plain loops."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from ckt_dask import datasets, fit_copula, load
from ckt_dask.errors import InputError
from ckt_dask.loops.volatility import follow_variance
from ckt_dask.risk.desk import desk_value_at_risk
from ckt_dask.risk.exceedances import worst_burst
from ckt_dask.risk.volatility.fitting import scales_of_series
from tests.portfolios.samples import garch_returns

pytest.importorskip("pyvinecopulib")
RETURNS, VOLATILITY = garch_returns(1500, 2)
PAST, LATER = RETURNS[:1200], RETURNS[1200:]
BOOK = {"a": 1.0, "b": -0.5}


def true_figures(volatility):
    """The book's 1% value at risk and shortfall, by (figure, day)."""
    a, b = (volatility * list(BOOK.values())).T
    edge = stats.norm.isf(0.01)
    return np.multiply.outer([edge, stats.norm.pdf(edge) / 0.01], np.sqrt(a * a + a * b + b * b))


@pytest.fixture(scope="module")
def copula():
    return fit_copula(PAST, ["a", "b"])


def test_the_recursion_is_that_of_arch():
    arch = pytest.importorskip("arch")
    y = 100 * RETURNS["a"].to_numpy()[:400]
    model = arch.arch_model(y, mean="Zero", o=1).fix([0.05, 0.06, 0.08, 0.85])
    expected, found = model.conditional_volatility**2, np.empty(len(y))
    rates, state = np.array([0.95, 0.1, 0.4, 0]), np.array([expected[0], 1])
    follow_variance(found, state, rates, y, np.ones(len(y)), np.arange(400.0))
    np.testing.assert_allclose(found, expected)


def test_each_days_figures_follow_the_true_ones(copula):
    table = copula.backtest(LATER, BOOK).table()
    ratios = table[["value_at_risk", "expected_shortfall"]].T / true_figures(VOLATILITY[1200:-1])
    assert np.abs(np.log(ratios)).mean(axis=None) < 0.08
    frozen = fit_copula(PAST, ["a", "b"], memory=False, volatility=False).backtest(LATER, BOOK)
    assert frozen.table()["value_at_risk"].nunique() == 1


def test_risk_is_that_of_the_next_day_also_once_saved(copula, tmp_path):
    day = 1201 + VOLATILITY[1201:-1, 0].argmax()
    copula.update(RETURNS[1200 : day - 1]).save(tmp_path / "c.ckt")
    updated = load(tmp_path / "c.ckt").update(RETURNS[day - 1 : day])
    risk, truth = updated.risk(BOOK), true_figures(VOLATILITY[day])
    assert ((risk["lower"] < truth) & (truth < risk["upper"])).all()
    assert (risk["upper"] < 1.8 * risk["lower"]).all()
    of_backtest = copula.backtest(LATER, BOOK).table()["value_at_risk"].iloc[day - 1200]
    assert risk["estimate"].iloc[0] == pytest.approx(of_backtest, rel=0.02)
    np.testing.assert_allclose(updated.sample(5000).std(), VOLATILITY[day], rtol=0.15)


def test_no_figure_sees_its_own_row_or_a_later_one(copula):
    crashed = RETURNS[1150:1260].copy()
    crashed.iloc[[30, 80]] = -0.3
    before, after = (
        copula.backtest(own, BOOK).table()["value_at_risk"] for own in (RETURNS[1150:1260], crashed)
    )
    # Rows that the fit has seen warm up anew, and leave the later ones alone.
    assert before.isna().tolist() == [True] * 20 + [False] * 90
    assert np.flatnonzero((before != after)[20:]).tolist() == [*range(11, 30), *range(61, 90)]
    shuffled = copula.backtest(crashed.sample(frac=1, random_state=0), BOOK)
    pd.testing.assert_series_equal(
        shuffled.table()["value_at_risk"].sort_index(), after, check_freq=False
    )
    assert shuffled.summary() == copula.backtest(crashed, BOOK).summary()
    with pytest.raises(InputError, match="lack the column 'date'"):
        copula.backtest(LATER.reset_index(drop=True), BOOK)


def test_shuffled_blocks_give_the_same_volatility_and_ranks(copula):
    shuffled = dd.from_pandas(PAST.reset_index().sample(frac=1, random_state=0), 3, sort=False)
    with dask.config.set({"ckt.block-rows": 300}):
        in_blocks = fit_copula(shuffled, ["a", "b"], time="date", memory=False, family="gaussian")
    for own, expected in zip(in_blocks.volatility.filters, copula.volatility.filters, strict=True):
        np.testing.assert_allclose(own.state, expected.state, rtol=1e-4)
    ranks = copula.ranks(PAST)
    np.testing.assert_allclose(in_blocks.ranks(PAST), ranks, atol=0.02)
    np.testing.assert_allclose(copula.ranks(shuffled).compute().sort_index(), ranks)
    assert abs((ranks["a"] - 0.5).abs().autocorr()) < 0.07 < PAST["a"].abs().autocorr()


def test_only_what_clusters_is_followed():
    rng = np.random.default_rng(0)
    noise = rng.standard_t(4, (1500, 2))
    assert (scales_of_series(noise).factor == 1).all()
    persistent = signal.lfilter([1], [1, -0.8], noise[:, 1])
    stale = RETURNS["b"].where(rng.uniform(size=1500) > 0.2, 0)
    y = np.column_stack([1 + RETURNS["a"], stale, noise[:, 0], persistent, RETURNS["a"].abs()])
    scales = scales_of_series(y)
    assert (np.ptp(scales.factor, axis=0) > 0).tolist() == [True, True, False, False, False]
    np.testing.assert_array_equal(scales.take(slice(-1)).removed(y)[:, 1] == 0, stale == 0)


def test_a_scale_that_the_covariates_explain_is_no_volatility():
    rng = np.random.default_rng(0)
    season = np.arange(800) % 200
    y = rng.normal(size=(800, 2)) * np.exp(np.sin(season / 32))[:, None]
    rows = pd.DataFrame(y, columns=["a", "b"]).assign(season=season, day=range(800))
    how = {"time": "day", "family": "gaussian", "memory": False}
    assert fit_copula(rows, ["a", "b"], "season", **how).volatility is None


@pytest.mark.parametrize(
    "spelled",
    [
        lambda rows: rows.set_axis(rows.index.strftime("%Y-%m-%d")),
        lambda rows: rows.set_axis(rows.index.date),
        lambda rows: rows.to_period("D"),
        lambda rows: rows.assign(date="a column of that name"),
        lambda rows: pd.concat([rows, rows[5:6]]),
        lambda rows: dd.from_pandas(rows, 2),
    ],
)
def test_any_index_of_dates_is_the_time(copula, spelled):
    found = fit_copula(spelled(PAST), ["a", "b"], family="gaussian", memory=False)
    found, expected = found.update(spelled(LATER[:5])), copula.update(LATER[:5])
    for own, other in zip(found.volatility.filters, expected.volatility.filters, strict=True):
        assert own.state[0, 0] == pytest.approx(other.state[0, 0], rel=0.02)


def test_a_date_or_a_gap_among_the_covariates_leaves_the_volatility_alone():
    rows = RETURNS.assign(day=RETURNS.index)
    copula = fit_copula(rows[:1200], ["a", "b"], "day", family="gaussian")
    ends = [copula.sample(500, rows.iloc[day], random_state=1)["a"] for day in (0, 1199)]
    np.testing.assert_allclose(*ends)
    with_gaps = copula.update(rows[1200:].assign(day=pd.NaT)).volatility
    np.testing.assert_allclose(with_gaps.errors, copula.update(rows[1200:]).volatility.errors)


def test_rows_that_the_fit_has_seen_are_ranked_at_their_own_volatility(copula):
    day = VOLATILITY[20:1180, 0].argmax() + 20
    again, expected = copula.ranks(PAST[day : day + 10]), copula.ranks(PAST)[day : day + 10]
    np.testing.assert_allclose(again["a"], expected["a"], atol=0.1)
    assert "already seen" in copula.backtest(PAST[-10:], BOOK).summary()


def test_margins_with_a_network_can_be_loaded(tmp_path):
    days, given = datasets.load_weather(), ["day_of_year", "location"]
    copula = fit_copula(days, ["temp_max", "temp_min"], given, family="gaussian")
    assert any(own.body.model.network for own in copula.fitted.margins if not own.is_plain)
    copula.save(tmp_path / "c.ckt")
    assert load(tmp_path / "c.ckt").ranks(days[:50]).equals(copula.ranks(days[:50]))


def test_daily_weights_are_matched_by_time(copula):
    later = LATER[:60]
    weights = pd.DataFrame(BOOK, RETURNS.index)
    weights.iloc[1230:] = [0, 2]
    weights.iloc[1205] = 0
    backtest = copula.backtest(later.reset_index(), weights[::-1])
    first, second = (
        copula.backtest(later, own).table().to_numpy(float) for own in (BOOK, {"b": 2})
    )
    first[5] = 0
    np.testing.assert_allclose(
        backtest.table().to_numpy(float), np.vstack([first[:30], second[30:]])
    )
    assert backtest.summary().lines["Rows"].startswith("59, without 1")
    as_text = weights.set_axis(weights.index.strftime("%Y-%m-%d"))
    for same in as_text, weights.tz_localize("America/New_York"), dd.from_pandas(weights, 2):
        assert (
            copula.backtest(later[:8], same)
            .table()
            .equals(copula.backtest(later[:8], weights).table())
        )
    with pytest.raises(InputError, match=r"no row for 2019-08-09.*ffill"):
        copula.backtest(later, weights[::2])
    with pytest.raises(InputError, match=r"holding of 'a' at .* is nan"):
        copula.backtest(later, weights.where(weights != 0))


def test_a_holding_that_is_named_twice_is_added_up(copula):
    twice = pd.Series([0.25, -0.5, 0.75], ["a", "b", "a"])
    assert copula.risk(twice).equals(copula.risk(BOOK))


def test_the_scan_statistic_against_simulation():
    exceeded = np.zeros(750, bool)
    exceeded[[100, 103, 107, 110, 114]] = True
    assert worst_burst(exceeded, 0.01).pvalue < 0.001
    draws = np.random.default_rng(0).uniform(size=(300, 750)) < 0.02
    rejected = np.mean([worst_burst(own, 0.02).pvalue < 0.2 for own in draws])
    assert 0.04 < rejected < 0.2


def test_the_desks_rule_against_pandas():
    loss = -RETURNS @ pd.Series(BOOK)
    volatility = np.sqrt((loss**2).ewm(alpha=0.06).mean().shift())
    expected = (loss / volatility)[60:].expanding().quantile(0.95).shift() * volatility
    holdings = np.tile(list(BOOK.values()), (1500, 1))
    found = desk_value_at_risk(RETURNS.to_numpy(), holdings, 0.01, 0.05)
    np.testing.assert_allclose(found[1000:], expected[1000:], rtol=0.03)


def test_a_frozen_value_at_risk_fails_its_backtest(tmp_path):
    crisis = LATER.mul(np.repeat([0.7, 4, 0.7], [150, 20, 130]), axis=0)
    frozen = fit_copula(PAST, ["a", "b"], family="gaussian", memory=False, volatility=False)
    backtest = frozen.backtest(crisis, BOOK)
    lines, table = backtest.summary().lines, backtest.table()
    assert float(lines["No bursts?"].split()[2]) < 0.001
    excess = table["loss"] - table["value_at_risk"]
    assert lines["Pinball loss"].startswith(
        f"{np.maximum(0.99 * excess, -0.01 * excess).mean():.3g}"
    )
    assert len(backtest.plot(tmp_path / "b.png").axes) == 2


def test_a_shortfalls_interval_is_never_below_that_of_the_value_at_risk():
    y = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=1.5, seed=1).rvs(80)
    risk = fit_copula(pd.DataFrame(y, columns=["a", "b"]), ["a", "b"]).risk(BOOK, 0.002)
    assert (risk.loc["expected_shortfall"] >= risk.loc["value_at_risk"]).all()
