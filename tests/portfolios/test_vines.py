"""Vines, against pyvinecopulib's own, the normal law and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ckt_dask import fit_copula, load
from ckt_dask.copulas.law import refuse
from ckt_dask.copulas.vines.law import VineLaw
from ckt_dask.copulas.vines.pairs import ConstantPair
from ckt_dask.copulas.vines.simplifying import column_pvalues
from ckt_dask.copulas.vines.strays import WithStrays
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.errors import InputError

vines = pytest.importorskip("pyvinecopulib")
RHO = 0.75 ** np.abs(np.arange(4)[:, None] - np.arange(4))
NAMES = list("abcd")


def varying_rows(n_rows, seed):
    """Normal a and b, which correlate by z, and c, whose pull to a given b follows b's rank."""
    rng = np.random.default_rng(seed)
    z, (b, first, second) = rng.uniform(size=n_rows), rng.standard_normal((3, n_rows))
    with_a, given_b = 0.5 + 0.4 * z, special.ndtr(b) - 0.5
    a = with_a * b + np.sqrt(1 - with_a**2) * first
    c = 0.8 * b + 0.6 * (given_b * first + np.sqrt(1 - given_b**2) * second)
    log_density = sum(
        stats.norm.logpdf(noise) - np.log(size) - stats.norm.logpdf(value)
        for noise, size, value in [
            (first, np.sqrt(1 - with_a**2), a),
            (second, 0.6 * np.sqrt(1 - given_b**2), c),
        ]
    )
    return pd.DataFrame({"a": a, "b": b, "c": c, "z": z}), log_density


@pytest.fixture(scope="module")
def varying():
    return fit_copula(varying_rows(1500, 0)[0], ["a", "b", "c"], "z", family="vine")


@pytest.fixture(scope="module")
def normal():
    rows = pd.DataFrame(stats.multivariate_normal(cov=RHO, seed=0).rvs(1500), columns=NAMES)
    rows.loc[:300, "d"] = np.nan
    return fit_copula(rows, NAMES, family="vine")


@pytest.fixture(scope="module")
def both():
    """One vine of lopsided pairs, as pyvinecopulib has it and as we do."""
    family = vines.BicopFamily
    kinds = [
        (family.tawn, 90, [0.4, 0.9, 3]),
        (family.clayton, 0, [2]),
        (family.bb8, 180, [3, 0.8]),
        (family.frank, 0, [-4]),
        (family.gumbel, 270, [1.4]),
        (family.bb1, 0, [0.3, 1.2]),
    ]
    pairs = [vines.Bicop(name, turn, np.array([own], float).T) for name, turn, own in kinds]
    structure = vines.DVineStructure([3, 1, 4, 2])
    theirs = vines.Vinecop.from_structure(
        structure, pair_copulas=[pairs[:3], pairs[3:5], pairs[5:]]
    )
    ends = [(2, 0, ()), (0, 3, ()), (3, 1, ()), (2, 3, (0,)), (0, 1, (3,)), (2, 1, (0, 3))]
    blank = 0.0, np.nan, np.zeros(3), np.zeros(3)
    each = zip(ends, pairs, strict=True)
    vine = Vine(4, tuple(Edge(*own, ConstantPair.of(pair), *blank) for own, pair in each))
    return theirs, VineLaw(vine, np.empty((1, 0)), np.eye(4)[None], np.ones(1), refuse)


def test_the_walk_gives_pyvinecopulibs_density_and_chances(both):
    theirs, law = both
    u = theirs.sample(60_000, seeds=[1])
    found = replace(law, x=np.empty((500, 0))).log_densities(np.array([u[:500]] * 2))
    np.testing.assert_allclose(found, theirs.logpdf(u[:500]), atol=1e-6)
    for limits in [0.3, 0.6, 0.8, 0.5], [1, 0.2, 0.4, 1]:
        expected = (u < limits).all(axis=1).mean()
        assert law.cdf(np.array([limits]))[0] == pytest.approx(expected, rel=0.08)
    for least, q in (3, 0.2), (4, 0.45):
        expected = np.mean((u > 1 - q).sum(axis=1) >= least)
        assert law.joint_tail(q, True, least) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("start", range(4))
def test_draws_from_any_variable_on_invert_pyvinecopulibs_transform(both, start):
    theirs, law = both
    rng = np.random.default_rng(start)
    given = np.full((20_000, 4), np.nan)
    given[:, start] = rng.uniform(size=20_000)
    uniform = theirs.rosenblatt(law.complete(np.zeros(20_000, int), given, rng))
    assert stats.kstest(uniform, "uniform").statistic.max() < 0.015
    assert np.abs(np.corrcoef(uniform.T) - np.eye(4)).max() < 0.03


@pytest.mark.parametrize("edge", range(6))
@pytest.mark.parametrize("given", [1, 2])
def test_strays_keep_an_edge_invertible_far_out(both, edge, given):
    pair = WithStrays(both[1].vine.edges[edge].pair, 0.002)
    u = special.ndtr(np.random.default_rng(0).uniform(-4.5, 4.5, (500, 2)))
    chances = u.copy()
    chances[:, 2 - given] = pair.apply(f"hfunc{given}", u, u[:, :0])
    back = pair.apply(f"hinv{given}", chances, u[:, :0])
    np.testing.assert_allclose(special.ndtri(back), special.ndtri(u[:, 2 - given]), atol=0.01)
    assert pair.apply("pdf", u, u[:, :0]).min() >= 0.002


def test_the_edges_that_vary_are_found(varying):
    edges = varying.edges()
    assert list(edges) == [
        "tree",
        "first",
        "second",
        "conditioning",
        "family",
        "tau",
        "varies",
        "pvalue",
    ]
    edges.index = (edges["first"] + edges["second"]).map(sorted).map("".join)
    assert edges["varies"].to_dict() == {"ab": True, "bc": False, "ac": True}
    assert ((edges["pvalue"] < 0.01) == edges["varies"]).all()
    assert edges.loc["ac", "conditioning"] == ("b",)
    at_place = varying.edges({"z": 0.9})["tau"][edges.index.get_loc("ab")]
    assert at_place == pytest.approx(2 / np.pi * np.arcsin(0.86), abs=0.04)
    later, truth = varying_rows(4000, 1)
    assert varying.log_density(later).mean() == pytest.approx(truth.mean(), abs=0.03)


def test_a_varying_vines_tails_and_risk(varying):
    many = varying_rows(600_000, 2)[0].query("0.83 < z < 0.97")[["a", "b", "c"]]
    estimate, lower, upper = varying.joint_tail(0.1, {"z": 0.9}, level=0.95)
    assert 0.5 * estimate < lower < (many < stats.norm.ppf(0.1)).all(axis=1).mean() < upper
    risk = varying.risk({"a": 1, "b": -1}, 0.05, {"z": 0.9}).loc["value_at_risk"]
    assert risk["lower"] < (many["b"] - many["a"]).quantile(0.95) < risk["upper"]
    days = pd.DataFrame({"a": 0, "b": 0, "c": 0, "z": np.linspace(0.1, 0.9, 30)})
    found = varying.backtest(days, {"a": 1, "b": -1}, 0.05).table()["value_at_risk"]
    np.testing.assert_allclose(found, 1.645 * np.sqrt(1 - 0.8 * days["z"]), rtol=0.15)


def test_a_saved_vine_gives_the_same_answers_and_its_figure(varying, tmp_path):
    varying.save(tmp_path / "v.ckt")
    again = load(tmp_path / "v.ckt")
    assert again.edges().equals(varying.edges())
    assert again.sample(50, {"z": 0.3}).equals(varying.sample(50, {"z": 0.3}))
    assert again.summary() == varying.summary()
    labels = {ax.get_xlabel() for ax in again.plot(tmp_path / "v.png").axes}
    assert labels >= {"z", "rank of b"}


def test_a_scenario_far_apart_in_the_vine_is_the_normal_laws(normal):
    drawn = normal.sample(4000, fixed={"a": -2, "d": 1})
    slopes = np.linalg.solve(RHO[::3, ::3], RHO[::3, 1:3])
    np.testing.assert_allclose(drawn[["b", "c"]].mean(), [-2, 1] @ slopes, atol=0.15)
    left = RHO[1:3, 1:3] - RHO[1:3, ::3] @ slopes
    np.testing.assert_allclose(drawn[["b", "c"]].cov(), left, atol=0.1)


def test_a_row_with_gaps_gets_the_density_of_its_other_variables(normal):
    rows = pd.DataFrame({"a": [1.0, -1, 1], "b": np.nan, "c": [1, 0.5, np.nan], "d": np.nan})
    known = rows[["a", "c"]][:2]
    joint = stats.multivariate_normal(cov=RHO[:3:2, :3:2]).logpdf(known)
    expected = [*joint - stats.norm.logpdf(known).sum(axis=1), np.nan]
    np.testing.assert_allclose(normal.log_density(rows), expected, atol=0.15)


def test_the_test_of_the_simplifying_assumption_keeps_its_size_in_groups():
    rng, pvalues = np.random.default_rng(0), []
    unit = np.arange(600) // 10
    for _ in range(200):
        shared = rng.standard_normal((60, 3))[unit] + rng.standard_normal((600, 3))
        u = special.ndtr(shared @ [[0.7, 0.5, 0], [0, 0.5, 0], [0, 0, 1]])
        pvalues += [*column_pvalues(u[:, :2], u[:, 2:], np.zeros(1), np.ones(600), unit)]
    assert 0.02 < np.mean(np.array(pvalues) < 0.1) < 0.14


def test_what_a_vine_cannot_do_is_refused():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 31))).add_prefix("v")
    with pytest.raises(InputError, match="up to 30 variables"):
        fit_copula(rows, list(rows), family="vine")
    with pytest.raises(InputError, match="A vine has no memory"):
        fit_copula(rows, ["v0", "v1"], family="vine", time=np.arange(100), memory=20)
    with pytest.raises(InputError, match="has no edges"):
        fit_copula(rows, ["v0", "v1"], family="gaussian").edges()
