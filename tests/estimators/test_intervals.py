"""Intervals and the constancy test. The full studies are in benchmarks/intervals.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from tests.estimators.samples import GRID, coupled, every_method, model, uniform

TRUTH = true_tau("reference", GRID)


@every_method
def test_intervals_nest_around_the_estimate(method):
    fitted = model(method).fit(*simulate(n=1500))
    tau, (lower, upper) = fitted.predict(GRID), fitted.predict_interval(GRID)
    narrow, whole = (
        fitted.predict_interval(GRID, 0.5),
        fitted.predict_interval(GRID, simultaneous=True),
    )
    nested = np.array([whole[0], lower, narrow[0], tau, narrow[1], upper, whole[1]])
    assert (np.diff(nested, axis=0) >= 0).all()
    assert np.abs(nested).max() <= 1
    assert np.mean(narrow[1] - narrow[0]) < np.mean(upper - lower) < np.mean(whole[1] - whole[0])
    assert 0.06 < np.mean(upper - lower) < 0.4


@every_method
def test_every_methods_intervals_cover(method):
    covered, widths = [], []
    for seed in range(8):
        Z = uniform(500, seed=seed)
        fitted = model(method, max_cells=100).fit(Z, coupled(0.2 + 0.3 * Z, seed))
        lower, upper = fitted.predict_interval(GRID)
        covered.append((lower <= 0.2 + 0.3 * GRID) & (upper >= 0.2 + 0.3 * GRID))
        widths.append(upper - lower)
    assert np.mean(covered) > 0.87
    # A straight line's interval is 0.16 wide on these rows, and one with ten coefficients 0.37.
    assert 0.13 < np.mean(widths) < 0.4


@pytest.mark.parametrize("copies", [1, 4])
def test_the_sandwich_covers(copies):
    estimator = ckt.SplineCKT()
    covered, widths, rows = [], [], np.repeat(np.arange(700), copies)
    for seed in range(25):
        Z, y = simulate(n=700, random_state=seed)
        estimator.fit(Z[rows], y[rows], groups=rows if copies > 1 else None)
        lower, upper = estimator.predict_interval(GRID)
        covered.append((lower <= TRUTH) & (upper >= TRUTH))
        widths.append(np.mean(upper - lower))
    assert np.mean(covered) > 0.89
    # The curve's own error calls for 0.12, and the band also allows for a rougher one.
    assert 0.13 < np.mean(widths) < 0.2


@pytest.mark.parametrize("pairs", ["nearby", "all", "consecutive"])
def test_the_error_of_a_mean_is_its_spread_over_samples(pairs):
    # Far from 0, so that the cells cannot be misplaced without it showing.
    def mean(seed):
        Z, y = simulate(n=10_000 if pairs == "consecutive" else 1000, random_state=seed)
        fitted = ckt.SplineCKT(pairs=pairs, max_cells=64, jumps=False).fit(Z + 50, y)
        return ckt.Result(fitted).average(level=0.6827).iloc[0]

    means = pd.DataFrame(map(mean, range(50)))
    assert np.mean(means["upper"] - means["lower"]) / 2 == pytest.approx(means["tau"].std(), 0.25)


def test_the_band_does_not_pinch_where_a_few_groups_happen_to_agree():
    # Four years by the time of year: a handful of fortnights inform each point.
    day, ratios = np.arange(1461), []
    Z = day / 365.25 % 1
    for seed in range(10):
        y = coupled(0.3 * np.cos(2 * np.pi * Z), seed)
        fitted = ckt.SplineCKT(cyclic={0: 1}).fit(Z, y, groups=day // 14)
        lower, upper = fitted.predict_interval(GRID)
        ratios.append(np.min(upper - lower) / np.mean(upper - lower))
    assert np.mean(ratios) > 0.78


@every_method
def test_a_level_with_one_row_knows_nothing(method):
    Z = pd.DataFrame({"z": uniform(401), "site": ["a"] * 400 + ["b"]})
    fitted = model(method).fit(Z, coupled(np.full(401, 0.5)))
    lower, upper = fitted.predict_interval(Z.tail(2))
    assert upper[0] - lower[0] < 1
    assert upper[1] - lower[1] > 1.9


@every_method
@pytest.mark.filterwarnings("error")
def test_a_dozen_rows(method):
    fitted = model(method).fit(uniform(12), coupled(np.zeros(12)))
    lower, upper = fitted.predict_interval(GRID)
    assert np.isfinite(fitted.predict(GRID)).all()
    assert np.mean(upper - lower) > 0.4


def test_a_level_is_a_share():
    with pytest.raises(ValueError, match=r"level=95.*0.95"):
        ckt.SplineCKT().fit(*simulate(n=200)).predict_interval(GRID, 95)


def test_p_values_are_uniform_under_a_constant_tau():
    pvalues = []
    for seed in range(200):
        Z = uniform(500, seed=seed)
        y = coupled(np.full(500, 0.4), seed)
        model = ckt.SplineCKT(margins=None, jumps=False, max_cells=128)
        pvalues.append(model.fit(Z, y).constancy_test().pvalue)
    assert 0.015 <= np.mean(np.array(pvalues) < 0.05) <= 0.09
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "tau",
    [
        lambda Z: 0.2 + 0.3 * Z["a"],
        lambda Z: 0.3 * np.sin(25 * Z["a"]),
        lambda Z: 1.5 * (Z["a"] - 0.5) * (Z["b"] - 0.5),
        lambda Z: 0.2 * Z["flag"],
        lambda Z: 0.5 * (Z["a"] - 0.5) * (2 * Z["flag"] - 1),
    ],
    ids=["trend", "waves", "interaction", "level", "opposite trends"],
)
def test_changes_are_found(tau):
    Z = pd.DataFrame(uniform(4000, 2), columns=["a", "b"]).assign(flag=np.arange(4000) % 2 == 0)
    assert ckt.SplineCKT().fit(Z, coupled(tau(Z))).constancy_test().pvalue < 1e-3


@pytest.mark.parametrize(
    ("curve", "slack"),
    [
        (lambda z: 0.2 + 0.06 * np.sin(9 * z), 0),
        (lambda z: 0.1 + 1.2 * (z % 0.5), 0),
        # The logit bends sharply at this one's tips, and a third of the bands just miss them.
        (lambda z: 0.1 + 1.6 * (z % 0.5), 0.01),
    ],
    ids=["faint wave", "sawtooth", "sawtooth up to 0.9"],
)
def test_the_simultaneous_band_holds_what_the_fit_has_smoothed_away(curve, slack):
    held, widths = [], []
    for seed in range(20):
        Z = uniform(3000, seed=seed)
        fitted = ckt.SplineCKT(max_cells=256).fit(Z, coupled(curve(Z), seed))
        lower, upper = fitted.predict_interval(GRID, simultaneous=True)
        held.append(((lower - slack <= curve(GRID)) & (curve(GRID) <= upper + slack)).all())
        widths.append(np.mean(upper - lower))
    assert np.mean(held) >= 0.85
    assert np.mean(widths) < 0.28
