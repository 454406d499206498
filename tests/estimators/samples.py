"""Small models and data with a known tau, for the estimators' tests."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import ckt_dask as ckt

GRID = np.linspace(0.01, 0.99, 100)
MODELS = {
    "logit": ckt.LogitCKT(),
    "probit": ckt.ProbitCKT(),
    "spline": ckt.SplineCKT(),
    "tree": ckt.TreeCKT(),
    "forest": ckt.ForestCKT(n_estimators=6),
    "knn": ckt.KNeighborsCKT(),
    "network": ckt.NeuralNetCKT(n_estimators=3),
    "xgboost": ckt.XGBoostCKT(),
    "classifier": ckt.ClassifierCKT(LogisticRegression(), basis="psi6"),
    "kernel": ckt.KernelCKT(),
    "auto": ckt.AutoCKT(),
}
every_method = pytest.mark.parametrize("method", MODELS)


def model(method, **parameters):
    return clone(MODELS[method]).set_params(**parameters)


def coupled(tau, seed=0):
    """Standard normal variables under a Gaussian copula, with one tau per row."""
    one, other = np.random.default_rng([seed, 1]).normal(size=(2, len(tau)))
    rho = np.sin(np.pi / 2 * np.asarray(tau))
    return np.column_stack([one, rho * one + np.sqrt(1 - rho**2) * other])


def uniform(*shape, seed=0):
    return np.random.default_rng([seed, 2]).random(shape)


def rms(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))
