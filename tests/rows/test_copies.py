"""Rows that a join has copied, and counts that were given as weights."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, estimate_matrix, regress
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner
from ckt_dask.rows.checks.vetting import vetted
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs
from tests.counts.tables import cells, expanded
from tests.rows.tables import AB, average, independent, width

pytestmark = pytest.mark.filterwarnings("error")
CELLS = cells({"a": 1500, "b": 900}, [0.3, 1.0])


def normal(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 3)), columns=["g", "x", "y"])


def checked(table, **roles):
    inputs = Inputs(table[["g"]], table[["x", "y"]], **{k: table[v] for k, v in roles.items()})
    with Runner() as runner:
        return vetted(prepare_rows(runner, inputs, None, 0), ())


def copies(table, **roles):
    return checked(table, **roles).reading.handling.copies


@pytest.mark.parametrize("differs", [False, True])
@pytest.mark.parametrize("n_rows", [150, 600])
def test_copies_give_the_interval_of_the_distinct_rows(differs, n_rows):
    table = independent(n_rows)
    joined = expanded(table.assign(n=5, id=table.index), shuffled=True)
    if differs:
        joined["z"] = np.random.default_rng(1).normal(size=len(joined))
    once, result = estimate(table, AB, "z"), estimate(joined, AB, "z")
    assert average(result)[0] == pytest.approx(average(once)[0], abs=0.02)
    # A row and its copies have fewer different partners than the row alone.
    assert 0.75 < width(result) / width(once) < 1.4
    assert width(result) == pytest.approx(width(estimate(joined, AB, "z", groups="id")), rel=0.1)
    assert result.summary().lines["Groups"].startswith(f"{n_rows}, as rows are copies")


def test_a_table_that_is_appended_to_itself_has_no_order():
    results = [estimate(pd.concat([independent(300, seed=seed)] * 5), AB) for seed in range(20)]
    assert sum(bool(result.to_dict()["time_taken"]) for result in results) <= 2


def test_a_regression_and_a_matrix_count_copies_once():
    table = independent(300).assign(c=normal(300)["x"])
    joined = expanded(table.assign(n=4), shuffled=True)
    once, found = (regress(own, AB, "z").coefficients()["se"] for own in (table, joined))
    np.testing.assert_allclose(found, once, rtol=0.25)
    assert estimate_matrix(joined, [*AB, "c"], "z").summary().lines["Groups"].startswith("300,")


def test_coarse_variables_are_copies_only_with_their_covariates():
    table = normal(400).round({"x": 0, "y": 0})
    assert copies(expanded(table.assign(n=3))) == ("x", "y", "g")


def test_rows_of_two_zeros_are_no_copies_of_each_other():
    table = normal(500)
    table[["x", "y"]] = table[["x", "y"]].clip(0)
    assert checked(expanded(table.assign(n=3), shuffled=True)).n_groups == 500


@pytest.mark.parametrize("shuffled", [False, True])
def test_copies_are_found_beyond_the_sample(shuffled):
    rows = checked(expanded(normal(150_000).round(4).assign(n=2), shuffled))
    assert rows.n_groups == pytest.approx(150_000, rel=0.02)


@pytest.mark.parametrize(("n_rows", "n_copied"), [(2000, 100), (200, 4)])
def test_a_few_rows_with_many_copies_are_found(n_rows, n_copied):
    table = normal(n_rows).assign(n=np.where(np.arange(n_rows) < n_copied, 30, 1))
    assert checked(expanded(table)).n_groups == n_rows


def test_copies_that_are_accounted_for_are_left_alone():
    table = normal(300).assign(n=4, u=np.arange(300))
    assert not copies(table, counts="n")
    assert not copies(expanded(table), groups="u")
    assert not copies(expanded(table), time="u")


def test_copies_in_different_groups_are_refused():
    table = expanded(normal(300).assign(n=4)).assign(u=np.arange(1200) % 40)
    with pytest.raises(InputError, match=r"copies lie in different groups.*drop_duplicates"):
        copies(table, groups="u")


def test_equal_rows_count_each_if_all_the_variables_are_taken_as_they_are():
    table = expanded(normal(300).assign(n=4), shuffled=True).assign(u=np.arange(1200) % 40)
    assert estimate(table, ("x", "y"), as_is="x").to_dict()["copies_in"] == ["x", "y"]
    assert not estimate(table, ("x", "y"), as_is=("x", "y")).to_dict()["copies_in"]
    assert estimate(table, ("x", "y"), groups="u", as_is=("x", "y")).model.n_rows_ == 1200


@pytest.mark.parametrize("n", [300, 5000, 100_000])
def test_natural_repeats_are_left_alone(n):
    rng, table = np.random.default_rng(1), normal(n)
    g = rng.integers(0, 100, n)
    tight = pd.DataFrame({"g": g, "x": g + rng.integers(0, 2, n), "y": g + rng.integers(0, 2, n)})
    zeros = table.mul(rng.random(n) < 0.4, axis=0).assign(g=g)
    rare = table.round(2).assign(g=g % 2, x=table["x"] > 2)
    heaped = table.round(1).where(rng.random((n, 3)) < 0.2, table.round())
    nearly_constant = table.assign(x=(20 * table["x"]).round(), y=table["y"].clip(2.4))
    for natural in table.round(), table.round(1), tight, zeros, rare, heaped, nearly_constant:
        assert not copies(natural)


def test_counts_given_as_weights_are_refused_unless_they_are_meant():
    with pytest.raises(InputError, match=r"'n' look like counts.*--counts.*as_is='n'"):
        estimate(CELLS, ("x", "y"), "g", sample_weight="n")
    assert estimate(CELLS, ("x", "y"), "g", sample_weight="n", as_is="n").model.n_rows_ == 18
    assert estimate(CELLS, ("x", "y"), "g", counts="n").model.n_rows_ == 2400


def test_other_weights_are_not_taken_for_counts():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"u": np.arange(600) // 20, "g": np.arange(600) % 20})
    panel[["x", "y"]] = rng.integers(0, 2, (600, 2))
    for table in normal(500), normal(40).round(), expanded(CELLS), panel:
        roles = {"groups": "u"} if "u" in table else {}
        weighted = table.assign(w=rng.integers(1, 50, len(table)))
        assert checked(weighted, sample_weight="w", **roles).n_rows == len(table)
    assert checked(CELLS.assign(w=CELLS["n"] / 7.3), sample_weight="w").n_rows == 18
