"""The estimators inside scikit-learn's and Dask's own tools."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import ckt_dask as ckt
from ckt_dask.datasets import simulate
from tests.estimators.samples import GRID, MODELS, every_method, model

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": "a repeated row would pair with itself",
    "check_fit1d": "one covariate may be passed as (n,)",
    "check_n_features_in_after_fitting": "it wants the message to call the covariates X",
}


class Widened:
    """scikit-learn's checks pass one column as y, and a few rows of many unrelated features."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self.widen(y), sample_weight)

    def score(self, X, y):
        return super().score(X, self.widen(y))

    @staticmethod
    def widen(y):
        if y is None:
            return None
        first = np.asarray(y, float).reshape(len(np.asarray(y)), -1)[:, 0]
        return np.column_stack(
            [first + np.sin(np.arange(len(first))), np.cos(np.arange(len(first)))]
        )


def widened(method):
    kind = type(MODELS[method])
    subclass = globals().setdefault(kind.__name__, type(kind.__name__, (Widened, kind), {}))
    return subclass(**model(method).get_params(deep=False))


# The other methods fit and predict through the same code as one of these.
@pytest.mark.parametrize("method", ["spline", "logit", "tree", "knn", "classifier", "kernel"])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(method):
    failures = {}
    for estimator, check in estimator_checks_generator(widened(method)):
        if check.func.__name__ not in EXPECTED_FAILURES:
            try:
                check(estimator)
            except Exception as error:
                if type(error).__name__ != "SkipTest":
                    failures[check.func.__name__] = repr(error)[:300]
    assert not failures


@pytest.mark.parametrize("max_cells", ["auto", None])
@every_method
def test_pickling_and_lazy_prediction(method, max_cells):
    fitted = model(method, max_cells=max_cells).fit(*simulate(n=300))
    lazy = pickle.loads(pickle.dumps(fitted)).predict(da.from_array(GRID, 30))
    assert lazy.chunks == ((30, 30, 30, 10),)
    np.testing.assert_allclose(lazy.compute(), fitted.predict(GRID))


def test_prediction_on_a_dask_frame_computes_nothing_until_asked():
    Z, y = simulate(n=300)
    fitted, frame = (
        ckt.SplineCKT().fit(pd.Series(Z, name="z"), y),
        pd.DataFrame({"x": 0, "z": GRID}),
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = fitted.predict_interval(dd.from_pandas(frame, 3))
    np.testing.assert_allclose(dask.compute(*lazy), fitted.predict_interval(GRID))


@every_method
def test_few_rows_of_many_covariates_and_a_wrong_width(method):
    Z, y = np.split(np.random.default_rng(0).normal(size=(15, 6)), [4], axis=1)
    fitted = model(method).fit(Z, y)
    assert np.abs(fitted.predict(Z)).max() <= 1
    with pytest.raises(ValueError, match="Z has 1 features, but the model is expecting 4"):
        fitted.predict(Z[:, :1])


def test_a_pipeline():
    Z, y = simulate(n=500)
    piped = make_pipeline(StandardScaler(), ckt.SplineCKT()).fit(Z[:, None], y)
    expected = ckt.SplineCKT().fit(Z, y).predict(GRID)
    np.testing.assert_allclose(piped.predict(GRID[:, None]), expected, atol=1e-6)


@pytest.mark.parametrize("library", ["sklearn", "dask_ml"])
def test_a_grid_search_prefers_the_basis_that_can_bend(library):
    search = GridSearchCV
    if library == "dask_ml":
        from dask_ml.model_selection import GridSearchCV as search
    Z, y = simulate(n=1500)
    found = search(ckt.LogitCKT(), {"basis": ["psi1", "psi2"]}, cv=3).fit(Z[:, None], y)
    assert found.best_params_ == {"basis": "psi2"}


def test_the_score_is_the_brier_score_of_tau_a():
    Z, y = simulate(n=1500)
    y = np.round(y)
    fitted = ckt.SplineCKT(ties="a").fit(Z, y)
    pairs = ckt.make_pairs(Z, y)
    sign, p = pairs.sign.compute(), (1 + fitted.predict(pairs.midpoint.compute())) / 2
    brier = np.mean((1 + sign) / 2 * (1 - p) ** 2 + (1 - sign) / 2 * p**2)
    assert fitted.score(Z, y) == pytest.approx(-brier, abs=2e-4)
    assert ckt.SplineCKT(ties="b").fit(Z, y).score(Z, y) == pytest.approx(-brier, abs=1e-3)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ckt.SplineCKT(ties="c"), "ties='c'.*'a', 'b', 'drop'"),
        (ckt.SplineCKT(pairs="some"), "pairs='some'.*'nearby'"),
        (ckt.SplineCKT(smoothing=-1), "smoothing=-1.*0 or more"),
        (ckt.LogitCKT(basis="psi7"), "basis='psi7'.*'psi6'"),
        (ckt.ForestCKT(subsample=2), "subsample=2.*at most 1"),
        (ckt.XGBoostCKT(params={"booster": "dart"}), "without objective, booster"),
        (ckt.ClassifierCKT(KNeighborsClassifier()), "sample_weight"),
        (ckt.KernelCKT(bandwidth=0), "bandwidth=0.*positive"),
    ],
)
def test_wrong_parameters_name_the_way_out(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*simulate(n=100))
    with pytest.raises(NotFittedError):
        estimator.predict(GRID)
