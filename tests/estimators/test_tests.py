"""The tests hold their size where few rows carry the evidence, and keep their power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ckt_dask as ckt
from ckt_dask.measures.row_scores import score_rows
from tests.estimators.samples import coupled, uniform

N_SAMPLES = 40


def few_rows(rng):
    return rng.random(40), rng.normal(size=(40, 2))


def two_covariates(rng):
    return rng.random((300, 2)), rng.normal(size=(300, 2))


def uneven_levels(rng):
    site = rng.choice(12, 300, p=0.6 ** np.arange(12) / np.sum(0.6 ** np.arange(12)))
    return site.astype(str), rng.normal(size=(300, 2))


def rare_events(rng):
    return rng.random(600), rng.random((600, 2)) < 0.025


def wild_weights(rng):
    return rng.random(600), rng.normal(size=(600, 2)), rng.lognormal(0, 2, 600)


def few_heavy_rows(rng):
    return (
        rng.random((100, rng.choice([1, 3]))),
        rng.normal(size=(100, 2)),
        rng.lognormal(0, 2, 100),
    )


@pytest.mark.parametrize(
    "draw", [few_rows, two_covariates, uneven_levels, rare_events, wild_weights, few_heavy_rows]
)
@pytest.mark.filterwarnings("ignore")
def test_pure_noise_is_rarely_rejected_and_is_covered(draw):
    pvalues, covered = [], []
    for seed in range(N_SAMPLES):
        Z, *others = draw(np.random.default_rng(seed))
        fitted = ckt.SplineCKT(ties="b").fit(Z, *others)
        pvalues.append([fitted.constancy_test().pvalue, fitted.independence_test().pvalue])
        lower, upper = fitted.predict_interval(Z)
        covered.append(np.mean((lower <= 0) & (upper >= 0)))
    assert (np.array(pvalues) < 0.05).sum(axis=0).max() <= stats.binom.ppf(0.99, N_SAMPLES, 0.05)
    assert np.min(pvalues) > 1e-4
    assert np.mean(covered) > 0.92


def test_independence_is_rejected_where_tau_averages_to_zero_and_where_it_is_constant():
    z = uniform(1000)
    wave, flat = (ckt.SplineCKT().fit(z, coupled(tau)) for tau in (0.5 * z - 0.25, 0.15 + 0 * z))
    assert max(wave.independence_test().pvalue, flat.independence_test().pvalue) < 1e-4
    assert flat.constancy_test().pvalue > 0.05


def test_scores_are_the_jackknifes_pseudo_values():
    y = coupled(np.full(200, 0.4))
    scores = score_rows(y, np.ones(200), np.zeros(200, int), "a")
    whole = stats.kendalltau(*y.T).statistic
    left_out = np.array([stats.kendalltau(*np.delete(y, i, 0).T).statistic for i in range(200)])
    found = scores.signed / scores.weight
    np.testing.assert_allclose(found, 200 * whole - 199 * left_out, atol=0.015)
    assert found.mean() == pytest.approx(whole)


@pytest.mark.parametrize("method", ["logit", "tree"])
def test_the_tests_do_not_depend_on_the_method(method):
    table = pd.DataFrame(uniform(500, 3)).join(
        pd.DataFrame(coupled(np.full(500, 0.1)), columns=[3, 4])
    )
    one, other = (ckt.estimate(table, (3, 4), [0, 1, 2], m) for m in ("spline", method))
    assert one.model.constancy_test().pvalue == pytest.approx(other.model.constancy_test().pvalue)
    pd.testing.assert_frame_equal(one.importance(), other.importance(), atol=0.02)


@pytest.mark.parametrize("roles", [{}, {"groups": np.arange(900) % 12}, {"time": np.arange(900)}])
@pytest.mark.parametrize("n_covariates", [1, 3])
def test_a_statistic_and_its_degrees_of_freedom_give_the_p_value(roles, n_covariates):
    Z = uniform(900, n_covariates)
    fitted = ckt.SplineCKT().fit(Z, coupled(0.15 * Z[:, 0]), **roles)
    for test, line in (
        (fitted.constancy_test(), "Constant tau?"),
        (fitted.independence_test(), "Tau of 0?"),
    ):
        law = stats.f(test.df, test.df_denominator, scale=test.df) if roles else stats.chi2(test.df)
        assert test.pvalue == pytest.approx(law.sf(test.statistic), rel=1e-9)
        shown = f"F {test.statistic / test.df:.2f}" if roles else f"chi-square {test.statistic:.1f}"
        assert f"{shown} on {test.df} " in ckt.Result(fitted).summary().lines[line]


def test_a_statistic_grows_with_the_rows_where_its_p_value_is_too_small_to_hold():
    tests = [
        ckt.SplineCKT().fit(uniform(n), coupled(1.4 * uniform(n) - 0.7)).constancy_test()
        for n in (10_000, 40_000)
    ]
    assert tests[0].pvalue == tests[1].pvalue == 0
    assert tests[1].statistic / tests[0].statistic == pytest.approx(4, rel=0.2)
