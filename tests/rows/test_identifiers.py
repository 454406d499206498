"""Whole numbers to adjust for: a school's is a label, and an age is not."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, estimate_matrix, regress
from tests.rows.tables import AB, average, covers, independent, width

pytestmark = pytest.mark.filterwarnings("error")


def schools(n_schools, n_rows=2400):
    """Tau is 0 within a school, and the school moves both variables alike."""
    rng = np.random.default_rng(1)
    school = rng.integers(n_schools, size=n_rows)
    table = independent(n_rows, 0.0).assign(school=1000 + school)
    table[list(AB)] += 1.5 * rng.normal(size=(n_schools, 1))[school]
    return table


@pytest.mark.parametrize(("n_schools", "n_rows"), [(30, 2400), (300, 2400), (1500, 4500)])
def test_a_number_that_names_a_school_gives_what_its_label_gives(n_schools, n_rows):
    table = schools(n_schools, n_rows)
    result = estimate(table, AB, adjust_for="school")
    told = estimate(table, AB, adjust_for="school", categorical="school")
    np.testing.assert_allclose(average(result), average(told), atol=0.01)
    assert abs(average(result)[0]) < 0.05
    assert "each value of school has an effect of its own" in result.summary().lines["Covariates"]


def test_a_curve_a_regression_and_a_matrix_take_it_as_a_label():
    table = schools(100).assign(c=np.random.default_rng(2).normal(size=2400))
    assert abs(average(estimate(table, AB, "z", adjust_for="school"))[0]) < 0.05
    found = regress(table, AB, "z", adjust_for="school").coefficients()
    assert abs(found.loc["Intercept", "estimate"]) < 0.05
    assert abs(average(estimate_matrix(table, [*AB, "c"], adjust_for="school")[AB])[0]) < 0.05


def test_what_a_date_does_to_all_its_rows_is_removed():
    table = schools(200)
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["school"], unit="D")
    result = estimate(table, AB, adjust_for="day")
    assert covers(result, 0)
    assert width(result) < 0.1


def test_a_whole_age_stays_smooth():
    n_taken = 0
    for seed in range(15):
        table = independent(500, 0.2, seed)
        table["age"] = np.random.default_rng([seed, 1]).integers(18, 80, 500)
        table[list(AB)] += np.sin(table[["age"]].to_numpy() / 12)
        n_taken += bool(estimate(table, AB, adjust_for="age").to_dict()["identifiers"])
    assert n_taken <= 2


def test_the_age_of_a_subject_is_no_label_when_subjects_are_the_groups():
    table = schools(200).rename(columns={"school": "subject"})
    table["age"] = 20 + table["subject"] * 7 % 50
    assert not estimate(table, AB, adjust_for="age", groups="subject").to_dict()["identifiers"]


def test_a_measurement_of_the_school_is_no_label():
    table = schools(60).assign(funds=lambda own: np.sqrt(own["school"]))
    assert not estimate(table, AB, adjust_for="funds").to_dict()["identifiers"]
