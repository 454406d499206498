"""The margins' one fitter, against plain matrices and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from ckt_dask.loops.margins import ramp
from ckt_dask.margins.basis import MarginBasis
from ckt_dask.margins.learning.columns import fine_design
from ckt_dask.margins.learning.likelihoods import binary, maximise
from ckt_dask.margins.learning.refining import refined
from ckt_dask.solvers.design import RUN_ROWS, Design
from ckt_dask.solvers.least_squares import LeastSquares


def mixed(n):
    rng = np.random.default_rng(0)
    matrix = np.c_[rng.lognormal(size=n), rng.integers(3, size=n), rng.random(n)]
    return matrix, MarginBasis.of(matrix, np.array([0, 3, 0]), np.array([0, 0, 1.0]), 12)


def assert_has_the_sums_of(design, columns):
    rng = np.random.default_rng(1)
    weight, values = rng.random(len(columns)), rng.normal(size=(len(columns), 2))
    coef = rng.normal(size=(columns.shape[1], 2))
    np.testing.assert_allclose(design.gram(weight), (columns.T * weight) @ columns, atol=1e-7)
    np.testing.assert_allclose(design.crossed(values), columns.T @ values, atol=1e-8)
    np.testing.assert_allclose(design @ coef, columns @ coef, atol=1e-10)


def test_a_design_in_runs_is_its_matrix():
    columns = np.random.default_rng(0).normal(size=(2 * RUN_ROWS + 7, 3))
    assert_has_the_sums_of(Design(columns.__getitem__, len(columns)), columns)


def test_binned_sums_are_those_of_the_columns():
    matrix, basis = mixed(RUN_ROWS + 7)
    basis, hidden = basis.crossed(40), np.sin(matrix[:, :2])
    design = fine_design(basis, matrix, hidden)
    columns = design.make(slice(None))
    assert_has_the_sums_of(design, columns)
    assert np.abs(columns - basis.columns(matrix, hidden)).mean() < 0.002


def test_scoring_finds_the_logit_of_statsmodels():
    rng = np.random.default_rng(0)
    columns = np.c_[np.ones(5000), rng.normal(size=(5000, 2))]
    hit = rng.random(5000) < special.expit(columns @ [-1, 1, 0.5])
    problem = LeastSquares(Design(columns.__getitem__, 5000), np.ones(5000), np.empty((0, 3)))
    fit = maximise(problem, binary(hit, 20), np.zeros(5000), centred=False)[0]
    np.testing.assert_allclose(
        fit.coef[:, 0], sm.Logit(hit, columns).fit(disp=0).params, atol=0.005
    )


def test_a_flat_response_stays_flat_beside_a_wavy_one():
    matrix, basis = mixed(3000)
    wave = np.sin(6 * np.pi * matrix[:, 2])
    y = np.random.default_rng(1).normal(size=(3000, 2)) + np.c_[wave, 0 * wave]
    design = fine_design(basis, matrix, matrix[:, :0])
    fits = LeastSquares(design, np.ones(3000), basis.roughness()).with_slopes_shrunk().fit_each(y)
    wavy, flat = (design @ fits.coef).T
    assert np.std(wavy - wave) < 0.1
    assert np.std(flat) < 0.03
    assert fits.gain[0] > 1000 > 5 > fits.gain[1]


def test_steps_and_quick_bends_are_found_and_noise_shows_neither():
    rng = np.random.default_rng(0)
    matrix, noise = rng.random((6000, 2)), rng.normal(size=(6000, 1))
    finest = MarginBasis.of(matrix, np.zeros(2, int), np.zeros(2), 40)
    basis = finest.coarser(8)
    assert refined(basis, finest, matrix, noise, 1.0) is basis

    burst = (matrix[:, [0]] > 0.3) & (matrix[:, [0]] < 0.35)
    residuals = noise + 3 * burst + 0.25 * np.sin(90 * matrix[:, [1]])
    found = refined(basis, finest, matrix, residuals - residuals.mean(), 1.0)
    cuts = np.array([cut for step in found.steps for column, cut in step if column == 0])
    assert np.abs(cuts[:, None] - [0.3, 0.35]).min(axis=0).max() < 0.001
    assert found.terms[1].n_knots == 40


def test_a_hidden_unit_is_as_numpy_gives_it():
    inputs = np.linspace(-12, 12, 4001)
    units, slopes = inputs.astype(np.float32), np.empty(4001, np.float32)
    ramp(units, slopes)
    assert units == pytest.approx(inputs * (1 + np.tanh(inputs)), abs=1e-5)
    assert slopes == pytest.approx(1 + np.tanh(inputs) + inputs / np.cosh(inputs) ** 2, abs=1e-5)
