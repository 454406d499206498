"""Tests and intervals on few rows, in perfect order, and with one far value."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, estimate_matrix, regress
from tests.engine.tables import AB
from tests.estimators.samples import coupled, uniform


@pytest.mark.parametrize("measure", ["kendall", "spearman", "somers"])
def test_fourteen_rows_in_perfect_order(measure):
    table = pd.DataFrame({"a": uniform(14)}).assign(b=lambda own: np.sqrt(own["a"]))
    value, lower, upper, pvalue = estimate(table, AB, measure=measure).average().iloc[0]
    assert (value, upper) == pytest.approx((1, 1))
    assert 0.4 < lower < 0.95
    assert pvalue < 1e-3


@pytest.mark.parametrize("measure", ["kendall", "spearman"])
@pytest.mark.parametrize("role", ["given", "adjust_for"])
def test_a_perfect_order_beside_a_covariate(measure, role):
    age = 20 + 50 * uniform(600)
    score = 200 - age + 20 * np.random.default_rng(0).normal(size=600)
    table = pd.DataFrame({"a": score, "b": pd.Series(-score).rank(), "age": age})
    result = estimate(table, AB, measure=measure, **{role: "age"})
    value, _, upper, pvalue = result.average().iloc[0]
    assert value < -0.995
    assert -1 < upper < -0.97
    assert pvalue < 1e-20
    assert (result.table()["upper"] < -0.8).all()


def test_a_perfect_c_index():
    time = 1 + uniform(200)
    table = pd.DataFrame({"a": time, "b": time**2, "died": np.arange(200) % 4 > 0})
    value, lower, _, pvalue = (
        estimate(table, AB, events={"a": "died"}, measure="somers").average().iloc[0]
    )
    assert value == pytest.approx(1)
    assert 0.85 < lower < 1
    assert pvalue < 1e-10


def test_five_couples_that_flip_are_found_among_a_hundred_variables():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 100))
    rho = np.repeat([0.9, -0.9], 30)[:, None]
    y[:, 1:10:2] = rho * y[:, 0:10:2] + np.sqrt(1 - rho**2) * y[:, 1:10:2]
    table = pd.DataFrame(y).add_prefix("v")
    tests = estimate_matrix(table.assign(arm=np.repeat([*"ab"], 30)), list(table), "arm").tests()
    flipped = tests.set_index(["first", "second"]).loc[
        [(f"v{j}", f"v{j + 1}") for j in range(0, 10, 2)]
    ]
    assert (flipped["qvalue"] < 0.05).all()
    assert (tests["qvalue"] < 0.05).sum() <= 6


def test_one_far_value_of_a_covariate_makes_no_slope_significant():
    pvalues = []
    for seed in range(60):
        z = np.append(np.random.default_rng(seed).normal(size=299), 200)
        table = pd.DataFrame(coupled(np.full(300, 0.3), seed), columns=list(AB)).assign(z=z)
        pvalues.append(regress(table, AB, "z").coefficients().loc["z", "pvalue"])
    assert np.mean(np.less(pvalues, 0.05)) < 0.1
    assert np.mean(np.less(pvalues, 0.7)) > 0.3
