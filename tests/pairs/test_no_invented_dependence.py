"""When each variable is Z plus its own noise, the default pairs must find no dependence."""

import dask
import numpy as np
import pytest
from scipy.special import erf

from ckt_dask import SplineCKT, make_pairs

N = 3000
# How each Z is drawn, and the most tau that is allowed overall and in its top 2%.
COVARIATES = {
    "normal": (lambda rng: rng.normal(size=(N, 1)), 0.005, 0.015),
    "lognormal": (lambda rng: rng.lognormal(size=(N, 1)), 0.005, 0.015),
    "student": (lambda rng: rng.standard_t(2, (N, 1)), 0.005, 0.015),
    "cauchy": (lambda rng: rng.standard_cauchy((N, 1)), 0.005, 0.015),
    "20 integers": (lambda rng: rng.integers(20, size=(N, 1)), 0, 0),
    "20 by 20 integers": (lambda rng: rng.integers(20, size=(N, 2)), 0, 0),
    "integers, normal": (
        lambda rng: np.c_[rng.integers(20, size=N), rng.normal(size=N)],
        0.03,
        0.03,
    ),
    "two lognormal": (lambda rng: rng.lognormal(size=(N, 2)), 0.03, 0.08),
    "two student": (lambda rng: rng.standard_t(2, (N, 2)), 0.05, 0.1),
}


def samples(name, count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        Z = COVARIATES[name][0](rng)
        yield Z, Z.sum(axis=1), Z.sum(axis=1)[:, None] + rng.normal(size=(N, 2))


@pytest.mark.parametrize("name", COVARIATES)
def test_the_expected_sign_of_the_default_pairs_is_near_zero(name):
    everywhere, tail = [], []
    for Z, trend, y in samples(name, 4):
        pairs = make_pairs(Z, y)
        one, other = (trend[rows] for rows in dask.compute(pairs.first, pairs.second))
        # Each variable's difference is normal about the trends' difference, with variance 2.
        everywhere.append(erf((one - other) / 2) ** 2)
        tail.append(everywhere[-1][np.maximum(one, other) >= np.quantile(trend, 0.98)])
    assert np.concatenate(everywhere).mean() <= COVARIATES[name][1]
    assert np.concatenate(tail).mean() <= COVARIATES[name][2]


@pytest.mark.parametrize("name", ["lognormal", "student", "20 integers"])
def test_the_default_fit_averages_near_zero(name):
    means = []
    for Z, trend, y in samples(name, 20):
        tau = SplineCKT().fit(Z, y).predict(Z)
        means.append([tau.mean(), tau[trend >= np.quantile(trend, 0.98)].mean()])
    np.testing.assert_allclose(np.mean(means, axis=0), 0, atol=0.03)
