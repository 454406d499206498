"""The lasso's solution, ADMM's rounds, and the bases."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.preprocessing import SplineTransformer

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from ckt_dask.errors import InputError
from ckt_dask.solvers import admm
from tests.estimators.samples import GRID, coupled, rms, uniform


def psi6(z):
    waves = [wave(k * np.pi * z) for k in (2, 4) for wave in (np.cos, np.sin)]
    return np.hstack([((z - 0.5) / 2) ** power for power in range(1, 5)] + waves)


def assert_optimal(model, Z, y, mode):
    """The lasso's conditions, from the listed pairs."""
    pairs = ckt.make_pairs(Z, y, mode)
    sign, weight, midpoint = dask.compute(pairs.sign, pairs.weight, pairs.midpoint)
    columns, weight = psi6(midpoint), weight / weight.sum()
    residual = weight * ((1 + sign) / 2 - expit(model.intercept_ + columns @ model.coef_))
    centred = columns - weight @ columns
    pull = residual @ centred / np.sqrt(weight @ centred**2)
    active = model.coef_ != 0
    assert active.any()
    assert abs(residual.sum()) < 2e-6
    np.testing.assert_allclose(pull[active], model.alpha * np.sign(model.coef_[active]), atol=2e-6)
    assert (np.abs(pull[~active]) <= model.alpha + 2e-6).all()


@pytest.mark.parametrize("n_blocks", [4, 32])
@pytest.mark.parametrize("alpha", [1e-2, 1e-4])
def test_admm_meets_the_optimality_conditions_in_few_rounds(n_blocks, alpha, monkeypatch):
    # Without Newton's method to finish for it.
    monkeypatch.delattr(admm, "descend")
    Z, y = simulate(n=1600)
    with dask.config.set({"ckt.block-rows": 1600 // n_blocks, "ckt.gather-bytes": 0}):
        model = ckt.LogitCKT(psi6, alpha, pairs="all", max_cells=None).fit(Z, y)
    assert model.n_iter_ <= 30
    assert_optimal(model, Z, y, "all")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fit_that_runs_out_of_rounds_still_ends_at_the_optimum():
    Z, y = simulate(n=500)
    with dask.config.set({"ckt.block-rows": 125, "ckt.gather-bytes": 0}):
        model = ckt.LogitCKT(psi6, 1e-3, max_iter=2, pairs="all", max_cells=None).fit(Z, y)
    assert model.n_iter_ == 2
    assert_optimal(model, Z, y, "all")


def test_a_fit_ends_at_the_optimum_where_admm_runs_away():
    """Tau is 1 on half of the range, where the blocks lose their curvature."""
    Z = uniform(600)
    y = coupled(1.0 * (Z > 0.5))
    model = ckt.LogitCKT(psi6, 1e-6, pairs="all", max_cells=None, margins=None)
    with dask.config.set({"ckt.block-rows": 100}):
        model.fit(Z, y)
    assert model.n_iter_ < 30
    assert_optimal(model, Z, y, "all")


def test_a_fit_that_cannot_settle_is_refused():
    with pytest.raises(InputError, match=r"reached tol=1e-100.*larger alpha.*larger tol"):
        ckt.LogitCKT(alpha=1e-3, tol=1e-100).fit(*simulate(n=300))


@pytest.mark.parametrize("method", ["logit", "probit"])
def test_intervals_hold_an_arch_that_a_plane_misses(method):
    def arch(z):
        return 2.4 * z * (1 - z)

    at = pd.DataFrame({"z": GRID, "idle": 0.5})
    covered, widths, errors = [], [], []
    for seed in range(6):
        rows = pd.DataFrame(uniform(1500, 2, seed=seed), columns=["z", "idle"])
        rows[["a", "b"]] = coupled(arch(rows["z"].to_numpy()), seed)
        result = ckt.estimate(rows, ["a", "b"], ["z", "idle"], method, max_cells=256)
        table = result.table(at)
        contrast = result.contrast({"z": 0.5}, {"z": 0.1}).iloc[0]
        covered.append(pd.Series(arch(GRID)).between(table["lower"], table["upper"]).mean())
        widths.append((table["upper"] - table["lower"]).median())
        errors.append(rms(table["tau"], arch(GRID)))
        assert 0 < contrast["upper"] - (arch(0.5) - arch(0.1)) < 0.3
    assert min(errors) > 0.12
    assert np.mean(covered) > 0.9
    assert max(widths) < 0.36


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_levels_share_a_shape_and_their_band_holds_their_own():
    z, site = uniform(6000), np.arange(6000) % 56
    tau = np.where(site % 2, 0.3, -0.3) * np.cos(2 * np.pi * z)
    rows = pd.DataFrame(coupled(tau), columns=["a", "b"]).assign(z=z, site=site.astype(str))
    result = ckt.estimate(rows, ["a", "b"], ["z", "site"], "logit", margins=None)
    table = result.table(rows[["z", "site"]])
    assert result.summary().lines["Levels"] == "their curves differ only by a constant"
    assert pd.Series(tau).between(table["lower"], table["upper"]).mean() > 0.9
    assert (table["upper"] - table["lower"]).median() < 0.8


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
