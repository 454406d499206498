"""The lasso's solution, ADMM's rounds, and the bases."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import SplineTransformer

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from tests.estimators.samples import GRID, coupled, rms, uniform


def psi6(z):
    waves = [wave(k * np.pi * z) for k in (2, 4) for wave in (np.cos, np.sin)]
    return np.hstack([((z - 0.5) / 2) ** power for power in range(1, 5)] + waves)


@pytest.mark.parametrize("n_blocks", [4, 32])
@pytest.mark.parametrize("alpha", [1e-2, 1e-4])
def test_admm_meets_the_optimality_conditions_in_few_rounds(n_blocks, alpha):
    Z, y = simulate(n=1600)
    with dask.config.set({"ckt.block-rows": 1600 // n_blocks, "ckt.gather-bytes": 0}):
        model = ckt.LogitCKT(psi6, alpha, pairs="all", max_cells=None).fit(Z, y)
    assert model.n_iter_ <= 30

    pairs = ckt.make_pairs(Z, y, "all")
    sign, weight, midpoint = dask.compute(pairs.sign, pairs.weight, pairs.midpoint)
    columns, weight = psi6(midpoint), weight / weight.sum()
    residual = weight * ((1 + sign) / 2 - expit(model.intercept_ + columns @ model.coef_))
    centred = columns - weight @ columns
    pull = residual @ centred / np.sqrt(weight @ centred**2)
    active = model.coef_ != 0
    assert active.any()
    assert abs(residual.sum()) < 2e-6
    np.testing.assert_allclose(pull[active], alpha * np.sign(model.coef_[active]), atol=2e-6)
    assert (np.abs(pull[~active]) <= alpha + 2e-6).all()


def test_admm_warns_when_it_runs_out_of_rounds():
    with pytest.warns(ConvergenceWarning, match=r"max_iter=2.*Raise max_iter"):
        assert ckt.LogitCKT(max_iter=2).fit(*simulate(n=500)).n_iter_ == 2


def test_the_named_basis_is_the_papers():
    Z, y = simulate(n=1000)
    # An end is kept exactly if five rows share it.
    Z[:10] = np.repeat([0, 1], 5)
    named, own = (ckt.LogitCKT(basis, alpha=1e-3).fit(Z, y) for basis in ("psi6", psi6))
    np.testing.assert_allclose(named.coef_, own.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("basis", "width"),
    [("psi2", 4), ("psi3", 10), ("psi4", 4), ("psi5", 10), (SplineTransformer(), 7)],
)
def test_other_bases(basis, width):
    model = ckt.ProbitCKT(basis).fit(*simulate())
    assert model.coef_.shape == (width,)
    assert rms(model.predict(GRID), true_tau("reference", GRID)) < 0.06


def test_cross_validation_on_rows_keeps_a_flat_curve_flat():
    fits = [
        ckt.LogitCKT().fit(uniform(1500, seed=s), coupled(np.full(1500, 0.4), s)) for s in range(10)
    ]
    assert np.median([np.ptp(fit.predict(GRID)) for fit in fits]) < 0.04


def test_standard_errors_match_the_spread_between_samples():
    fits = []
    for seed in range(60):
        Z = uniform(600, seed=seed)
        fits.append(ckt.LogitCKT("psi1", alpha=0).fit(Z, coupled(np.tanh(0.5 * Z), seed)))
    estimates = np.array([[fit.intercept_, *fit.coef_] for fit in fits])
    errors = np.array([[fit.intercept_se_, *fit.coef_se_] for fit in fits])
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.25)
    np.testing.assert_allclose(estimates.mean(axis=0), [0, 1], atol=0.08)


def test_coefficients_are_named():
    Z = pd.DataFrame({"age": uniform(400), "sex": ["f", "m"] * 200})
    model = ckt.LogitCKT("psi1", alpha=0).fit(Z, coupled(np.zeros(400)))
    assert model.coef_names_ == ("age", "sex=m", "age x sex=m")


def test_a_basis_that_gives_nan_is_refused():
    with pytest.raises(ValueError, match=r"NaN.*finite columns"):
        ckt.LogitCKT(lambda z: np.where(z > 0.5, z, np.nan)).fit(*simulate(n=200))
