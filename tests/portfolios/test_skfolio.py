"""The covariance estimator, in skfolio's optimisers and its validation."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask.errors import InputError
from tests.portfolios.samples import garch_returns, loadings, portfolio

pytest.importorskip("skfolio")
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import BaseCovariance, EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

from ckt_dask.skfolio import ConditionalCovariance

ROWS, NAMES = portfolio(350, 3)
RETURNS = ROWS[NAMES] * [0.01, 0.01, 0.03]
FOLDS = WalkForward(train_size=150, test_size=100)


def least_variance(covariance, **prior):
    return MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=covariance, **prior))


def test_skfolio_still_has_the_private_method_that_its_estimators_end_with():
    assert hasattr(BaseCovariance, "_set_covariance"), "ckt_dask/skfolio.py needs another way"


@pytest.mark.parametrize("half_life", [None, 30])
def test_the_covariance_is_the_true_one(half_life):
    covariance = ConditionalCovariance(ROWS[["z"]], "auto", half_life).fit(RETURNS).covariance_
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(spread, [0.01, 0.01, 0.03], rtol=0.25)
    truth = loadings(ROWS["z"][-1:], 3)[0, :2].prod()
    assert covariance[0, 1] / spread[0] / spread[1] == pytest.approx(truth, abs=0.2)


def test_it_walks_forward():
    walked = cross_val_predict(least_variance(ConditionalCovariance()), RETURNS, cv=FOLDS)
    assert [own.weights[2] < 0.1 for own in walked] == [True, True]


def test_its_volatilities_are_those_of_the_next_day():
    returns, volatility = garch_returns(1200)
    day = 800 + volatility[800:, 0].argmax()
    found = np.sqrt(np.diag(ConditionalCovariance().fit(returns[:day]).covariance_))
    np.testing.assert_allclose(found, volatility[day], rtol=0.15)


def test_an_old_misprint_is_forgotten():
    returns = RETURNS.copy()
    returns.iloc[50, 0] = 10
    assert ConditionalCovariance().fit(returns).covariance_[0, 0] < 0.012**2


def test_an_asset_with_two_returns_is_warming_up():
    returns = RETURNS.assign(new=pd.Series([1e-4, -1e-4], [348, 349]))
    covariance = ConditionalCovariance().fit(returns).covariance_
    np.testing.assert_array_equal(
        covariance[:3, :3], ConditionalCovariance().fit(RETURNS).covariance_
    )
    assert np.isnan([covariance[3], covariance[:, 3]]).all()
    model = least_variance(ConditionalCovariance(), mu_estimator=EWMu(min_observations=1))
    assert model.fit(returns).weights_[3] == 0


def test_covariates_must_be_known_to_belong_to_the_returns():
    with pytest.raises(InputError, match="covariates has no row"):
        ConditionalCovariance(ROWS[["z"]][5:]).fit(RETURNS)
    model = least_variance(ConditionalCovariance(ROWS[["z"]]))
    with pytest.raises(InputError, match=r"are an array.*as a frame"):
        cross_val_predict(model, RETURNS.to_numpy(), cv=FOLDS)
    as_array = ConditionalCovariance(ROWS[["z"]]).fit(RETURNS.to_numpy()).covariance_
    np.testing.assert_allclose(
        as_array, ConditionalCovariance(ROWS[["z"]]).fit(RETURNS).covariance_
    )
