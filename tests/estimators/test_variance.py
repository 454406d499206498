"""The one variance, against statsmodels' where the two must be equal.

Rows that each have a response of their own are a weighted regression, as rows' scores are.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.fft import dct

from ckt_dask.model.variance import Equations, score_covariance
from ckt_dask.pairs.scores import PooledUnitSums, RowMoments, Scores, Units
from ckt_dask.rows.tables import Points, sums_by

N = 240


def regression(x, weight, units=lambda signed, weight: ()):
    """The fit by statsmodels, and our covariance of its coefficients."""
    rng = np.random.default_rng(0)
    y = 0.1 * x + (0.1 + 0.2 * np.abs(x)) * rng.normal(size=N)
    X, at = sm.add_constant(x), (Points(np.zeros(N, int), x[:, None]), np.zeros(N, int))
    fit, ones, signed = sm.WLS(y, X, weight).fit(), np.ones((1, N)), weight * y
    squares = signed**2, signed * weight, weight**2, weight**2, 0 * y, weight, weight**2, ones[0]
    moments = RowMoments(*at, *np.array(squares)[:, None])
    sums = signed[None], weight[None], ones, 0 * ones
    scores = Scores(*at, *sums, moments, 1, 1, units(signed, weight))
    inverse = fit.normalized_cov_params
    ours = score_covariance(
        scores, lambda *_: Equations(X, ones, fit.fittedvalues[None], ones), inverse[None]
    )
    return fit, inverse @ ours.sandwich[0] @ inverse, ours.degrees_of_freedom[0]


def by_unit(kind, unit):
    return lambda *both: (PooledUnitSums(kind, *(sums_by(unit, x).toarray()[None] for x in both)),)


def by_group(group):
    return by_unit(Units(n_units=group.max() + 1), group)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_rows_have_hc2(spread):
    x, weight = np.random.default_rng(1).normal(size=(2, N))
    fit, ours, _ = regression(x, np.exp(spread * weight))
    whitened = sm.OLS(fit.model.wendog, fit.model.wexog).fit()
    np.testing.assert_allclose(ours, whitened.cov_HC2, rtol=1e-10)


def test_groups_have_cr2_where_the_covariate_is_the_groups():
    """Bell and McCaffrey's correction is then HC2 on the groups' means."""
    group = np.arange(N) % 12
    x = np.random.default_rng(1).normal(size=12)[group]
    fit, ours, freedom = regression(x, np.ones(N), by_group(group))
    means = sm.OLS(np.bincount(group, fit.model.endog) / 20, sm.add_constant(x[:12])).fit()
    np.testing.assert_allclose(ours, means.cov_HC2, rtol=1e-10)
    assert freedom == pytest.approx(11)


def test_balanced_groups_have_the_usual_clustered_variance():
    """Each has the same covariates, so its mean's leverage is 1 / 12."""
    group = np.arange(N) // 20
    fit, ours, _ = regression(np.tile(np.linspace(-1, 1, 20), 12), np.ones(N), by_group(group))
    plain = sm.stats.sandwich_covariance.cov_cluster(fit, group, use_correction=False)
    np.testing.assert_allclose(ours, plain * 12 / 11, rtol=1e-10)


def test_time_has_the_equal_weighted_cosine_variance():
    stretch = np.arange(N) // 4
    by_time = by_unit(Units.over_time(60, n_waves=20, faint=False), stretch)
    fit, ours, freedom = regression(np.tile([-1.0, 1.0], N // 2), np.ones(N), by_time)
    waves = dct(np.bincount(stretch, fit.resid), norm="ortho")[1:21]
    assert ours[0, 0] == pytest.approx(60 * np.mean(waves**2) / N**2, rel=1e-10)
    assert freedom == pytest.approx(20)
