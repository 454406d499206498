"""Intervals and the constancy test. The full studies are in benchmarks/intervals.py."""

import numpy as np
import pandas as pd
import pytest

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from tests.estimators.samples import GRID, coupled, every_method, model, uniform, with_intervals

TRUTH = true_tau("reference", GRID)


@every_method
def test_intervals_nest_around_the_estimate(method):
    fitted = with_intervals(method).fit(*simulate(n=1500))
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
    covered = []
    for seed in range(8):
        Z = uniform(500, seed=seed)
        fitted = with_intervals(method, max_cells=100).fit(Z, coupled(0.2 + 0.3 * Z, seed))
        lower, upper = fitted.predict_interval(GRID)
        covered.append((lower <= 0.2 + 0.3 * GRID) & (upper >= 0.2 + 0.3 * GRID))
    assert np.mean(covered) > 0.87


@pytest.mark.parametrize("estimator", [ckt.SplineCKT(), ckt.LogitCKT(), ckt.KernelCKT(0.1)])
@pytest.mark.parametrize("copies", [1, 4])
def test_the_sandwich_covers(estimator, copies):
    covered, rows = [], np.repeat(np.arange(700), copies)
    for seed in range(25):
        Z, y = simulate(n=700, random_state=seed)
        estimator.fit(Z[rows], y[rows], groups=rows if copies > 1 else None)
        lower, upper = estimator.predict_interval(GRID)
        covered.append((lower <= TRUTH) & (upper >= TRUTH))
    assert 0.89 < np.mean(covered) < 0.995


@pytest.mark.parametrize(
    ("method", "pairs", "options"),
    [
        ("classifier", "nearby", {}),
        ("classifier", "all", {}),
        ("classifier", "consecutive", {}),
        ("knn", "nearby", {"n_neighbors": 5000}),
    ],
)
def test_half_samples_spread_as_whole_samples_do(method, pairs, options):
    # Far from 0, so that a half's cells cannot be misplaced without it showing.
    def fit(seed, **parameters):
        Z, y = simulate(n=40_000 if pairs == "consecutive" else 2000, random_state=seed)
        return model(method, pairs=pairs, max_cells=64, **options, **parameters).fit(Z + 50, y)

    # An interval is centred on a fit with less bias, and more noise, than the curve.
    ends = [fit(seed, n_resamples=2).predict_interval(GRID + 50) for seed in range(25)]
    spread = np.mean(ends, axis=1).std(axis=0, ddof=1)
    lower, upper = fit(0, n_resamples=25).predict_interval(GRID + 50, level=0.68)
    assert np.mean(upper - lower) / 2 == pytest.approx(spread.mean(), rel=0.3)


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
    fitted = with_intervals(method).fit(Z, coupled(np.full(401, 0.5)))
    lower, upper = fitted.predict_interval(Z.tail(2))
    assert upper[0] - lower[0] < 1
    assert upper[1] - lower[1] > 1.9


@every_method
@pytest.mark.filterwarnings("error")
def test_a_dozen_rows(method):
    fitted = with_intervals(method).fit(uniform(12), coupled(np.zeros(12)))
    lower, upper = fitted.predict_interval(GRID)
    assert np.isfinite(fitted.predict(GRID)).all()
    assert np.mean(upper - lower) > 0.4


def test_intervals_must_be_asked_for():
    with pytest.raises(ValueError, match=r"without intervals.*n_resamples"):
        ckt.TreeCKT().fit(*simulate(n=200)).predict_interval(GRID)
    with pytest.raises(ValueError, match=r"level=95.*0.95"):
        ckt.SplineCKT().fit(*simulate(n=200)).predict_interval(GRID, 95)


def test_p_values_are_uniform_under_a_constant_tau():
    pvalues = []
    for seed in range(80):
        Z = uniform(800, seed=seed)
        y = coupled(np.full(800, 0.4), seed) + Z[:, None]
        pvalues.append(ckt.SplineCKT().fit(Z, y).constancy_test().pvalue)
    assert np.mean(np.array(pvalues) < 0.05) <= 0.125
    assert 0.4 < np.mean(pvalues) < 0.62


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
