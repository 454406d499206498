"""Tails that change or that no family holds, and stress scenarios, against known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ckt_dask import fit_copula, load
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.errors import InputError
from tests.portfolios.test_risk import TAU, student_rows

pytest.importorskip("pyvinecopulib")
# Under Clayton's copula with a tau of 0.5, that both are in their lowest 5%, and in their highest.
HEAVY, LIGHT = (2 * 0.05**-2 - 1) ** -0.5, (2 * 0.95**-2 - 1) ** -0.5 - 0.9


def changing_rows(z, seed=0):
    """Clayton's copula below z = 0.5, and its mirror image above."""
    u, v = np.random.default_rng(seed).uniform(size=(2, len(z)))
    v = (u**-2 * (v ** (-2 / 3) - 1) + 1) ** -0.5
    y = special.ndtri(np.column_stack([u, v])) * np.where(z < 0.5, 1, -1)[:, None]
    return pd.DataFrame(y, columns=["a", "b"]).assign(z=z)


ROWS = changing_rows(np.random.default_rng(1).uniform(size=4000))


@pytest.fixture(scope="module")
def changing():
    return fit_copula(ROWS, ["a", "b"], "z")


@pytest.mark.parametrize(("z", "truth"), [(0.2, HEAVY), (0.8, LIGHT)])
def test_the_family_follows_the_covariate(changing, z, truth):
    estimate, lower, upper = changing.joint_tail(0.05, z, level=0.95)
    assert estimate == pytest.approx(truth, rel=0.25)
    assert truth / 2 < lower < truth < upper < 2.5 * truth
    assert changing.cdf([0.05, 0.05], z) == pytest.approx(estimate)
    drawn = changing.sample(40_000, z, "uniform")
    assert (drawn < 0.05).all(axis=1).mean() == pytest.approx(estimate, rel=0.15)
    loss = -changing_rows(np.full(200_000, z), 2)[["a", "b"]].sum(axis=1)
    found = changing.risk({"a": 1, "b": 1}, at=z)["estimate"].iloc[0]
    assert found == pytest.approx(loss.quantile(0.99), rel=0.08)


def test_a_mixture_is_described_and_saved(changing, tmp_path):
    assert changing.family == changing.scores.index[0] == "mixture"
    assert changing.parameters(0.2)["weight"].max() > 0.9
    # Clayton's copula with a parameter of 2 has a mean log density of 0.432.
    later = changing_rows(np.linspace(0.01, 0.99, 4000), 3)
    assert changing.log_density(later).mean() == pytest.approx(0.42, abs=0.04)
    changing.save(tmp_path / "c.ckt")
    again = load(tmp_path / "c.ckt")
    assert again.joint_tail(0.02, 0.7, level=0.9) == changing.joint_tail(0.02, 0.7, level=0.9)
    assert again.summary() == changing.summary()
    assert len(again.plot(tmp_path / "c.png").axes) == 6


def test_a_named_family_keeps_its_chance_and_gets_an_interval_that_holds():
    with pytest.warns(UserWarning, match="misses a tail.*in a part of 'z'"):
        copula = fit_copula(ROWS, ["a", "b"], "z", family="student")
    for z, truth in (0.1, HEAVY), (0.9, LIGHT):
        estimate, lower, upper = copula.joint_tail(0.05, z, level=0.99)
        assert estimate == pytest.approx(copula.cdf([0.05, 0.05], z))
        assert lower < truth < upper


def test_the_rows_overrule_every_family_where_variables_only_crash_together():
    rng = np.random.default_rng(0)
    u, crash = rng.uniform(size=(3000, 2)), rng.uniform(size=(3000, 1)) < 0.04
    rows = pd.DataFrame(
        special.ndtri(np.where(crash, 0.04 * u, 0.04 + 0.96 * u)), columns=["a", "b"]
    )
    copula = fit_copula(rows, ["a", "b"])
    estimate, lower, upper = copula.joint_tail(0.05, level=0.95)
    assert estimate == pytest.approx(0.04, rel=0.25)
    assert 0.02 < lower < 0.04 < upper <= 0.05
    risk = copula.risk({"a": 1, "b": 1}).loc["value_at_risk"]
    assert risk["lower"] < -rows.sum(axis=1).quantile(0.01) < risk["upper"]


@pytest.mark.parametrize(
    "family",
    [Family("gaussian"), Family("student", 3), Family("skewed", 6, skew=-0.6), Family("joe", 90)],
    ids=lambda family: family.name,
)
def test_draws_given_a_rank_against_those_that_happen_to_have_it(family):
    tau = TAU if family.for_many else np.array([[1, -0.5], [-0.5, 1]])
    law, rng = Mixture(family, tau[None], np.ones(1)), np.random.default_rng(0)
    plain = law.draw(100_000, rng)[0]
    plain = plain[np.abs(plain[:, 1] - 0.07) < 0.02]
    given = np.full((3000, len(tau)), np.nan)
    given[:, 1] = 0.07
    drawn = law.complete(np.zeros(3000, int), given, rng)
    assert stats.ks_2samp(drawn[:, 0], plain[:, 0]).statistic < 0.045
    assert stats.ks_2samp(drawn[:, 0] - drawn[:, -1], plain[:, 0] - plain[:, -1]).statistic < 0.06


@pytest.fixture(scope="module")
def scaled():
    return fit_copula(student_rows(3000, 0), ["a", "b"], "z", family="student")


def test_a_stress_scenario_is_students_conditional_law(scaled):
    drawn = scaled.sample(5000, {"z": 0.5}, fixed={"a": -5})
    size = np.exp(0.5)
    truth = stats.t(5, 0.6 * -5, size * np.sqrt(0.64 * (4 + (5 / size) ** 2) / 5))
    assert (drawn["a"] == -5).all()
    assert stats.kstest(drawn["b"], truth.cdf).statistic < 0.06


def test_a_scenario_makes_some_covariates_likelier(scaled):
    many = student_rows(1_000_000, 7)
    expected = many["b"][(many["a"] + 8).abs() < 0.4]
    assert stats.ks_2samp(scaled.sample(5000, fixed={"a": -8})["b"], expected).statistic < 0.07


def test_each_row_of_covariates_gets_a_draw(scaled):
    at = pd.DataFrame({"z": np.resize([0.1, 0.9], 2000)}, np.arange(2000) + 7)
    at.iloc[0] = np.nan
    drawn = scaled.sample(at=at)
    assert drawn.index.equals(at.index)
    assert drawn.isna().sum().tolist() == [1, 1]
    low, high = drawn["a"].abs().groupby(at["z"]).median()
    assert high / low == pytest.approx(np.exp(0.8), rel=0.2)
    assert scaled.sample(2000, at, fixed={"a": 3})["b"].median() == pytest.approx(1.8, abs=0.25)
    with pytest.warns(UserWarning, match="At 2 of the rows, such as 8"):
        assert scaled.sample(at=at[1:3], fixed={"a": -1e9}).isna().all(axis=None)
    with pytest.raises(InputError, match="one draw each"):
        scaled.sample(5, at)


@pytest.mark.parametrize(
    ("fixed", "scale", "message"),
    [
        ({"z": 0.5}, "data", "covariates go in at"),
        ({"a": np.nan}, "data", "Give a number"),
        ({"a": -2}, "uniform", "a rank between 0 and 1"),
        ({"a": -1e9}, "data", "far beyond the rows"),
    ],
)
def test_scenarios_that_are_refused(scaled, fixed, scale, message):
    with pytest.raises(InputError, match=message):
        scaled.sample(10, scale=scale, fixed=fixed)
