"""Copulas, against closed forms, SciPy and known truths."""

import sys
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from sklearn.linear_model import LinearRegression

from ckt_dask import fit_copula, load
from ckt_dask.copulas import archimedean
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.names import FAMILIES
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.errors import InputError
from tests.portfolios.samples import loadings, portfolio

pytest.importorskip("pyvinecopulib")


def laws(z):
    return stats.norm(2 * z, 0.5 + z), stats.lognorm(0.5, scale=np.exp(z))


def clayton_rows(tau, n_rows=3000):
    """By inverting the conditional distribution, with the first variable flipped where tau < 0."""
    rng = np.random.default_rng(0)
    z, u, v = rng.uniform(size=(3, n_rows))
    theta = 2 * np.abs(tau(z)) / (1 - np.abs(tau(z)))
    v = (u**-theta * (v ** (-theta / (1 + theta)) - 1) + 1) ** (-1 / theta)
    u = np.where(tau(z) < 0, 1 - u, u)
    return pd.DataFrame({"z": z, "a": laws(z)[0].ppf(u), "b": laws(z)[1].ppf(v), "u": u})


@pytest.fixture(scope="module")
def rows():
    return clayton_rows(lambda z: 0.2 + 0.4 * z)


@pytest.fixture(scope="module")
def copula(rows):
    return fit_copula(rows, ["a", "b"], "z")


def test_the_family_and_its_tail_are_found(copula):
    assert copula.family == copula.scores.index[0] == "clayton"
    assert set(copula.scores.index) == set(FAMILIES)
    truth = (2 * 0.05 ** (-4 / 3) - 1) ** (-3 / 4)
    assert copula.joint_tail(0.05, {"z": 0.5}) == pytest.approx(truth, rel=0.1)
    theta = copula.parameters({"z": 0.5})["parameter"][0]
    assert copula.cdf([0.2, 0.7], {"z": 0.5}) == pytest.approx(
        (0.2**-theta + 0.7**-theta - 1) ** (-1 / theta)
    )


def test_samples_have_the_fitted_tau_margins_and_tails(copula):
    drawn, at = copula.sample(20_000, {"z": 0.8}), {"z": 0.8}
    tau = stats.kendalltau(drawn["a"], drawn["b"]).statistic
    assert tau == pytest.approx(copula.parameters(at)["tau"][0], abs=0.015)
    for name, law in zip("ab", laws(0.8), strict=True):
        assert stats.kstest(drawn[name], law.cdf).statistic < 0.06
    uniform = copula.sample(20_000, at, "uniform")
    np.testing.assert_allclose(copula.ranks(drawn.assign(z=0.8)), uniform, atol=0.005)
    upper = copula.joint_tail(0.1, at, "upper", at_least=1)
    assert (uniform > 0.9).any(axis=1).mean() == pytest.approx(upper, abs=0.01)
    assert upper == pytest.approx(copula.joint_tail(0.9, at, "upper", at_least=1))


def test_ranks_are_the_true_ones_and_keep_gaps(copula, rows):
    gapped = rows.assign(b=rows["b"].where(rows.index != 1), z=rows["z"].where(rows.index != 0))
    ranks = copula.ranks(gapped)
    assert (ranks["a"] - rows["u"]).abs().mean() < 0.025
    assert ranks.isna().sum().tolist() == [1, 2]
    np.testing.assert_allclose(copula.ranks(dd.from_pandas(gapped, npartitions=2)).compute(), ranks)


def test_a_tau_that_changes_sign_rotates_the_family():
    copula = fit_copula(clayton_rows(lambda z: 1.2 * z - 0.6), ["a", "b"], "z")
    low, high = (copula.parameters({"z": z}).iloc[0] for z in (0.1, 0.9))
    assert (copula.family, low["rotation"], high["rotation"]) == ("clayton", 90, 0)
    drawn = copula.sample(5000, {"z": 0.1}, "uniform")
    assert stats.kendalltau(drawn["a"], drawn["b"]).statistic == pytest.approx(-0.48, abs=0.06)
    assert np.mean((drawn["a"] > 0.95) & (drawn["b"] < 0.05)) > 0.025


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("tau", [-0.5, 0.0, 0.7])
def test_each_family_has_the_tau_that_it_is_given(name, tau):
    mixture = Mixture(Family.variants(name)[-1], np.array([[[1, tau], [tau, 1]]]), np.ones(1))
    u = mixture.draw(8000, np.random.default_rng(0))[0]
    assert stats.kendalltau(*u.T).statistic == pytest.approx(tau, abs=0.025)
    assert mixture.joint_tail(0.3, True, 2) == pytest.approx(
        (u > 0.7).all(axis=1).mean(), abs=0.015
    )


@pytest.mark.parametrize("name", archimedean.FAMILIES)
@pytest.mark.parametrize("method", ["pdf", "cdf", "hinv1"])
def test_the_formulas_for_strong_dependence_against_pyvinecopulib(name, method):
    import pyvinecopulib as vines

    u, theta = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2)), np.full(50, 12.0)
    for rotation in (0,) if name == "frank" else (0, 90, 180, 270):
        law = vines.Bicop(getattr(vines.BicopFamily, name), rotation, theta[:1, None])
        found = archimedean.apply(name, method, u, theta, np.full(50, rotation))
        np.testing.assert_allclose(found, getattr(law, method)(np.asfortranarray(u)), 1e-6, 1e-7)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", archimedean.FAMILIES)
@pytest.mark.parametrize("tau", [-0.99, 0.95, 0.995])
def test_no_family_caps_tau(name, tau):
    mixture = Mixture(Family.variants(name)[0], np.array([[[1, tau], [tau, 1]]]), np.ones(1))
    u = mixture.draw(4000, np.random.default_rng(0))[0]
    assert stats.kendalltau(*u.T).statistic == pytest.approx(tau, abs=0.08 * (1 - abs(tau)))
    share = (u <= [0.6, 0.61]).all(axis=1).mean()
    assert mixture.cdf(np.array([[0.6, 0.61]]))[0] == pytest.approx(share, abs=0.025)


def test_a_very_strong_clayton_copula_is_found_and_kept():
    rng = np.random.default_rng(0)
    z, u, chance = rng.uniform(size=(3, 1500))
    v = u * (chance ** (-48 / 49) - 1 + u**48) ** (-1 / 48)
    rows = pd.DataFrame({"a": special.ndtri(u), "b": special.ndtri(v), "z": z})
    copula = fit_copula(rows, ["a", "b"], "z")
    drawn = copula.sample(4000, {"z": 0.5}, "uniform")
    # Joe's, turned by 180 degrees, is then nearly the same.
    assert copula.family in ("clayton", "joe")
    assert stats.kendalltau(drawn["a"], drawn["b"]).statistic == pytest.approx(0.96, abs=0.008)


def test_an_event_too_rare_to_simulate_is_refused():
    mixture = Mixture(Family("gaussian"), np.eye(12)[None], np.ones(1))
    with pytest.raises(InputError, match=r"too rare to simulate.*wider tail.*at_least"):
        mixture.joint_tail(0.01, False, 12)
    assert mixture.joint_tail(0.01, False, 2) == pytest.approx(stats.binom.sf(1, 12, 0.01), 0.03)


@pytest.mark.parametrize(("width", "least"), [(30, 30), (10, 4)])
def test_many_gaussian_variables_against_an_integral(width, least):
    tau, limit = np.full((1, width, width), 1 / 3) + 2 / 3 * np.eye(width), special.ndtri(0.05)

    def given(factor):
        each = special.ndtr(np.sqrt(2) * limit - factor)
        return stats.binom.sf(least - 1, width, each) * stats.norm.pdf(factor)

    found = Mixture(Family("gaussian"), tau, np.ones(1)).joint_tail(0.05, False, least)
    assert found == pytest.approx(integrate.quad(given, -9, 9, epsabs=0)[0], rel=0.04)


def test_student_variables_of_both_signs_against_scipy():
    rho, u = np.array([[1, 0.6, -0.7], [0.6, 1, -0.5], [-0.7, -0.5, 1]]), np.array([0.1, 0.3, 0.6])
    mixture = Mixture(Family("student", 4), 2 / np.pi * np.arcsin(rho)[None], np.ones(1))
    truth = stats.multivariate_t(shape=rho, df=4, seed=0).cdf(stats.t.ppf(u, 4), maxpts=100_000)
    assert mixture.cdf(u[None])[0] == pytest.approx(truth, rel=0.03)


def test_a_student_portfolio_with_gaps(tmp_path):
    rows, names = portfolio(2500, 3)
    rows[names] /= np.sqrt(np.random.default_rng(1).chisquare(4, (2500, 1)) / 4)
    rows.loc[:600, "v0"] = np.nan
    copula = fit_copula(rows, names, "z")
    parameters, load_at = copula.parameters({"z": 0.7}), loadings([0.7], 3)[0]
    assert copula.family == "student"
    assert 3 <= parameters["df"][0] <= 6
    truth = np.outer(load_at, load_at)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(parameters["parameter"], truth, atol=0.08)
    drawn = copula.sample(50_000, {"z": 0.7}, "uniform")
    both = copula.joint_tail(0.1, {"z": 0.7}, at_least=2)
    assert ((drawn < 0.1).sum(axis=1) >= 2).mean() == pytest.approx(both, rel=0.06)
    assert len(copula.plot(tmp_path / "c.png").axes) == 6


def test_a_family_that_misses_a_tail_gets_a_warning(rows):
    with pytest.warns(UserWarning, match="gumbel copula misses a tail"):
        fit_copula(rows, ["a", "b"], "z", family="gumbel")


def test_a_saved_copula_gives_the_same_answers_and_holds_no_rows(copula, rows, tmp_path):
    copula.save(tmp_path / "c.ckt")
    again = load(tmp_path / "c.ckt")
    assert again.sample(50, {"z": 0.3}).equals(copula.sample(50, {"z": 0.3}))
    assert again.scores.equals(copula.scores)
    with zipfile.ZipFile(tmp_path / "c.ckt") as archive:
        saved = [np.load(archive.open(n)).ravel() for n in archive.namelist() if n.endswith(".npy")]
    assert np.isin(rows[["z", "a", "b"]], np.concatenate(saved)).mean() < 0.02


def test_a_column_to_adjust_for_and_a_regressor(rows, tmp_path):
    copula = fit_copula(rows[:500], ["a", "b"], adjust_for="z", margins=LinearRegression())
    assert copula.sample(2000, {"z": 0.9})["a"].mean() == pytest.approx(1.8, abs=0.4)
    with pytest.raises(InputError, match=r"depend on 'z'.*scale='uniform'"):
        copula.sample(10, {})
    with pytest.raises(InputError, match=r"margins regressor.*margins='auto'"):
        copula.save(tmp_path / "c.ckt")


@pytest.mark.parametrize(
    ("variables", "family", "message"),
    [
        (["a", "tied"], "auto", "'tied' is heavily tied.*estimate_matrix"),
        (["a", "one"], "auto", "'one' is constant"),
        (["a", "b", "u"], "joe", "for two variables.*'student'"),
        (["a", "b"], "normal", "Choose from 'auto'"),
    ],
)
def test_refusals(rows, variables, family, message):
    with pytest.raises(InputError, match=message):
        fit_copula(rows.assign(tied=rows["b"].round(), one=1.0), variables, "z", family=family)


def test_a_missing_extra_says_what_to_install(rows, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvinecopulib", None)
    with pytest.raises(ImportError, match=r"pip install 'ckt-dask\[copula\]'"):
        fit_copula(rows, ["a", "b"], "z")
