"""The bands of the methods that take the spline's; kNN's and Auto's choices of smoothness."""

import numpy as np
import pandas as pd
import pytest

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from ckt_dask.estimators.base import fitted_of
from tests.estimators.samples import GRID, coupled, rms, uniform

SQUARE = np.column_stack([axis.ravel() for axis in np.meshgrid(GRID[::11], GRID[::11])])


def stump(**parameters):
    """A method whose bias is far larger than its noise."""
    return ckt.TreeCKT(max_leaf_nodes=2, max_cells=128).set_params(**parameters)


def holds(fitted, points, truth, simultaneous=False):
    lower, upper = fitted.predict_interval(points, simultaneous=simultaneous)
    return (lower <= truth) & (truth <= upper)


def combined(fitted, Z, weights):
    fit = fitted_of(fitted)
    return fit.band.spread.combine(fit.covariates.encode(Z), fitted.predict(Z), weights)


@pytest.mark.parametrize(
    ("estimator", "curve", "points"),
    [
        (stump(), lambda z: 0.4 * np.sin(7 * z), GRID[:, None]),
        (stump(), lambda a, b: 2 * (a - 0.5) * (b - 0.5), SQUARE),
        (ckt.KernelCKT(0.3, max_cells=32), lambda z: 3 * z * (1 - z), GRID[:, None]),
    ],
    ids=["wave", "saddle", "kernel"],
)
def test_the_band_holds_a_curve_that_the_method_misses(estimator, curve, points):
    whole, widths, truth = [], [], curve(*points.T)
    for seed in range(20):
        Z = uniform(1000, points.shape[1], seed=seed)
        estimator.fit(Z, coupled(curve(*Z.T), seed))
        whole.append(holds(estimator, points, truth, simultaneous=True).all())
        widths.append(np.mean(np.diff(estimator.predict_interval(points), axis=0)))
    error = rms(estimator.predict(points), truth)
    assert error > 0.06
    assert np.mean(widths) < error + 0.25
    assert np.mean(whole) >= 0.85


def test_a_jump_that_a_tree_finds_stays_in_its_band():
    truth, whole, widths = true_tau("f1", GRID), [], []
    for seed in range(10):
        fitted = stump(max_cells=512).fit(*simulate("f1", random_state=seed))
        whole.append(holds(fitted, GRID, truth, simultaneous=True).all())
        widths.append(np.mean(np.diff(fitted.predict_interval(GRID), axis=0)))
    assert np.mean(whole) >= 0.8
    assert np.mean(widths) < 0.14


@pytest.mark.parametrize(
    ("case", "widest"), [("a dozen rows", 1.7), ("a rare event", 0.3), ("wild weights", 1.8)]
)
def test_intervals_cover_where_few_rows_inform_them(case, widest):
    n, covered, widths = 12 if case == "a dozen rows" else 500, [], []
    for seed in range(20):
        y, weight = coupled(np.zeros(n), seed), None
        if case == "a rare event":
            y[:, 0] = y[:, 0] > np.quantile(y[:, 0], 0.98)
        if case == "wild weights":
            weight = uniform(n, seed=seed + 100) ** -2.0
        fitted = stump(max_leaf_nodes=1, ties="b").fit(uniform(n, seed=seed), y, weight)
        covered.append(holds(fitted, GRID, 0.0))
        widths.append(np.mean(np.diff(fitted.predict_interval(GRID), axis=0)))
    assert np.mean(covered) > 0.9
    assert np.median(widths) < widest


@pytest.mark.parametrize(
    ("estimator", "jump"),
    [(stump(), 0), (stump(), 0.7), (ckt.KernelCKT(0.2, max_cells=32), 0)],
    ids=["smooth", "jump", "kernel"],
)
def test_means_and_contrasts_vary_as_their_variance_says(estimator, jump):
    def curve(z):
        return -0.35 + 0.4 * z + jump * (z > 0.5)

    weights = np.array([np.full(100, 0.01), np.eye(100)[20] - np.eye(100)[80]])
    truth, scores = weights @ curve(GRID), []
    for seed in range(25):
        Z = uniform(1000, seed=seed)
        estimator.fit(Z, coupled(curve(Z), seed))
        centre, variance = combined(estimator, GRID, weights)
        scores.append((centre - truth) / np.sqrt(variance))
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    # Beside a jump, a mean allows for its place as if all the points there erred together.
    assert (spread > (0.5 if jump else 0.6)).all()
    assert (spread < 1.4).all()


def test_levels_that_share_their_subjects_err_together():
    z, y = uniform(600), coupled(np.full(600, 0.3))
    Z = pd.DataFrame({"z": np.tile(z, 2), "visit": np.repeat(["a", "b"], 600)})
    fitted = stump().fit(Z, np.vstack([y, y]), groups=np.tile(np.arange(600), 2))
    at = pd.DataFrame({"z": np.tile(GRID, 2), "visit": np.repeat(["a", "b"], 100)})
    weights = np.repeat([[1, 0], [1, -1]], 100, axis=1) / 100
    one, difference = combined(fitted, at, weights)[1]
    # Independent levels would give twice the variance of one.
    assert difference < 0.3 * one


def test_neighbours_are_few_where_strong_dependence_changes_fast():
    fits = [ckt.KNeighborsCKT().fit(*simulate("2d-3", random_state=seed)) for seed in range(6)]
    errors = [rms(fit.predict(SQUARE), true_tau("2d-3", SQUARE)) ** 2 for fit in fits]
    assert 1000 * np.mean(errors) < 3


def test_auto_follows_a_steep_ramp_better_than_a_smooth_spline():
    errors = []
    for seed in range(7):
        Z = uniform(3000, seed=seed)
        y, truth = coupled(0.35 * np.arctan(40 * (Z - 0.6)), seed), np.arctan(40 * (GRID - 0.6))
        fits = ckt.AutoCKT(max_cells=128), ckt.SplineCKT(max_cells=128, jumps=False)
        errors.append([rms(fit.fit(Z, y).predict(GRID), 0.35 * truth) ** 2 for fit in fits])
    auto, spline = np.mean(errors, axis=0)
    assert auto < 0.85 * spline
