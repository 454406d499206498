"""What the margins miss is always looked for, and is in the interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ckt_dask as ckt
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.leftover import doubts
from ckt_dask.margins.model import Margin, Margins
from ckt_dask.rows.tables import Rows
from tests.estimators.samples import coupled

pytestmark = pytest.mark.filterwarnings("error")
THREE = Regressors(("a", "b", "c"), np.zeros(3, int), np.zeros(3), 3, np.zeros((1, 0), int))
# Margins that have removed nothing.
BLANK = Margins(
    THREE, MarginBasis(()), (Margin(np.zeros(1), np.zeros(1), np.zeros(1)),) * 2, 0, 0.0
)


def doubt_of(Z, y, partners=None, **roles):
    rows = Rows(Z, y, np.arange(len(Z)), **roles)
    return doubts(rows, y, 0 * y, [BLANK], np.array([[0, 1]]), partners, len(Z))[0][0]


def waved(sizes, tau, n=20_000):
    Z, noise = np.random.default_rng(1).normal(size=(n, 3)), coupled(np.full(n, tau), 2)
    y = noise + np.sin(Z[:, [0]] - 2 * Z[:, [1]]) * sizes
    return Z, y, stats.kendalltau(*y.T).statistic - stats.kendalltau(*noise.T).statistic


@pytest.mark.parametrize(("sizes", "tau"), [((0.3, 0.3), 0), ((0.3, -0.3), 0.2), ((0.3, 0), 0.8)])
def test_the_doubt_is_about_the_bias(sizes, tau):
    Z, y, bias = waved(sizes, tau)
    assert abs(bias) > 0.02
    assert 0.7 < doubt_of(Z, y) / abs(bias) < 2.5


def test_exact_margins_leave_a_small_part_of_a_standard_error():
    Z, y, _ = waved((0, 0), 0.2)
    assert doubt_of(Z, y) < 0.5 * 0.67 / np.sqrt(len(Z))


def test_what_partners_share_cancels():
    Z, y, _ = waved((0.3, 0.3), 0)
    assert doubt_of(Z, y, partners=Z[:2000]) < 1e-6


def test_a_shock_that_a_group_shares_is_no_margin():
    rng = np.random.default_rng(0)
    group = rng.permutation(np.arange(4000) // 4).astype(np.uint64)
    Z, y = rng.normal(size=(1000, 3))[group], rng.normal(size=(1000, 1))[group]
    y = y + rng.normal(size=(4000, 2))
    assert doubt_of(Z, y) > 0.1
    assert doubt_of(Z, y, group=group) < 0.02


@pytest.mark.parametrize("n_variables", [2, 3])
@pytest.mark.parametrize("frequency", [8, 20])
def test_a_wave_that_independent_variables_share_leaves_0_in_the_interval(frequency, n_variables):
    rng = np.random.default_rng(frequency)
    Z = rng.random((4000, 3))
    y = rng.normal(size=(4000, n_variables)) + 1.4 * np.sin(frequency * Z.sum(axis=1))[:, None]
    table = pd.DataFrame(np.c_[y, Z], columns=[*"uvw"[:n_variables], *"abc"])
    result = ckt.estimate_matrix(table, list("uvw"[:n_variables]), list("abc"))["u", "v"]
    for answer in (result.average(), result.table(at=table[:50])):
        assert ((answer["lower"] < 0) & (answer["upper"] > 0)).all()


@pytest.mark.parametrize("n_variables", [2, 3])
@pytest.mark.parametrize(("n_covariates", "frequency"), [(1, 900), (2, 45)])
def test_so_does_one_that_is_quicker_than_neighbours_are_near(n_covariates, frequency, n_variables):
    rng = np.random.default_rng(0)
    Z = rng.random((3000, n_covariates))
    y = rng.normal(size=(3000, n_variables)) + 1.4 * np.sin(frequency * Z.sum(axis=1))[:, None]
    table = pd.DataFrame(np.c_[y, Z], columns=[*"uvw"[:n_variables], *"ab"[:n_covariates]])
    matrix = ckt.estimate_matrix(table, list(table)[:n_variables], list(table)[n_variables:])
    mean = matrix["u", "v"].average().iloc[0]
    assert mean["lower"] < 0 < mean["upper"]
