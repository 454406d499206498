"""Replicate weights, against a plain loop of refits."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from ckt_dask import SplineCKT, estimate
from ckt_dask.errors import InputError
from tests.surveys.plain import WeightedTau, jackknife_weights, replicate_error
from tests.surveys.tables import DESIGN, WEIGHTED, XY, error_of, half_width, survey

TABLE = survey()
COLUMNS = [f"r{number}" for number in range(32)]


def half_samples(table, k=0.0):
    """Fay's replicates, in which half of the units keep the share k of their weight."""
    signs = linalg.hadamard(32)[1 + table["stratum"]] * (2 * table[["unit"]].to_numpy() - 1)
    weights = (1 + (1 - k) * signs) * table[["weight"]].to_numpy()
    return table.join(pd.DataFrame(weights, columns=COLUMNS))


def fit(table, scale=1 / 32, **more):
    return estimate(table, XY, replicates=(COLUMNS, scale), **WEIGHTED | more)


@pytest.mark.parametrize("k", [0.0, 0.5, -0.2], ids=["zeros", "Fay", "negative"])
def test_half_samples_have_the_error_of_refits(k):
    table, scale = half_samples(TABLE, k), 1 / (32 * (1 - k) ** 2)
    result = fit(table, scale)
    wanted = replicate_error(WeightedTau(table), table["weight"], table[COLUMNS], scale)
    assert error_of(result.average(), 30) == pytest.approx(wanted, rel=0.06)
    assert result.to_dict()["survey"]["degrees_of_freedom"] == 30
    assert result.summary().lines["Survey"].startswith("32 replicate weights, r0 to r31")


def test_a_bootstrap_of_the_rows_has_the_error_of_refits():
    table = survey(10)
    draws = np.random.default_rng(0).poisson(1, (len(table), 600))
    replicates = pd.DataFrame(draws * table[["weight"]].to_numpy())
    answer = estimate(table, XY, replicates=(replicates, 1 / 600), **WEIGHTED).average()
    wanted = replicate_error(WeightedTau(table), table["weight"], replicates, 1 / 600)
    assert error_of(answer, 400) == pytest.approx(wanted, rel=0.06)


def test_a_jackknife_with_a_scale_for_each_column_gives_what_its_strata_give():
    table = survey(12, 4).query("unit <= 1 + stratum % 3")
    replicates, scales = jackknife_weights(table)
    result = estimate(table.join(replicates), XY, "sex", replicates=scales, **WEIGHTED)
    wanted = estimate(table, XY, "sex", **DESIGN)
    pd.testing.assert_frame_equal(result.average("sex"), wanted.average("sex"), atol=2e-3)


def test_half_samples_tell_that_a_subgroup_lies_in_few_strata():
    table = half_samples(TABLE.assign(coast=TABLE["stratum"] < 4))
    wanted = estimate(table, XY, "coast", **DESIGN).average("coast")
    found = fit(table, given="coast").average("coast")
    assert half_width(found, 1) == pytest.approx(half_width(wanted, 1), rel=0.02)


def test_an_estimator_takes_the_weights_themselves():
    table = half_samples(TABLE)
    replicates = table[COLUMNS].to_numpy(), 1 / 32
    model = SplineCKT().fit(table["age"], table[list(XY)], table["weight"], replicates=replicates)
    wanted = fit(table, given="age").model.predict_interval([0.5])
    np.testing.assert_allclose(model.predict_interval([0.5]), wanted)


def test_a_gap_is_refused_unless_its_row_has_no_weight():
    table = half_samples(TABLE)
    table.loc[5, "r7"] = np.nan
    with pytest.raises(InputError, match="'r7' is missing in rows that have a weight"):
        fit(table)
    table.loc[5, "weight"] = 0
    pd.testing.assert_frame_equal(fit(table).average(), fit(table.drop(5)).average())


@pytest.mark.parametrize("stated", [COLUMNS, COLUMNS[:2], "r0", (COLUMNS, None)])
def test_columns_without_a_scale_are_refused(stated):
    with pytest.raises(InputError, match=r"need their scale.*BRR.*Fay.*jackknife.*bootstrap"):
        estimate(half_samples(TABLE), XY, replicates=stated, **WEIGHTED)


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        (0, "above 0"),
        (-1, "above 0"),
        ("BRR", "above 0"),
        ([1, 2], "32 columns and 2 scales"),
        (1, "32 times their variance"),
    ],
)
def test_a_wrong_scale_is_refused(scale, message):
    with pytest.raises(InputError, match=message):
        fit(half_samples(TABLE), scale)


def test_an_odd_scale_can_be_insisted_on():
    table = half_samples(TABLE)
    wide = fit(table, 4 / 32, as_is="r0").average()
    assert half_width(wide) == pytest.approx(2 * half_width(fit(table).average()), rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[COLUMNS].div(table["weight"], axis=0), "If they are factors"),
        (lambda table: table[COLUMNS].mul(0).add(table["weight"], axis=0), "no variance"),
        (lambda table: table[COLUMNS].replace(0, np.inf), "infinity"),
    ],
)
def test_columns_that_are_no_replicates_are_refused(change, message):
    table = half_samples(TABLE)
    with pytest.raises(InputError, match=message):
        fit(table.assign(**change(table)))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"strata": "stratum"}, "cannot go with strata"),
        ({"groups": "unit"}, "cannot go with groups"),
        ({"time": "age"}, "cannot go with time"),
        ({"counts": "stratum"}, "cannot go with counts"),
        ({"sample_weight": None}, "survey's own weights"),
    ],
)
def test_arguments_that_cannot_go_with_replicates_are_refused(more, message):
    with pytest.raises(InputError, match=message):
        fit(half_samples(TABLE), **more)
