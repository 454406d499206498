"""The shortcuts for many levels give what the plain ways do, and a slow fit says so first."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import ckt_dask as ckt
from ckt_dask.estimators import classifier
from ckt_dask.learners import linear, network
from ckt_dask.learners.boosting import Booster
from ckt_dask.learners.trees import fit_tree, losses_by_size
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.arrow import BlockDesign, plus_diagonal, solve
from ckt_dask.solvers.lasso import quadratic_lasso
from tests.estimators.samples import coupled, uniform

# Two covariates, and categories of 30 and 2 labels.
DUMMIES = np.hstack([np.repeat(np.eye(30), 2, axis=0), np.tile(np.eye(2), (30, 1))])
FEATURES = Features("psi1", (Scaling(0, 1),) * 2, DUMMIES, False, ("column",) * 34)


def cells(seed=0, n=600):
    rng = np.random.default_rng(seed)
    level, z, weight = rng.integers(60, size=n), rng.random((n, 2)), rng.integers(1, 9, n) * 8.0
    tau = 0.4 * z[:, 0] + 0.3 * (level % 2) - 0.5 * (level < 8) + rng.uniform(-0.1, 0.1, n)
    return Records(level, z, weight, weight * np.round(tau * 2**12) / 2**12, weight)


def table(n_levels, n_rows):
    Z = pd.DataFrame({"z": uniform(n_rows), "site": (np.arange(n_rows) % n_levels).astype(str)})
    return Z, coupled(0.5 * Z["z"].to_numpy() + 0.3 * (np.arange(n_rows) % 2))


def test_an_arrow_solves_a_lasso_as_its_dense_matrix_does():
    rng = np.random.default_rng(0)
    common, own, block = *rng.normal(size=(2, 300, 3)), rng.integers(20, size=300)
    dense = np.hstack([common, *(own * (block == b)[:, None] for b in range(20))])
    weight, target, ridge = rng.random(300), 5 * rng.normal(size=63), np.full(63, 0.01)
    arrow = plus_diagonal(BlockDesign(common, own, block, 20).gram(weight), ridge)
    gram = dense.T * weight @ dense + np.diag(ridge)
    np.testing.assert_allclose(solve(arrow, target), np.linalg.solve(gram, target))
    coef = quadratic_lasso(arrow, target, np.full(63, 2.0), rng.normal(size=63))
    pull = target - gram @ coef
    assert 10 < np.count_nonzero(coef) < 60
    np.testing.assert_allclose(pull[coef != 0], 2 * np.sign(coef[coef != 0]))
    assert np.abs(pull).max() < 2 + 1e-6


@pytest.mark.parametrize(("kind", "n_levels"), [(ckt.LogitCKT, 6), (ckt.ProbitCKT, 56)])
def test_blocks_leave_the_lasso_as_it_is(kind, n_levels, monkeypatch):
    Z, y = table(n_levels, 600)
    quick = kind(margins=None).fit(Z, y)
    monkeypatch.setattr(linear, "_FEW_LEVEL_COLUMNS", 10**6)
    plain = kind(margins=None).fit(Z, y)
    assert quick.alpha_ == pytest.approx(plain.alpha_)
    np.testing.assert_allclose(quick.predict(Z), plain.predict(Z), atol=1e-5)
    np.testing.assert_allclose(quick.coef_se_, plain.coef_se_, rtol=1e-3)


def test_a_network_in_blocks_ends_at_a_minimum_of_the_plain_loss():
    records, inputs = (
        cells(),
        Standardised(FEATURES, np.r_[0.5, 0.5, [0] * 30, 0.5, 0.5], np.full(34, 2.0)),
    )
    assert len(network.blocked_dummies(FEATURES)) == 30
    curve = network.train_network(records, 0, inputs, 2, records.weight.sum())
    columns = inputs.columns(records)

    def log_odds(hidden):
        return curve.output[0] + np.tanh(columns @ hidden.T) @ curve.output[1:]

    def loss(hidden):
        eta = log_odds(hidden)
        fit = records.weight @ np.logaddexp(eta / 2, -eta / 2) - records.signed @ eta / 2
        return fit + 1.5 * np.log1p((hidden**2).sum(axis=1) / 3).sum()

    np.testing.assert_allclose(curve.tau(records), np.tanh(log_odds(curve.hidden) / 2))
    nudges = 1e-4 * np.eye(70).reshape(70, 2, 35)
    assert max(abs(loss(curve.hidden + n) - loss(curve.hidden - n)) for n in nudges) / 2e-4 < 0.1


def test_trees_are_those_of_scikit_learn():
    train, held = cells(), cells(1)
    losses = losses_by_size(train, held, FEATURES, 12)
    for n_leaves in (2, 5, 12):
        theirs = DecisionTreeRegressor(max_leaf_nodes=n_leaves)
        tau = theirs.fit(FEATURES.columns(train), train.tau, train.weight).predict(
            FEATURES.columns(held)
        )
        np.testing.assert_allclose(fit_tree(train, FEATURES, n_leaves).tau(held), tau, atol=1e-9)
        assert losses[n_leaves - 1] == pytest.approx(held.brier(tau))


def test_boosted_trees_on_sparse_dummies_predict_as_xgboost_does():
    xgboost, records = pytest.importorskip("xgboost"), cells()
    booster = Booster(FEATURES, 1.0, {"objective": "reg:logistic", "nthread": 1}).starting_from(0.2)
    trained = xgboost.train(booster.params, booster.matrix(records), 10)
    curve, expected = booster.curve(trained), 2 * trained.predict(booster.matrix(cells(1))) - 1
    assert (curve.nodes.feature >= 2).any()
    np.testing.assert_allclose(curve.tau(cells(1)), expected, atol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("model", "n_levels", "words"),
    [
        (ckt.AutoCKT(), 250, r"With 250 levels, AutoCKT .* minute.* fewer levels"),
        (ckt.NeuralNetCKT(hidden_units=500), 3, r"With 3 levels, NeuralNetCKT .* minutes"),
    ],
)
def test_a_slow_fit_says_so_before_it_learns(model, n_levels, words):
    with pytest.raises(UserWarning, match=words):
        model.set_params(margins=None).fit(*table(n_levels, 600))


@pytest.mark.filterwarnings("error::UserWarning")
def test_so_does_a_classifier_that_gets_many_columns(monkeypatch):
    monkeypatch.setattr(classifier, "_MANY_DUMMIES", 5)
    with pytest.raises(UserWarning, match=r"6 columns.*ForestCKT"):
        ckt.ClassifierCKT(LogisticRegression(), margins=None).fit(*table(6, 300))
