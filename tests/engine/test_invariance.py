"""What must not move an answer: order, seeds, chunks, units, other variables and one row more."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ckt_dask import estimate, estimate_matrix, regress
from ckt_dask.engine.sizes import SMALL_TABLE
from tests.engine.tables import AB, ENDS, table_of, width, with_noise
from tests.estimators.samples import coupled

designs = st.tuples(st.integers(60, 500), st.sampled_from([1, 2, 4]), st.sampled_from([0, 3]))
seeds = st.integers(0, 1000)
few = settings(max_examples=8, derandomize=True, deadline=None)


def taus(rows, names, at, **options):
    return estimate(rows, AB, names, **options).table(at[names])["tau"]


@few
@given(designs, seeds)
def test_the_order_of_the_rows_and_the_seed(design, seed):
    table, names = table_of(*design, seed)
    # Rows with equal covariates have no order of their own.
    table["z0"] = table["z0"].round(1)
    shuffled = table.sample(frac=1, random_state=seed)
    found = taus(shuffled, names, table, random_state=seed + 1)
    np.testing.assert_allclose(found, taus(table, names, table), atol=1e-9)


@few
@given(designs, seeds, st.integers(2, 7))
def test_chunks(design, seed, n_chunks):
    table, names = table_of(*design, seed)
    with dask.config.set({"ckt.block-rows": 50}):
        found = taus(dd.from_pandas(table, npartitions=n_chunks), names, table)
    np.testing.assert_allclose(found, taus(table, names, table), atol=1e-9)


@few
@given(designs, seeds)
def test_a_monotone_change_of_the_variables_units(design, seed):
    table, names = table_of(*design, seed)
    changed = table.assign(a=np.exp(table["a"]), b=1000 + table["b"] ** 3)
    np.testing.assert_allclose(taus(changed, names, table), taus(table, names, table), atol=0.01)


@few
@given(designs, seeds)
def test_the_units_of_a_covariate(design, seed):
    table, names = table_of(*design, seed)
    changed = table.assign(z0=32 + 1.8 * table["z0"])
    np.testing.assert_allclose(taus(changed, names, changed), taus(table, names, table), atol=0.02)


@few
@given(designs, seeds, st.integers(2, 4))
def test_the_other_variables_of_a_matrix(design, seed, n_others):
    table, names = table_of(*design, seed)
    found = []
    for n_columns in (1, n_others):
        rows, variables = with_noise(table, n_columns, seed + n_columns)
        found.append(estimate_matrix(rows, variables, names)[AB].table(table[names])["tau"])
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("n_numbers", [1, 2, 5])
@pytest.mark.parametrize("measure", ["kendall", "spearman"])
def test_a_couple_in_a_matrix_is_its_own_fit(n_numbers, measure):
    table, names = table_of(3000, n_numbers)
    rows, variables = with_noise(table, 1)
    own = estimate(table, AB, names, measure=measure).table(table[names]).iloc[:, len(names)]
    matrix = estimate_matrix(rows, variables, names, measure=measure)
    found = matrix[AB].table(table[names]).iloc[:, len(names)]
    assert np.sqrt(np.mean((found - own) ** 2)) < 0.02


@pytest.mark.parametrize("n_others", [10, 20])
def test_a_wave_over_dates_stays_among_many_variables(n_others):
    truth = 0.3 + 0.3 * np.sin(np.arange(2500) / 45)
    table = pd.DataFrame(coupled(truth), columns=list(AB))
    table["date"] = pd.date_range("2010-01-01", periods=2500)
    rows, variables = with_noise(table, n_others)
    own = estimate(table, AB, "date").table(table["date"])
    found = estimate_matrix(rows, variables, "date")[AB].table(table["date"])
    assert np.sqrt(np.mean((found["tau"] - own["tau"]) ** 2)) < 0.02
    assert np.mean(found["lower"].le(truth) & found["upper"].ge(truth)) > 0.88


@pytest.mark.parametrize("n_numbers", [1, 3])
def test_one_row_more_than_a_small_table(n_numbers):
    table, names = table_of(SMALL_TABLE + 1, n_numbers, n_labels=0)
    one, other = (
        estimate(rows, AB, names).table(table[names][:200])[ENDS] for rows in (table[:-1], table)
    )
    assert np.mean(np.abs(one["tau"] - other["tau"]) / width(one) * 3.92) < 0.3
    assert np.mean(width(one) / width(other)) == pytest.approx(1, abs=0.06)

    formula = " + ".join(names)
    one, other = (regress(rows, AB, formula).coefficients() for rows in (table[:-1], table))
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.02)
    assert (np.abs(one["estimate"] - other["estimate"]) < 0.3 * one["se"]).all()
