"""Strata and their units, against a plain stratified jackknife."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, regress
from tests.surveys.plain import WeightedTau, jackknife_error
from tests.surveys.tables import DESIGN, WEIGHTED, XY, error_of, half_width, survey


@pytest.mark.parametrize(("n_strata", "n_units"), [(30, 2), (10, 5), (6, 2)])
def test_the_plain_tau_has_the_jackknifes_error(n_strata, n_units):
    table = survey(n_strata, n_units, 600 // n_strata)
    answer = estimate(table, XY, **DESIGN).average()
    tau = WeightedTau(table)
    assert answer["tau"][0] == pytest.approx(tau(table["weight"]), abs=1e-6)
    error = error_of(answer, n_strata * (n_units - 1))
    assert error == pytest.approx(jackknife_error(tau, table), rel=0.08)


def test_subgroups_their_difference_and_its_coefficient_have_the_jackknifes_errors():
    table = survey()
    result = estimate(table, XY, "sex", **DESIGN)
    women, men = (WeightedTau(table, table["sex"] == sex) for sex in "FM")
    for row, tau in enumerate((women, men)):
        assert result.average("sex")["tau"][row] == pytest.approx(tau(table["weight"]), abs=1e-3)
        error = error_of(result.average("sex"), 30, row)
        assert error == pytest.approx(jackknife_error(tau, table), rel=0.08)

    wanted = jackknife_error(lambda weights: women(weights) - men(weights), table)
    assert error_of(result.differences("sex"), 30) == pytest.approx(wanted, rel=0.08)
    coefficients = regress(table, XY, "sex", **DESIGN).coefficients()
    assert coefficients["se"].iloc[1] == pytest.approx(wanted, rel=0.08)


def test_a_subgroup_of_some_strata_has_their_degrees_of_freedom():
    table = survey(10, n_rows=60)
    answer = estimate(table, XY, "region", **DESIGN).average("region")
    wanted = jackknife_error(WeightedTau(table, table["region"] == "north"), table)
    assert error_of(answer, 5) == pytest.approx(wanted, rel=0.1)


def test_rows_are_the_units_of_strata_without_groups():
    table = survey(4, 100, 1, apart=2.0)
    table["y"] *= np.where(table["stratum"] == 0, -1, 1)
    answer = estimate(table, XY, strata="stratum", **WEIGHTED).average()
    assert error_of(answer, 396) == pytest.approx(jackknife_error(WeightedTau(table), table), 0.04)
    unstratified = estimate(table.sample(frac=1, random_state=0), XY, **WEIGHTED).average()
    assert half_width(answer) < 0.85 * half_width(unstratified)


def test_many_strata_agree_with_the_jackknife():
    table = survey(560, n_rows=1)
    answer = estimate(table, XY, **DESIGN).average()
    assert error_of(answer, 560) == pytest.approx(jackknife_error(WeightedTau(table), table), 0.05)


@pytest.mark.parametrize("column", ["x", "weight"])
def test_a_unit_that_a_subpopulation_empties_stays_in_its_stratum(column):
    table = survey(40)
    outside = (table["unit"] == 1) & (table["stratum"] % 4 == 0)
    table.loc[outside, column] = np.nan if column == "x" else 0
    result = estimate(table, XY, **DESIGN)
    facts = result.to_dict()["survey"]
    assert (facts["n_units"], facts["n_lone_units"]) == (80, 0)
    wanted = jackknife_error(WeightedTau(table), table)
    assert error_of(result.average(), 40) == pytest.approx(wanted, rel=0.1)


def test_lone_units_are_set_against_the_estimate():
    table = survey(40, n_units=1)
    result = estimate(table, XY, **DESIGN)
    assert "40 strata have a lone unit" in result.summary().lines["Survey"]
    assert result.to_dict()["survey"]["degrees_of_freedom"] == 39
    as_one_stratum = table.assign(unit=table["stratum"], stratum=0)
    wanted = jackknife_error(WeightedTau(table), as_one_stratum)
    assert error_of(result.average(), 39) == pytest.approx(wanted, rel=0.08)


def test_a_subgroup_within_one_unit_gets_a_wide_interval():
    table = survey()
    table["place"] = np.where((table["stratum"] == 0) & (table["unit"] == 0), "here", "there")
    assert half_width(estimate(table, XY, "place", **DESIGN).average("place")) > 0.5
    assert half_width(regress(table, XY, "place", **DESIGN).coefficients(), 1) > 0.5


def test_units_may_have_the_same_labels_in_each_stratum_or_their_own():
    table = survey()
    own_labels = table.assign(unit=[f"{row.stratum}-{row.unit}" for row in table.itertuples()])
    same, own = (estimate(rows, XY, "age", **DESIGN).table() for rows in (table, own_labels))
    pd.testing.assert_frame_equal(same, own, atol=2e-3)


def test_strata_may_be_several_columns():
    table = survey()
    parts = table.assign(wave=table["stratum"] // 15, stratum=table["stratum"] % 15)
    result = estimate(parts, XY, **DESIGN | {"strata": ["wave", "stratum"]})
    pd.testing.assert_frame_equal(result.average(), estimate(table, XY, **DESIGN).average())
    assert "in 30 strata, by wave and stratum" in result.summary().lines["Survey"]


def test_rows_without_a_stratum_are_dropped_and_counted():
    table = survey().astype({"stratum": float})
    table.loc[::100, "stratum"] = np.nan
    result = estimate(table, XY, **DESIGN)
    assert result.to_dict()["missing"] == {"stratum": 12}
    pd.testing.assert_frame_equal(
        result.average(), estimate(table.dropna(), XY, **DESIGN).average()
    )


def test_pairs_within_a_unit_count_as_they_do_under_weights_alone():
    table = survey(6, n_rows=100, apart=2.0)
    shuffled = table.sample(frac=1, random_state=0)
    wanted = estimate(shuffled, XY, "age", **WEIGHTED).average()["tau"][0]
    assert estimate(table, XY, "age", **DESIGN).average()["tau"][0] == pytest.approx(wanted, 1e-2)


def test_the_order_of_a_surveys_file_is_no_time():
    table = survey(apart=1.5)
    assert estimate(table, XY, **WEIGHTED).to_dict()["time_taken"]
    assert estimate(table, XY, **DESIGN).to_dict()["time_taken"] is None
