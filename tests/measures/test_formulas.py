"""A formula's design is formulaic's on the whole table, however the rows come."""

import pickle
import tracemalloc
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from ckt_dask import regress
from ckt_dask.analysis.dataset import Roles, RowRoles
from ckt_dask.analysis.regression import learning
from ckt_dask.analysis.regression.design import design_of
from ckt_dask.analysis.regression.estimate import model_for, read_terms
from ckt_dask.analysis.regression.formula import Terms
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import read_for
from ckt_dask.execution.runner import Runner
from ckt_dask.rows.counts import expansion
from ckt_dask.rows.tables import concatenate
from tests.measures.tables import AB, survey

FORMULAS = [
    "1",
    "age * arm",
    "0 + arm:site + 2:x",
    "C(Treatment)",
    "age + C(Treatment, contr.treatment('b'))",
    "C(arm, Helmert) + I(Sum - Sum.min())",
    "C(k, contrasts=Poly) + C(site, levels=['south', 'north'])",
    "np.log(`CD4+`) + Q('CD4-') + `CD4+`:`age`",
    "k + C(k):age",
    "C(age // 20) + C(year > 2000)",
    "flag * x + I(flag * age)",
    "C(flag) + grade + I(grade > 'low'):x",
    "center(age) * arm + scale(x) + standardize(year)",
    "scale(x, ddof=0) + scale(center(age) ** 2)",
    "I(center(x) * center(x))",
    "I(year - year.min())",
    "{x / np.std(x)} + I(age > age.median())",
    "bs(x, df=5) + poly(age, 3):arm",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "bs(age, knots=[40], lower_bound=0, upper_bound=99) + poly(x, 2, raw=True)",
    "cr(x, df=4, constraints='center') + cc(age, df=3, constraints='center')",
    "I(x.rank()) + I(age - age.groupby(arm).transform('mean'))",
    "center(x.rank(pct=True)) + C(np.digitize(age, age.quantile([0.3, 0.6])))",
    "I(site.str.startswith('n')) + C(np.where(x > 0, 5, 7))",
    "I(age.apply(lambda years: min(years, 60))) + I(k.isin([1, 3]).astype(int))",
]


def patients(n=400):
    """Sorted by year and x, so that no block looks like the whole."""
    rng = np.random.default_rng(1)
    table = survey(n)
    table["Treatment"] = table["arm"]
    table["Sum"] = rng.uniform(3, 9, n)
    table["CD4+"] = rng.uniform(200, 900, n)
    table["CD4-"] = rng.uniform(1, 5, n)
    table["k"] = rng.integers(1, 4, n)
    table["flag"] = rng.random(n) < 0.4
    grades = ["low", "middle", "high"]
    table["grade"] = pd.Categorical(rng.choice(grades, n), grades, ordered=True)
    table["year"] = 2000 + np.arange(n) * 4 // n
    table["x"] = np.sort(rng.normal(size=n))
    table["n"] = rng.integers(1, 30, n)
    return table


def expanded(table):
    return table.loc[table.index.repeat(table["n"])].reset_index(drop=True)


def designed(data, formula, counts=None):
    """The design as a worker gets it, and the rows that it is for."""
    terms = Terms.of(formula)
    dataset = read_terms(terms, Roles(AB, (), per_row=RowRoles(counts=counts)), data, None)
    with Runner() as runner:
        read = read_for(model_for({}), runner, dataset.inputs())
        design = design_of(read, terms.with_types(dataset.types))
        rows = concatenate(runner.compute("Reading", read.reading.blocks))
    return pickle.loads(pickle.dumps(design)), rows


def assert_is_formulaics(design, rows, expected):
    assert design.names == list(expected.columns)
    wanted = expected.to_numpy(float)[rows.position]
    shuffled = np.random.default_rng(0).permutation(len(rows))
    for some in shuffled, shuffled[:1], np.arange(20):
        found = design(rows.take(some))
        assert (found[:, 0] == 1).all()
        np.testing.assert_allclose(found[:, 1:], wanted[some] @ design.transform, atol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
def test_sorted_blocks_give_the_whole_tables_design(formula):
    table = patients()
    with dask.config.set({"ckt.block-rows": 100}):
        design, rows = designed(table, formula)
    assert_is_formulaics(design, rows, model_matrix(formula, table))


MIXED = "k + C(k):scale(age) + I(year - year.min()) + bs(x, df=4) + I(Sum.rank()) + site"


@pytest.mark.parametrize("source", ["dask", "file"])
def test_other_sources_give_it_too(source, tmp_path):
    table = patients()
    data = dd.from_pandas(table, 5)
    if source == "file":
        data = tmp_path / "patients.csv"
        table.to_csv(data, index=False)
    with dask.config.set({"ckt.block-rows": 90}):
        design, rows = designed(data, f"{MIXED} + flag")
    assert_is_formulaics(design, rows, model_matrix(f"{MIXED} + flag", table))


def test_counts_give_the_expanded_tables_design():
    table = patients()
    with dask.config.set({"ckt.block-rows": 2000}):
        design, rows = designed(table, MIXED, counts="n")
    assert_is_formulaics(design, rows, model_matrix(MIXED, expanded(table)))


def test_copies_that_stand_for_many_rows_do_too(monkeypatch):
    monkeypatch.setattr(expansion, "_COPIES", 1000)
    monkeypatch.setattr(expansion, "_MOST_EVEN_COPIES", 1000)
    table = patients()
    design, rows = designed(table, MIXED, counts="n")
    assert (rows.multiplicity % 1 > 0).any()
    first_copy = (table["n"].cumsum() - table["n"]).to_numpy()
    source = pd.Index(table["a"]).get_indexer(rows.x1)
    rows = replace(rows, position=first_copy[source])
    assert_is_formulaics(design, rows, model_matrix(MIXED, expanded(table)))


def test_names_that_differ_only_in_signs_keep_their_own_state():
    table = patients()
    design, rows = designed(table, "scale(`CD4+`) + scale(`CD4-`) + scale(`age`)")
    plain = table.rename(columns={"CD4+": "plus", "CD4-": "minus"})
    expected = model_matrix("scale(plus) + scale(minus) + scale(age)", plain)
    names = ["Intercept", "scale(`CD4+`)", "scale(`CD4-`)", "scale(`age`)"]
    assert_is_formulaics(design, rows, expected.set_axis(names, axis=1))


def test_the_reference_label_does_not_depend_on_another_column():
    table = patients()
    table["site"] = np.where(table["k"] == 1, "south", table["site"])
    design, rows = designed(table, "C(k) + site")
    assert_is_formulaics(design, rows, model_matrix("C(k) + site", table))


@pytest.fixture(scope="module")
def large():
    """Rare labels have far larger x, and one row alone has the largest k."""
    rng = np.random.default_rng(2)
    n = 300_000
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "x"])
    table["site"] = np.where(rng.random(n) < 0.01, rng.integers(1, 6, n), 0)
    table["x"] += 3 * (table["site"] > 0)
    table["k"] = rng.integers(0, 2, n)
    table.loc[1234, "k"] = 2
    for name in "uvw":
        table[name] = rng.integers(0, 150, n)
    return table


@pytest.mark.parametrize("formula", ["scale(x) + C(site)", "bs(x, df=4)", "k:x + C(k)"])
def test_a_large_table_is_not_judged_by_its_sample(large, formula):
    design, rows = designed(large, formula)
    assert_is_formulaics(design, rows, model_matrix(formula, large))
    assert len(pickle.dumps(replace(design, sample=None))) < 20_000


@pytest.mark.parametrize(
    "formula", ["C(u) * bs(x, df=30)", "u + v + w + C(u):C(v):C(w)", "x + C(x)"]
)
def test_too_many_terms_are_refused_before_their_matrix_is_made(large, formula):
    table = large[:70_000]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"up to 200.*(fewer terms|Merge the labels)"):
            designed(table, formula)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100e6


def test_beyond_the_limits_the_ways_out_work(monkeypatch):
    table = patients()
    monkeypatch.setattr(learning, "MOST_LOOKUP_VALUES", 100)
    with pytest.raises(InputError, match=r"I\(x.rank\(\)\).*are 400.*as a column"):
        designed(table, "I(x.rank())")
    monkeypatch.setattr(learning, "MOST_GATHERED_VALUES", 100)
    with pytest.raises(InputError, match=r"bs\(age, df=4\) needs all the rows.*knots="):
        designed(table, "bs(age, df=4)")
    formula = "scale(x) + poly(k, 2, raw=True) + bs(age, knots=[40], lower_bound=9, upper_bound=99)"
    assert_is_formulaics(*designed(table, formula), model_matrix(formula, table))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x.cumsum())", "order of the rows.*as a column"),
        ("lag(x)", "order of the rows.*as a column"),
        ("I(year - year.iloc[0])", "order of the rows.*as a column"),
        ("C(arm.map({'a': 1}))", "undefined for some rows"),
        ("center(np.log(x))", "undefined for some rows"),
        ("I(x.mean())", "cannot be evaluated"),
        ("I(x.nothing())", "cannot be evaluated.*nothing"),
    ],
)
def test_a_term_without_a_value_for_each_row_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        designed(patients(), formula)


@pytest.mark.parametrize("term", ["bs(Sum, df=3)", "I(Sum - Sum.groupby(k).transform('mean'))"])
def test_a_filled_gap_has_terms(term):
    table = patients(1500)
    table.loc[::10, "Sum"] = np.nan
    # This row is dropped, but may still lend its value to a gap.
    table.loc[1, ["age", "Sum"]] = np.nan, 9.5
    design, rows = designed(table, f"age + {term}")
    assert len(rows) == len(table) - 1
    assert np.isfinite(design(rows)).all()


def test_the_coefficients_are_those_of_columns_made_beforehand():
    table = patients(600)
    with dask.config.set({"ckt.block-rows": 150}):
        found = regress(table, AB, "I(year - year.min()) + center(age)").coefficients()
    written = f"I(year - 2000) + I(age - {table['age'].mean()})"
    np.testing.assert_allclose(found, regress(table, AB, written).coefficients(), rtol=1e-6)
