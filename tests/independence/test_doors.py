"""The doors, each with a whole search or falsification in its real host."""

import pickle
import subprocess
import sys
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from causallearn.search.ConstraintBased.FCI import fci
from causallearn.search.ConstraintBased.PC import pc
from causallearn.utils.cit import CIT

from ckt_dask import InputError, causal
from ckt_dask.engine.independence.scoring import Given
from tests.independence.tables import confounded, run

EDGES = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d"), ("d", "e")]
SKELETON = {frozenset(edge) for edge in EDGES}


@pytest.fixture(scope="module")
def table():
    """A U, a change of spread, a collider and a binary outcome. Correlations miss two of them."""
    a, *noises = np.random.default_rng(0).normal(size=(5, 700))
    b = a**2 + noises[0]
    c = np.exp(0.6 * a) * noises[1]
    d = np.tanh(b - 1) + np.tanh(c) + 0.6 * noises[2]
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": d, "e": 1.0 * (d + noises[3] > 0)})


@pytest.fixture
def mixed(table):
    """Its outcome has three labels with no order, of which the middle one goes with a high d."""
    other = np.random.default_rng(1).choice(["ant", "cat"], len(table))
    return table.assign(e=np.where(table["e"] > 0, "bee", other))


def skeleton_of(adjacency, names):
    return {frozenset((names[i], names[j])) for i, j in np.argwhere(adjacency)}


def searched(table, **options):
    causal.register()
    return pc(table.to_numpy(), 0.01, "ckt", show_progress=False, **options)


def test_causal_learns_pc_finds_the_graph_that_fishers_z_misses(table):
    found = searched(table).G.graph
    assert skeleton_of(found, table.columns) == SKELETON
    assert (found[1, 3], found[3, 1]) == (-1, 1)
    linear = pc(table.to_numpy(), 0.01, show_progress=False).G.graph
    assert skeleton_of(linear, table.columns) != SKELETON


def test_causal_learns_fci(table):
    causal.register()
    graph = fci(table.to_numpy(), "ckt", 0.01, show_progress=False)[0]
    assert skeleton_of(graph.graph, table.columns) == SKELETON


def test_a_graph_is_pickled_with_its_test(table):
    found = searched(table)
    again = pickle.loads(pickle.dumps(found))
    assert again.test(0, 4, [1, 2, 3]) == pytest.approx(found.test(0, 4, [1, 2, 3]))


def test_a_search_fits_each_margin_once(table, monkeypatch):
    fitted, score = Counter(), Given.score_quickly

    def counting(given, rows, name):
        fitted[name, frozenset(given.regressors.names)] += 1
        return score(given, rows, name)

    monkeypatch.setattr(Given, "score_quickly", counting)
    n_tests = sum(";" in key for key in searched(table).test.pvalue_cache)
    assert set(fitted.values()) == {1}
    assert 0 < len(fitted) < 1.5 * n_tests


def test_arrays_find_their_margins_again_by_their_contents(monkeypatch):
    x, y, z, w = confounded(7, 333).to_numpy().T
    fitted, score = [], Given.score_quickly
    monkeypatch.setattr(Given, "score_quickly", lambda *own: fitted.append(1) or score(*own))
    first = causal.pvalue(x, y, z)
    assert causal.pvalue(y.copy(), x.copy(), z[:, None]) == pytest.approx(first)
    causal.pvalue(x, w, z)
    assert len(fitted) == 3
    assert causal.pvalue(x[::-1], y, z) != first


def test_a_search_goes_on_past_what_cannot_be_tested(table):
    awkward = table.assign(constant=1.0, total=table["a"] + table["b"])
    with pytest.warns(UserWarning, match="gives p = 1") as caught:
        found = searched(awkward).G.graph
    said = " ".join(str(own.message) for own in caught)
    assert "'X6' is constant" in said
    assert "settle the variable" in said
    assert not found[5].any()
    assert found[3, 4]


def test_too_few_rows_give_1(table):
    with pytest.warns(UserWarning, match="12 rows are too few"):
        assert causal.pvalue(table["a"][:12], table["b"][:12], table[["c", "d"]][:12]) == 1


@pytest.mark.parametrize("n_rows", [2, 200, 70_000])
def test_columns_that_never_meet_give_1(n_rows):
    x, y = np.random.default_rng(0).normal(size=(2, n_rows))
    x[::2], y[1::2] = np.nan, np.nan
    with pytest.warns(UserWarning, match="0 rows are too few"):
        assert causal.pvalue(x, y) == 1


def test_an_empty_column_ends_no_search(table):
    with pytest.warns(UserWarning, match="0 rows are too few"):
        found = searched(table.assign(empty=np.nan)).G.graph
    assert skeleton_of(found, table.columns) == SKELETON


def test_a_cache_on_disk_serves_only_its_own_arguments(table, tmp_path):
    causal.register()
    options = {"method": "ckt", "cache_path": str(tmp_path / "cache.json")}
    test = CIT(table.to_numpy(), **options)
    test.SAVE_CACHE_CYCLE_SECONDS = -1
    pvalue = test(0, 1)
    test.save_to_local_cache()
    assert CIT(table.to_numpy(), **options).pvalue_cache["0;1"] == pvalue
    with pytest.raises(InputError, match="other data or options"):
        CIT(table.to_numpy(), groups=np.arange(700) // 50, **options)


def test_pgmpys_older_call_takes_groups():
    group = np.arange(600) // 100
    noise = np.random.default_rng(0).normal(size=(2, 600))
    data = pd.DataFrame({"x": group % 2 + noise[0], "y": group % 2 + noise[1]}).sample(
        frac=1, random_state=0
    )
    level = {"data": data, "significance_level": 1e-5}
    assert not causal.pgmpy_test("x", "y", [], **level)
    assert causal.pgmpy_test("x", "y", [], groups=pd.Series(group).loc[data.index], **level)


def test_every_door_gives_what_the_function_gives():
    table = confounded(0, form="bent")
    table.loc[::9, "w"] = np.nan
    group = np.arange(600) // 3
    causal.register()
    in_pgmpy = causal.pgmpy_test(table)
    in_pgmpy("x", "y", ["w", "z"])
    doors = [
        CIT(table.to_numpy(), "ckt")(1, 0, [2, 3]),
        causal.pvalue(table["x"], table["y"], table[["z", "w"]]),
        in_pgmpy.p_value_,
    ]
    assert doors == pytest.approx([run(table).pvalue] * 3, rel=0.01)
    grouped = CIT(table.to_numpy(), "ckt", groups=group)(0, 1, [2])
    assert grouped == pytest.approx(run(table[["x", "y", "z"]], groups=group).pvalue, rel=0.01)


def test_numbers_may_be_declared_labels():
    rng = np.random.default_rng(0)
    school = rng.integers(200, size=600)
    x, y = 2 * rng.normal(size=200)[school] + rng.normal(size=(2, 600))
    causal.register()
    test = CIT(np.column_stack([x, y, school]), "ckt", categorical=[2])
    expected = run({"x": x, "y": y, "school": school}, categorical="school").pvalue
    assert test(0, 1, [2]) == pytest.approx(expected, rel=0.01)


def test_a_bootstraps_copies_count_once(table):
    rows = np.random.default_rng(0).integers(700, size=700)
    drawn, distinct = (table.iloc[own] for own in (rows, pd.unique(rows)))
    found, expected = (causal.pvalue(own["b"], own["c"], own["a"]) for own in (drawn, distinct))
    assert found == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"variant": "stable", "orient_rule": "pvalue"}])
def test_pgmpys_pc_on_mixed_data(mixed, options):
    from pgmpy.causal_discovery import PC

    search = PC(ci_test=causal.pgmpy_test(mixed), show_progress=False, **options).fit(mixed)
    assert set(map(frozenset, search.skeleton_.edges)) == SKELETON


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pgmpys_older_pc_passes_its_data(mixed):
    from pgmpy.estimators import PC

    options = {"variant": "stable", "return_type": "skeleton", "show_progress": False}
    skeleton = PC(mixed).estimate(ci_test=causal.pgmpy_test, **options)[0]
    assert set(map(frozenset, skeleton.edges)) == SKELETON


def test_pgmpys_newer_pc_is_told_to_pass_it(table):
    from pgmpy.causal_discovery import PC

    with pytest.raises(InputError, match=r"pgmpy_test\(data\)"):
        PC(ci_test=causal.pgmpy_test, show_progress=False).fit(table)


def test_pgmpys_metrics(table):
    from pgmpy.base import DAG
    from pgmpy.metrics import FisherC

    metric = FisherC(ci_test=causal.pgmpy_test(table), show_progress=False)
    assert metric(table, DAG(EDGES[1:])) < 0.01 < metric(table, DAG(EDGES))


def test_dowhy_falsifies_only_the_wrong_graph(mixed, monkeypatch):
    from dowhy.gcm.falsify import FalsifyConst, falsify_graph

    # DoWhy 0.12, the last that takes a new SciPy on Python 3.11, calls NetworkX by an old name.
    monkeypatch.setattr(nx, "d_separated", nx.is_d_separator, raising=False)

    def violations(edges):
        tests = dict.fromkeys(["independence_test", "conditional_independence_test"], causal.pvalue)
        options = {"n_permutations": 10, "n_jobs": 1, "show_progress_bar": False}
        found = falsify_graph(nx.DiGraph(edges), mixed, significance_ci=0.01, **tests, **options)
        return found.summary[FalsifyConst.VALIDATE_LMC][FalsifyConst.GIVEN_VIOLATIONS]

    assert violations(EDGES) == 0
    assert violations(EDGES[1:]) > 0


def test_several_columns_count_as_any_of_them(table):
    assert causal.pvalue(table[["a", "d"]], table["e"], table[["b", "c"]]) < 1e-6
    assert causal.pvalue(table[["a", "b"]], table["e"], table["d"]) > 0.01


def test_arrays_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="different numbers of rows"):
        causal.pvalue(np.arange(30), np.arange(31))


def test_no_host_is_needed():
    code = (
        "import sys; sys.modules.update(causallearn=None, pgmpy=None, dowhy=None)\n"
        "import numpy as np; from ckt_dask import causal\n"
        "x, y = np.random.default_rng(0).normal(size=(2, 99))\n"
        "print(causal.pvalue(x, x + y) < 0.01)\n"
        "causal.register()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "True\n"
    assert "pip install causal-learn" in done.stderr
