"""Tails, point masses, densities and risk figures, against SciPy and known truths."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ckt_dask import fit_copula, load
from ckt_dask.copulas.bridge import latent_taus
from ckt_dask.copulas.densities import log_densities
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.errors import InputError
from ckt_dask.margins.whole.tails import Tail
from ckt_dask.risk.exceedances import christoffersen, kupiec
from ckt_dask.risk.scenarios import Simulator
from tests.saving.make_format_2 import FOLDER, POINT

pytest.importorskip("pyvinecopulib")
RHO = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
TAU = 2 / np.pi * np.arcsin(RHO)
HOLDINGS = {"a": 1.0, "b": 0.5}


def student_rows(n_rows, seed):
    z = np.random.default_rng(seed).uniform(size=n_rows)
    y = stats.multivariate_t(shape=RHO[:2, :2], df=4, seed=seed + 1).rvs(n_rows)
    return pd.DataFrame(y * np.exp(z)[:, None], columns=["a", "b"]).assign(z=z)


@pytest.fixture(scope="module")
def copula():
    return fit_copula(student_rows(3000, 0), ["a", "b"], "z")


def test_risk_is_that_of_students_law(copula, tmp_path):
    edge, size = stats.t.isf(0.01, 4), np.exp(0.5) * np.sqrt(1 + 0.6 + 0.25)
    truth = size * np.array([edge, (4 + edge**2) / 3 * stats.t.pdf(edge, 4) / 0.01])
    risk = copula.risk(HOLDINGS, at={"z": 0.5})
    assert ((risk["lower"] < truth) & (truth < risk["upper"])).all()
    assert ((risk["upper"] - risk["lower"]) / truth).between(0.1, 0.6).all()
    copula.save(tmp_path / "c.ckt")
    assert load(tmp_path / "c.ckt").risk(HOLDINGS, at={"z": 0.5}).equals(risk)
    far = copula.risk(HOLDINGS, 1e-5, {"z": 0.5})["estimate"]
    assert far["expected_shortfall"] > 1.1 * far["value_at_risk"] > 2 * truth[0]
    estimate, lower, upper = copula.joint_tail(0.05, {"z": 0.5}, level=0.99)
    both = stats.multivariate_t(shape=RHO[:2, :2], df=4, seed=0).cdf([stats.t.ppf(0.05, 4)] * 2)
    assert 0.6 * estimate < lower < both < upper < 1.5 * estimate


def test_a_backtest_is_each_days_risk_against_its_loss(copula):
    later = student_rows(300, 5)
    later.loc[1, "b"] = later.loc[2, "z"] = np.nan
    backtest = copula.backtest(later, HOLDINGS, 0.1)
    table, first = backtest.table(), copula.risk(HOLDINGS, 0.1, later.iloc[0])
    np.testing.assert_allclose(table["loss"], -later["a"] - later["b"] / 2)
    assert table["value_at_risk"][0] == pytest.approx(first["estimate"].iloc[0], rel=0.02)
    assert table["exceeded"].mean() == pytest.approx(0.1, abs=0.05)
    assert backtest.summary().lines["Rows"] == "298, without 2 that have a gap"
    assert copula.log_density(later).isna().sum() == 2


def test_far_from_the_rows_only_intervals_and_later_rows_are_answered(copula):
    far = {"z": 3}
    for answer in (copula.parameters, partial(copula.joint_tail, 0.05), partial(copula.sample, 9)):
        with pytest.raises(InputError, match=r"No rows lie near z = 3.*joint_tail with a level"):
            answer(far)
    with pytest.warns(UserWarning, match="its interval widens"):
        _, lower, upper = copula.joint_tail(0.05, far, level=0.95)
    assert lower < 0.05**2 < 0.04 < upper
    later = student_rows(5, 5).assign(**far)
    assert copula.backtest(later, HOLDINGS).table()["value_at_risk"].gt(0).all()
    assert copula.forecast(later).notna().all(axis=None)


def test_the_tests_of_exceedances_against_scipy():
    hit = np.repeat(np.random.default_rng(0).uniform(size=200) < 0.1, 2)
    number = stats.power_divergence([hit.sum(), (~hit).sum()], [20, 380], lambda_=0)
    runs = stats.chi2_contingency(pd.crosstab(hit[:-1], hit[1:]), correction=False, lambda_=0)
    assert (kupiec(hit, 0.05), christoffersen(hit)) == pytest.approx((number[0], runs[0]))
    assert christoffersen(np.zeros(9, bool)) == 0


@pytest.mark.parametrize(
    ("weights", "q", "message"),
    [
        ([1, 1], 0.01, "not a mapping"),
        ({"c": 1}, 0.01, "names 'c'"),
        ({"a": 0}, 0.01, "holds nothing"),
        (HOLDINGS, 0.99, "q=0.01"),
    ],
)
def test_refusals(copula, weights, q, message):
    with pytest.raises(InputError, match=message):
        copula.risk(weights, q)


def test_an_old_file_says_to_refit():
    with pytest.raises(InputError, match=r"earlier release.*Refit"):
        load(FOLDER / "copula.ckt").risk({"v0": 1}, at=POINT)


@pytest.mark.parametrize(
    "family",
    [Family("student", 3), Family("skewed", 6, skew=-0.6), Family("gumbel", 90, turned=True)],
    ids=lambda family: family.name,
)
def test_the_weighted_draws_against_plain_ones(family):
    mixture = Mixture(family, TAU[None, :2, :2], np.ones(1))
    loss = -special.ndtri(mixture.draw(60_000, np.random.default_rng(0))[0]) @ [1, 2]
    simulator, edge = Simulator(family, np.arange(2), 0.02, 4096), np.quantile(loss, 0.98)
    gains = np.outer([1, 2], special.ndtri(simulator.grid.ranks))
    found = next(simulator.each(mixture, gains[None])).figures(0.02)
    np.testing.assert_allclose(found, [edge, loss[loss > edge].mean()], rtol=0.025)


def test_log_densities_with_a_gap_and_a_point_mass_against_scipy():
    u, tau = np.array([[0.02, 0.4, 0.9], [0.1, np.nan, 0.3]]), np.array([TAU, TAU])
    x, found = stats.t.ppf(u, 5), log_densities(Family("student", 5), tau, np.array([u, u]))
    for own, row, kept in zip(found, x, ([0, 1, 2], [0, 2]), strict=True):
        whole = stats.multivariate_t(shape=RHO[np.ix_(kept, kept)], df=5).logpdf(row[kept])
        assert own == pytest.approx(whole - stats.t.logpdf(row[kept], 5).sum())
    spans = np.array([[[1e-9] * 3], [[0.5, 0.3, 0.6]]])
    box = stats.multivariate_normal(cov=RHO, seed=0).cdf(special.ndtri(spans[1, 0]))
    found = log_densities(Family("gaussian"), tau[:1], spans)
    assert found[0] == pytest.approx(np.log(box / 0.09), abs=0.01)


def test_the_skewed_family_is_found_with_its_tails():
    rng = np.random.default_rng(0)
    mixing = 6 / rng.chisquare(6, (200_000, 1))
    y = np.sqrt(mixing) * rng.multivariate_normal(np.zeros(3), RHO, len(mixing)) - 0.6 * mixing
    rows = pd.DataFrame(y[:2000], columns=list("abc")).assign(z=rng.uniform(size=2000))
    copula = fit_copula(rows, list("abc"), "z")
    assert copula.family == "skewed"
    for tail, sign in (("lower", 1), ("upper", -1)):
        truth = (sign * y < np.quantile(sign * y, 0.05, axis=0)).all(axis=1).mean()
        assert copula.joint_tail(0.05, {"z": 0.5}, tail) == pytest.approx(truth, rel=0.35)
    margin, x = stats.genhyperbolic(-3, 0.6 * 6**0.5 + 1e-9, -0.6 * 6**0.5, scale=6**0.5), y[:5, 0]
    ours = Family("skewed", 6, skew=-0.6).log_density(x * x, x, 1.0, 1)
    np.testing.assert_allclose(ours, margin.logpdf(x), atol=2e-3)


def test_a_family_is_turned_by_180_degrees():
    import pyvinecopulib as vines

    law = vines.Bicop(vines.BicopFamily.gumbel, 180, np.array([[2.0]]))
    u = np.random.default_rng(0).uniform(size=(2000, 3))
    rows = pd.DataFrame({"a": u[:, 0], "b": law.hinv1(np.asfortranarray(u[:, :2])), "z": u[:, 2]})
    copula = fit_copula(rows, ["a", "b"], "z")
    assert (copula.family, copula.parameters()["rotation"][0]) == ("gumbel", 180)
    assert copula.joint_tail(0.01) == pytest.approx(law.cdf(np.full((1, 2), 0.01))[0], rel=0.1)


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.4])
def test_a_pareto_tail_against_scipy(shape):
    law = stats.genpareto(shape, scale=2)
    tail = Tail.of(law.rvs(5000, random_state=0), np.ones(5000), np.inf)
    assert tail.excess(np.array(0.02), np.array(np.inf)) == pytest.approx(law.isf(0.02), rel=0.08)
    assert tail.excess(np.array(0.0), np.array(1.5)) == pytest.approx(1.5)


def test_the_latent_tau_against_scipys_tau_b():
    x = np.random.default_rng(0).multivariate_normal([0, 0], RHO[:2, :2], 100_000)
    seen = stats.kendalltau(x[:, 0].clip(0.5), x[:, 1].clip(-1, 0.5)).statistic
    low, high = special.ndtr([-1, 0.5])
    spans = np.array([[0, high]])[..., None], np.array([[0, low], [high, 1]])[..., None]
    found = latent_taus(np.array([[[1, seen], [seen, 1]]]), spans, "b")
    assert found[0, 0, 1] == pytest.approx(TAU[0, 1], abs=0.008)


def test_rain_keeps_its_zeros_and_its_tail():
    rng = np.random.default_rng(0)
    z, x = rng.uniform(size=1500), rng.multivariate_normal([0, 0], RHO[:2, :2], 1500)
    rain = np.maximum(x + z[:, None] - 0.7, 0) ** 1.5
    copula = fit_copula(pd.DataFrame(rain, columns=["a", "b"]).assign(z=z), ["a", "b"], "z")
    both = stats.multivariate_normal(cov=RHO[:2, :2], seed=0).cdf([special.ndtri(0.05)] * 2)
    assert copula.joint_tail(0.05, {"z": 0.5}, "upper") == pytest.approx(both, rel=0.2)
    drawn = copula.sample(20_000, {"z": 0.1})
    assert drawn.min().min() == 0
    np.testing.assert_allclose((drawn == 0).mean(), special.ndtr(0.6), atol=0.06)
    with pytest.raises(InputError, match=r"0.05 quantile of 'a'.*many rows share.*other tail.*cdf"):
        copula.joint_tail(0.05, {"z": 0.5})
    assert copula.cdf([0.05, 0.05], {"z": 0.5}) == pytest.approx(both, rel=0.2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_tail_without_a_mean_leaves_the_shortfall_no_upper_end():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.standard_cauchy(600), "b": rng.normal(size=600)})
    copula = fit_copula(rows.assign(z=rng.uniform(size=600)), ["a", "b"], "z", family="gaussian")
    assert np.isinf(copula.risk({"a": 1, "b": 1}, at={"z": 0.5})["upper"]).tolist() == [False, True]
    assert copula.risk({"b": 1}, at={"z": 0.5})["upper"].max() < 4
