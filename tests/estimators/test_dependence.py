"""Time series, panels and groups. The full studies are in benchmarks/dependence.py."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import ckt_dask as ckt
from tests.estimators.samples import GRID, coupled, every_method, model, uniform

pytestmark = pytest.mark.filterwarnings("error")


def series(tau, memory=0.7, seed=0):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], coupled(tau, seed), axis=0)


def panel(n_dates=200, per_date=10, seed=0):
    """A daily covariate, and a common shock that alone makes the variables depend: tau = 0.29."""
    date = np.random.default_rng(seed).permutation(n_dates * per_date) // per_date
    y = coupled(np.full(n_dates, 0.68), seed)[date] + coupled(np.zeros(len(date)), seed + 999)
    return uniform(n_dates, seed=seed)[date], y, date


def test_a_band_over_time_covers_and_the_test_holds():
    covered, pvalues, day = [], [], np.arange(1000)
    for seed in range(50):
        fitted = ckt.SplineCKT().fit(day, series(np.full(1000, 0.3), seed=seed), time=day)
        lower, upper = fitted.predict_interval(day, level=0.8)
        covered.append(np.mean((lower <= 0.3) & (upper >= 0.3)))
        pvalues.append(fitted.constancy_test().pvalue)
    # The band allows for a tau that wanders, so it holds a flat one more often than it says.
    assert 0.75 < np.mean(covered) < 0.97
    assert np.sum(np.array(pvalues) < 0.05) <= 5
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_curve_over_dates_follows_a_tau_that_wanders():
    """A slow walk with bursts, in the mean of 28 couples, which is far less noisy than one."""
    rng = np.random.default_rng(0)
    walk = lfilter([0.045], [1, -0.99], rng.normal(size=3000))
    rho = 0.35 + 0.3 * np.tanh(walk / 0.4)
    y = np.sqrt(rho) * rng.normal(size=3000) + np.sqrt(1 - rho) * rng.normal(size=(8, 3000))
    table = pd.DataFrame(y.T, columns=[*"abcdefgh"])
    table["date"] = pd.date_range("2000-01-01", periods=3000)
    curve = ckt.estimate_matrix(table, [*"abcdefgh"], "date", time="date").mean_curve(table["date"])
    found, truth = (
        np.reshape(tau, (-1, 60)).mean(axis=1) for tau in (curve["tau"], 2 / np.pi * np.arcsin(rho))
    )
    assert np.std(found - truth) < 0.45 * np.std(truth)


def test_few_groups_keep_their_power_and_their_size():
    pvalues = []
    for seed in range(24):
        z, group = uniform(2000, seed=seed), np.arange(2000) % 14
        shocks = 0.4 * np.random.default_rng(seed).normal(size=(2, 14))[:, group]
        shocks += np.random.default_rng([seed, 1]).normal(size=(2, 2000))
        rho = np.sin(np.pi / 2 * (0.6 + 0.3 * np.sin(6 * z) * (seed < 4)))
        y = np.c_[shocks[0], rho * shocks[0] + np.sqrt(1 - rho**2) * shocks[1]]
        fitted = ckt.SplineCKT().fit(z, y, groups=group)
        pvalues.append([fitted.constancy_test().pvalue, fitted.independence_test().pvalue])
    constancy, independence = np.transpose(pvalues)
    assert max(*independence, *constancy[:4]) < 0.001
    assert stats.kstest(constancy[4:], "uniform").pvalue > 0.01


@every_method
def test_time_widens_every_methods_band_by_the_long_run_variance(method):
    z, day, widths = uniform(2000), np.arange(2000), []
    for memory in (0.0, 0.9):
        fitted = model(method, max_cells=64).fit(z, series(0 * z, memory), time=day)
        (answer,) = ckt.Result(fitted).average().itertuples()
        widths.append(answer.upper - answer.lower)
    # Products of two series of memory 0.9 have 9.5 times the variance, and signs a little less.
    assert 1.7 < widths[1] / widths[0] < 5


@every_method
def test_a_common_shock_does_not_cancel(method):
    z, y, date = panel(per_date=40)
    assert model(method).fit(z, y, time=date).predict(GRID).mean() == pytest.approx(0.29, abs=0.08)


def test_the_order_of_the_rows_gaps_dates_and_blocks_matter_little_or_not_at_all():
    day, y = np.sort(np.random.default_rng(0).choice(5000, 1500, False)), series(np.full(1500, 0.3))
    z, order = day / 5000, np.random.default_rng(1).permutation(1500)
    expected = ckt.SplineCKT().fit(z, y, time=day).predict_interval(GRID)
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(day, "D")
    with dask.config.set({"ckt.block-rows": 400}):
        found = ckt.SplineCKT().fit(z[order], y[order], time=dates[order]).predict_interval(GRID)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("pairs", ["nearby", "all"])
def test_rows_of_one_time_or_group_never_pair_whatever_the_blocks(pairs):
    z, y, date = panel(40, 10)
    group, found = np.arange(400) % 3, []
    for rows in (400, 30):
        with dask.config.set({"ckt.block-rows": rows}):
            frame = ckt.make_pairs(z, y, pairs, groups=group, time=date).to_frame().compute()
        found.append(set(zip(frame["first"], frame["second"], strict=True)))
    first, second = np.transpose(list(found[0]))
    assert found[0] == found[1]
    assert len(first) > 400
    assert ((date[first] != date[second]) & (group[first] != group[second])).all()


def test_a_covariate_of_the_group():
    z, group = uniform(60), np.arange(3000) // 50
    fitted = ckt.SplineCKT().fit(z[group], coupled(0.8 * z[group] - 0.2), groups=group)
    np.testing.assert_allclose(fitted.predict([0.2, 0.8]), [-0.04, 0.44], atol=0.06)


@pytest.mark.parametrize(
    "model", [ckt.SplineCKT(), ckt.SplineCKT(levels="separate"), ckt.KernelCKT()], ids=repr
)
def test_a_level_of_four_subjects_is_as_uncertain_as_four_subjects(model):
    subject, covered, widths = np.arange(1200) // 20, [], []
    for seed in range(20):
        y = coupled(np.zeros(60), seed)[subject] + coupled(np.zeros(1200), seed + 99)
        lower, upper = model.fit(subject < 4, y, groups=subject).predict_interval([True])
        covered.append(lower[0] <= 0 <= upper[0])
        widths.append(upper[0] - lower[0])
    assert np.mean(covered) >= 0.9
    # Eighty independent rows would give 0.3.
    assert 0.45 < np.median(widths) < 1


def test_groups_of_several_columns_are_counted_after_rows_are_dropped():
    table = pd.DataFrame(coupled(np.zeros(1200)), columns=["a", "b"])
    table = table.assign(z=uniform(1200), school=np.arange(1200) // 40, form=np.arange(1200) % 20)
    table.loc[table["school"] == 0, "a"] = np.nan
    result = ckt.estimate(table, ("a", "b"), "z", groups=["school", "form"])
    assert result.summary().lines["Groups"] == "580, by school and form"


def test_groups_beyond_counting_are_estimated():
    fitted = ckt.SplineCKT().fit(*ckt.datasets.simulate(n=200_000), groups=np.arange(200_000) // 2)
    assert ckt.Result(fitted).summary().lines["Groups"] == "about 100,000"


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (np.zeros(100), "1 distinct value.*own date"),
        (np.full(100, "soon"), "'time' must hold dates"),
        (np.full(100, np.nan), "a value in 'time'"),
        (np.arange(99), "time has 99"),
    ],
)
def test_wrong_times(time, words):
    with pytest.raises(ValueError, match=words):
        ckt.SplineCKT().fit(uniform(100), coupled(np.zeros(100)), time=time)


# The last, since every test after it would run on the cluster too.
def test_a_panel_on_a_cluster_with_groups_too(cluster):
    z, y, date = panel()
    data = {"Z": z, "y": y, "time": date, "groups": np.arange(2000) % 25}
    with dask.config.set(scheduler="threads"):
        expected = ckt.SplineCKT().fit(**data).predict_interval(GRID)
    with dask.config.set({"ckt.block-rows": 450}):
        np.testing.assert_allclose(
            ckt.SplineCKT().fit(**data).predict_interval(GRID), expected, atol=1e-6
        )


def test_a_curve_along_time_does_not_follow_a_long_memorys_noise():
    errors = []
    for seed in range(5):
        noise = lfilter([np.sqrt(1 - 0.81)], [1, -0.9], coupled(np.full(3000, 0.3), seed), axis=0)
        time = np.arange(3000) / 3000
        errors.append(ckt.SplineCKT().fit(time, noise, time=time).predict(time) - 0.3)
    assert np.sqrt(np.mean(np.square(errors))) < 0.08
