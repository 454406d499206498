"""Portfolios on one common factor, whose taus are known."""

import numpy as np
import pandas as pd

GRID = np.linspace(0.1, 0.9, 5)


def loadings(z, n_variables):
    """The first half are constant, and so are the couples among those."""
    varying = np.arange(n_variables) >= n_variables // 2
    return 0.62 + 0.3 * np.outer(2 * np.asarray(z) - 1, varying)


def portfolio(n_rows=1500, n_variables=4, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.uniform(size=n_rows)
    load, shocks = loadings(z, n_variables), rng.standard_normal((n_rows, n_variables + 1))
    y = load * shocks[:, :1] + np.sqrt(1 - load**2) * shocks[:, 1:]
    names = [f"v{j}" for j in range(n_variables)]
    return pd.DataFrame(y, columns=names).assign(z=z), names


def garch_returns(n_days, n_variables=3, seed=0):
    """Dated normal returns that correlate by a half, and their volatilities with the next day's."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((n_days, n_variables)) + rng.standard_normal((n_days, 1))
    variances = np.ones((n_days + 1, n_variables))
    for day, shock in enumerate(shocks / np.sqrt(2)):
        variances[day + 1] = 0.02 + (0.12 * shock**2 + 0.86) * variances[day]
    volatility = np.sqrt(variances) / 100
    dates = pd.bdate_range("2015-01-01", periods=n_days, name="date")
    returns = pd.DataFrame(
        volatility[:-1] * shocks / np.sqrt(2), dates, list("abcdef")[:n_variables]
    )
    return returns, volatility


def true_taus(n_variables, z=GRID):
    """By (couple, value of z)."""
    load, (first, second) = loadings(z, n_variables).T, np.triu_indices(n_variables, 1)
    return 2 / np.pi * np.arcsin(load[first] * load[second])
