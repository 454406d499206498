"""Tests that have no meaning are refused, with the cause."""

import numpy as np
import pytest

from ckt_dask import InputError
from tests.independence.tables import confounded, run

TABLE = confounded(0)
Z, W = TABLE["z"], TABLE["w"]


def test_a_constant_variable():
    with pytest.raises(InputError, match=r"'y' is constant \(3\)"):
        run(TABLE.assign(y=3))


@pytest.mark.parametrize(
    "x",
    [
        Z,
        np.exp(-Z),
        Z > 0,
        Z**2,
        np.sin(3 * Z),
        Z + W,
        Z * W,
        np.sin(Z) + W**2,
        np.exp(Z - W),
        Z + W > 0,
        (Z - W).round(),
    ],
)
def test_covariates_that_settle_a_variable(x):
    with pytest.raises(InputError, match=r"settle.*'x'|'x', or settles"):
        run(TABLE.assign(x=x))


def test_labels_that_settle_a_variable_together():
    first, second = (Z > 0).astype(str), (W > 0).astype(str)
    with pytest.raises(InputError, match="settle the variable 'x'"):
        run({"x": first == second, "y": TABLE["y"], "first": first, "second": second})


@pytest.mark.parametrize("formula", [Z + W, Z**2, Z * W])
def test_a_little_noise_is_enough_to_test(formula):
    noise = np.random.default_rng(1).normal(size=600)
    assert run(TABLE.assign(x=formula + 0.1 * noise, y=noise + Z)).pvalue < 1e-6


def test_too_few_rows_for_the_numbers():
    assert 0 < run(TABLE[:20]).pvalue <= 1
    with pytest.raises(InputError, match=r"19 rows are too few .* it takes 20"):
        run(TABLE[:19])


def test_too_few_rows_for_the_labels():
    with pytest.raises(InputError, match="599 more for their labels"):
        run(TABLE.assign(name=TABLE.index.astype(str)))


def test_too_many_labels():
    table = confounded(0, 3000)
    with pytest.raises(InputError, match="'name' has over 1000 labels"):
        run(table.assign(name=(table.index // 2).astype(str)))


def test_series_that_wander():
    x, y = np.random.default_rng(0).normal(size=(2, 2000)).cumsum(axis=1)
    with pytest.raises(InputError, match=r"wander like prices.*in given"):
        run({"x": x, "y": y})


def test_a_code_for_a_missing_value_unless_it_is_data():
    coded = TABLE.assign(x=TABLE["x"].where(W < 1.5, -999))
    with pytest.raises(InputError, match="-999"):
        run(coded)
    assert run(coded, as_is="x").to_dict()["n_rows"] == 600
