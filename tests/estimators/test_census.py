"""Screening, importance and tests see all the rows of a table that is larger than its sample."""

import dask
import numpy as np
import pytest
from scipy import stats

import ckt_dask as ckt
from ckt_dask.model.pseudo_values import PseudoTable, pseudo_values
from ckt_dask.rows.tables import Rows
from tests.estimators.samples import coupled

pytestmark = pytest.mark.filterwarnings("error")
N = 400_000
Z = np.random.default_rng(0).random((N, 3))


@pytest.mark.parametrize("rule", ["a", "b", "drop"])
def test_a_table_gives_the_pseudo_values_of_its_own_rows(rule):
    y = np.round(coupled(np.full(2000, 0.4)))
    rows = Rows(Z[:2000], y, np.arange(2000), stratum=np.arange(2000) // 1000)
    signed, weight = PseudoTable.of(rows, rule)(rows)
    exact = pseudo_values(rows, rule, None)
    np.testing.assert_allclose([signed, weight], [exact.signed[0], exact.weight[0]], atol=0.005)


def test_a_pocket_that_a_sample_would_miss():
    pocket = (Z[:, 0] > 0.95) & (np.abs(Z[:, 2] - 0.5) < 0.025)
    result = ckt.Result(ckt.SplineCKT().fit(Z, coupled(0.5 - 0.3 * pocket)))
    test, pvalues = (
        result.model.constancy_test(),
        result.importance()["pvalue"],
    )
    assert test.pvalue < 1e-6
    assert np.log(stats.chi2.sf(test.statistic, test.df)) == pytest.approx(np.log(test.pvalue))
    assert result.model.predict(Z[pocket]).mean() == pytest.approx(0.2, abs=0.1)
    assert max(pvalues["z1"], pvalues["z3"]) < 1e-6 < 0.001 < pvalues["z2"]


@pytest.mark.parametrize("groups", [None, np.arange(N) // 4])
def test_a_faint_trend_is_found_and_an_idle_covariate_pinned_down(groups):
    y = coupled(0.3 + 0.025 * Z[:, 1])
    result = ckt.Result(ckt.SplineCKT().fit(Z, y, groups=groups))
    assert result.model.constancy_test().pvalue < 1e-4
    (idle,) = result.contrast({"z1": 0.85}, {"z1": 0.15}).itertuples()
    assert idle.lower < 0 < idle.upper < idle.lower + 0.022
    if groups is None:
        with dask.config.set({"ckt.block-rows": 70_001}):
            again = ckt.SplineCKT().fit(Z, y)
        np.testing.assert_allclose(again.predict(Z[:99]), result.model.predict(Z[:99]), atol=1e-7)
