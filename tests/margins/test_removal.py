"""What moves both variables must not pass for dependence, and real dependence must survive."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, SGDRegressor

import ckt_dask as ckt
from tests.estimators.samples import MODELS, coupled, model

pytestmark = pytest.mark.filterwarnings("error")


def confounded(n=1500, p=5, tau=0.0, seed=0):
    """Covariates, the variables, and their noise alone."""
    Z, noise = np.random.default_rng(seed).normal(size=(n, p)), coupled(np.full(n, tau), seed)
    return Z, 1.5 * Z.sum(axis=1, keepdims=True) / p**0.5 + noise, noise


def margins_line(fitted):
    return ckt.Result(fitted).summary().lines["Margins"]


@pytest.mark.parametrize("method", MODELS)
def test_every_method_finds_the_tau_of_the_noise(method):
    Z, y, noise = confounded(tau=0.2)
    found = model(method).fit(Z, y).predict(Z[:300]).mean()
    assert found == pytest.approx(kendalltau(*noise.T).statistic, abs=0.04)


def test_the_papers_algorithm_leaves_the_margins_in():
    Z, y, _ = confounded()
    fitted = ckt.SplineCKT(margins=None).fit(Z, y)
    assert fitted.predict(Z).mean() > 0.15
    assert margins_line(fitted) == "left in, as asked"


@pytest.mark.parametrize("pairs", ["nearby", "all"])
@pytest.mark.parametrize("even", [True, False])
def test_steep_trends_in_one_covariate(pairs, even):
    z = np.arange(1000.0) if even else 1000 * np.random.default_rng(0).random(1000)
    noise = coupled(np.zeros(1000))
    fitted = ckt.SplineCKT(pairs=pairs).fit(z, z[:, None] + (3 if even else 10) * noise)
    assert fitted.predict(z).mean() == pytest.approx(kendalltau(*noise.T).statistic, abs=0.04)
    assert margins_line(fitted).startswith("location removed from X1 and X2")


def test_gentle_margins_are_left_alone():
    Z, y = ckt.datasets.simulate()
    auto, paper = (ckt.SplineCKT(margins=margins).fit(Z, y) for margins in ("auto", None))
    np.testing.assert_array_equal(auto.predict(Z), paper.predict(Z))


def test_interactions_and_steps():
    Z, _, noise = confounded(n=3000, p=4)
    y = noise + (Z[:, 0] * Z[:, 1] + 2 * ((Z[:, 2] > 0.3) & (Z[:, 3] < 0.5)))[:, None]
    fitted = ckt.SplineCKT().fit(Z, y)
    assert fitted.predict(Z).mean() == pytest.approx(kendalltau(*noise.T).statistic, abs=0.04)
    assert "steps, a network" in margins_line(fitted)


@pytest.mark.parametrize(
    "tie", [lambda y: y > 0.5, np.round, lambda y: y.clip(0), lambda y: np.c_[y[:, 0] > 0, y[:, 1]]]
)
def test_tied_variables_keep_their_ties_and_invent_nothing(tie):
    means = []
    for seed in range(4):
        Z, y, _ = confounded(p=6, seed=seed)
        fitted = ckt.SplineCKT(ties="b").fit(Z, tie(y))
        means.append(fitted.predict(Z).mean())
    assert abs(np.mean(means)) < 0.04
    lines = ckt.Result(fitted).summary().lines
    assert float(lines["Tied pairs"].rstrip("%")) > 20
    assert "ties kept in X1" in lines["Margins"]


def test_real_dependence_survives_in_tied_variables():
    Z, _, noise = confounded(n=3000, p=3, tau=0.35)
    y = np.round(Z.sum(axis=1, keepdims=True) + noise)
    found = ckt.SplineCKT(ties="b").fit(Z, y).predict(Z).mean()
    assert found == pytest.approx(kendalltau(*np.round(noise).T).statistic, abs=0.04)


@pytest.mark.parametrize("tie", [np.asarray, np.round])
def test_increasing_maps_chunks_and_the_variables_order_change_nothing(tie):
    Z, y, _ = confounded(n=600, p=3, tau=0.3)
    y, spline = tie(y), ckt.SplineCKT(ties="b")
    expected = spline.fit(Z, y).predict_interval(Z)
    np.testing.assert_array_equal(spline.fit(Z, np.exp(y)).predict_interval(Z), expected)
    np.testing.assert_allclose(spline.fit(Z, y[:, ::-1]).predict_interval(Z), expected, atol=0.01)
    with dask.config.set({"ckt.block-rows": 130}):
        spline.fit(dd.from_pandas(pd.DataFrame(Z), 7), y)
    np.testing.assert_allclose(spline.predict_interval(Z), expected, atol=1e-6)


def test_rows_beyond_the_sample_are_adjusted_too():
    Z, y, _ = confounded(n=150_000, p=3, tau=0.3)
    fitted = ckt.SplineCKT().fit(Z, y)
    assert fitted.n_rows_ == 150_000
    assert fitted.predict(Z[:500]) == pytest.approx(0.3, abs=0.01)


def dask_ml_regressor():
    from dask_ml.linear_model import LinearRegression

    return LinearRegression(solver="newton", max_iter=3)


def blockwise_regressor():
    from dask_ml.ensemble import BlockwiseVotingRegressor

    return BlockwiseVotingRegressor(LinearRegression())


def test_a_regressor_that_diverges_is_refused():
    Z, y, _ = confounded(n=600, tau=0.3)
    with pytest.raises(ValueError, match=r"far worse than a constant.*StandardScaler"):
        ckt.SplineCKT(margins=SGDRegressor(random_state=0)).fit(2000 + 300 * Z, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [LinearRegression, dask_ml_regressor, blockwise_regressor])
def test_a_users_regressor_removes_the_margins_and_is_not_saved(make, tmp_path):
    Z, y, noise = confounded(n=600, tau=0.3)
    result = ckt.Result(ckt.SplineCKT(margins=make()).fit(Z, y))
    assert result.average()["tau"][0] == pytest.approx(kendalltau(*noise.T).statistic, abs=0.04)
    result.save(tmp_path / "model.ckt")
    loaded = ckt.load(tmp_path / "model.ckt")
    assert f"({type(make()).__name__})" in loaded.summary().lines["Margins"]
    pd.testing.assert_frame_equal(loaded.table(), result.table())


def test_too_much_left_over_is_said_and_widens_the_band():
    Z, _, noise = confounded(p=2)
    y = noise + 2 * np.sin(3 * Z[:, :1]) + Z[:, 1:]
    fitted = ckt.SplineCKT(margins=LinearRegression(), adjust_for=[0, 1]).fit(Z, y)
    assert (
        "the intervals allow for the tau of about" in ckt.Result(fitted).summary().lines["Margins"]
    )
    assert fitted.predict(Z)[0] > 0.2
    assert fitted.predict_interval(Z)[0][0] < 0


@pytest.mark.parametrize(
    "estimator", [ckt.SplineCKT(pairs=ckt.AllPairs(20)), ckt.KernelCKT(bandwidth=20)], ids=str
)
def test_a_stated_bandwidth_has_the_margins_removed_unless_asked(estimator):
    z, noise = np.arange(300.0), coupled(np.zeros(300))
    estimator.fit(z, z[:, None] + 3 * noise)
    assert estimator.predict(z).mean() == pytest.approx(kendalltau(*noise.T).statistic, abs=0.05)
    assert "removed" in margins_line(estimator)
    paper = clone(estimator).set_params(margins=None).fit(z, z[:, None] + 3 * noise)
    assert paper.predict([150]) > 0.3


@pytest.mark.parametrize("margins", ["auto", None])
@pytest.mark.parametrize("copy", [np.asarray, lambda x: -np.exp(x), lambda x: x.astype(str)])
def test_a_covariate_that_copies_a_variable_is_named(copy, margins):
    table = pd.DataFrame(
        np.round(confounded(n=300)[1], 0 if copy(np.ones(1)).dtype.kind == "U" else 9),
        columns=["rain", "wind"],
    )
    table["gust"] = copy(table["wind"].to_numpy())
    with pytest.raises(ValueError, match=r"'gust' is a copy of the variable 'wind'.*Leave"):
        ckt.estimate(
            table,
            ("rain", "wind"),
            "gust",
            margins=margins,
            categorical=["gust"] * (table["gust"].dtype.kind != "f"),
        )


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"margins": "splines"}, "margins='splines'.*'auto', None"),
        ({"margins": None, "adjust_for": 0}, "adjust_for.*margins=None.*Leave out"),
        ({"adjust_for": "age"}, "adjust_for names 'age'.*Use one of"),
        ({"levels": "apart"}, "levels='apart'.*'pooled', 'separate'"),
    ],
)
def test_wrong_parameters_name_the_way_out(parameters, words):
    with pytest.raises(ValueError, match=words):
        ckt.SplineCKT(**parameters).fit(*confounded(n=50)[:2])
