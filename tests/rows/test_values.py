"""Codes and runs of zeros, as an estimator's own fit and `estimate` meet them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import SplineCKT, estimate
from ckt_dask.errors import InputError
from tests.rows.tables import AB, average, independent

pytestmark = pytest.mark.filterwarnings("error")


def test_a_code_in_an_array_is_refused_unless_it_is_meant():
    table = independent(500)
    table.loc[::25, "b"] = -999
    Z, y = table["z"].to_numpy(), table[list(AB)].to_numpy()
    with pytest.raises(InputError, match=r"'X2' holds -999.*NaN.*as_is='X2'"):
        SplineCKT().fit(Z, y)
    assert SplineCKT(as_is="X2").fit(Z, y).n_rows_ == 500


@pytest.mark.parametrize("code", [99.99, -99.9, 1e20])
def test_a_code_is_found_where_no_value_is_a_whole_number(code):
    table = independent(500)
    table.loc[::25, "b"] = code
    with pytest.raises(InputError, match="'X2' holds"):
        SplineCKT().fit(table["z"].to_numpy(), table[list(AB)].to_numpy())


@pytest.mark.parametrize("shuffled", [False, True])
def test_zeros_before_a_listing_are_refused_unless_they_are_meant(shuffled):
    table = independent(600).assign(day=pd.date_range("2020-01-01", periods=600))
    table.loc[:149, "b"] = 0
    table = table.sample(frac=1, random_state=0) if shuffled else table
    roles = {"time": "day"} if shuffled else {}
    with pytest.raises(InputError, match=r"'b' stays at 0 for 150 rows.*missing.*as_is='b'"):
        estimate(table, AB, **roles)
    found = average(estimate(table, AB, as_is="b", **roles))[0]
    assert found == pytest.approx(stats.kendalltau(table["a"], table["b"])[0])


@pytest.mark.parametrize("key", ["a", "b", "arm"])
def test_amounts_of_zero_come_together_in_a_sorted_table(key):
    table = independent(600).assign(arm=np.arange(600) % 3)
    table["b"] = np.exp(table["b"]) * (table["arm"] > 0)
    assert estimate(table.sort_values(key), AB).model.n_rows_ == 600
