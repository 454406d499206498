"""A table with counts gives what the table of its copies gives."""

import json

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import NearbyPairs, SplineCKT, estimate, estimate_matrix, fit_copula, load
from ckt_dask.cli import main
from ckt_dask.rows.counts import expansion
from ckt_dask.rows.counts.folds import counts_within
from ckt_dask.rows.subsets import Subset, salt_for
from tests.counts.tables import ENDS, cells, expanded, tau_b

XY = "x", "y"
SMALL = cells({"a": 1500, "b": 900}, [0.3, 1.0])


@pytest.fixture
def few_copies(monkeypatch):
    """So that a table that is small enough to expand gets copies that stand for several rows."""
    monkeypatch.setattr(expansion, "_COPIES", 40_000)
    monkeypatch.setattr(expansion, "_MOST_EVEN_COPIES", 40_000)


@pytest.mark.parametrize(
    "more",
    [{"ties": "a"}, {"ties": "drop"}, {"sample_weight": "w"}, {"groups": "u"}, {"time": "u"}],
    ids=str,
)
def test_moderate_counts_give_the_expanded_table(more):
    table = pd.concat([cells({"a": 90, "b": 60}, [0.3, 1], u).assign(u=u) for u in range(20)])
    table = table.assign(w=1.5 + table["x"], n=table["n"].astype(float)).reset_index(drop=True)
    table.loc[3, "n"], table.loc[5, "n"], table.loc[8, "x"] = 0, np.nan, np.nan
    result = estimate(table, XY, "g", counts="n", **more)
    whole = estimate(expanded(table), XY, "g", **more)
    np.testing.assert_allclose(result.table()[ENDS], whole.table()[ENDS], atol=1e-3)
    for name in ("n_rows", "n_dropped"):
        assert result.to_dict()[name] == whole.to_dict()[name]


def test_an_estimator_agrees_with_scipy():
    model = SplineCKT(ties="b").fit(SMALL[["g"]], SMALL[["x", "y"]], counts=SMALL["n"].tolist())
    rows = expanded(SMALL)
    wanted = [stats.kendalltau(own["x"], own["y"]).statistic for _, own in rows.groupby("g")]
    np.testing.assert_allclose(model.predict(pd.DataFrame({"g": ["a", "b"]})), wanted, atol=0.015)
    assert model.n_rows_ == len(rows)
    counted = model.score(SMALL[["g"]], SMALL[["x", "y"]], counts=SMALL["n"])
    assert counted == pytest.approx(model.score(rows[["g"]], rows[["x", "y"]]), abs=1e-4)


@pytest.mark.usefixtures("few_copies")
@pytest.mark.parametrize("roles", [{"given": "g"}, {"adjust_for": "g"}], ids=str)
def test_copies_that_stand_for_several_rows_give_the_expanded_table(roles):
    sizes = {g: int(60_000 * 0.75**g) for g in range(12)}
    table = cells(sizes, np.linspace(0, 1.2, 12))
    results = (
        estimate(table, XY, counts="n", ties="b", **roles),
        estimate(expanded(table, shuffled=True), XY, ties="b", **roles),
    )
    ours, whole = (own.table() if "given" in roles else own.average() for own in results)
    np.testing.assert_allclose(ours[ENDS], whole[ENDS], atol=0.01)
    assert (ours["upper"] - ours["lower"] > 0.9 * (whole["upper"] - whole["lower"])).all()
    assert results[0].model.n_rows_ == sum(sizes.values())


def test_huge_counts_beside_small_ones_keep_their_own_errors():
    rare = pd.DataFrame({"g": "rare", "x": [0, 0, 1, 1], "y": [0, 1, 0, 1]})
    rare["n"] = 10**9, 500, 400, 100
    table = pd.concat([cells({"huge": 10**12, "small": 2000}, [0.5, -0.8]), rare])
    result = estimate(table, XY, "g", counts="n", ties="b")
    assert result.model.n_rows_ == table["n"].sum()
    assert result.model.n_pairs_ < 4e7
    for g, (tau, lower, upper) in result.table().set_index("g")[ENDS].iterrows():
        wanted, error = tau_b(table[table["g"] == g])
        assert lower < wanted < upper
        assert tau == pytest.approx(wanted, abs=0.01)
        assert 0.95 * 1.96 * error < (upper - lower) / 2 < 1.96 * error + 0.004


def test_rare_events_among_huge_counts_have_their_own_errors():
    table = pd.DataFrame({"g": list("aaaabbbb"), "x": [0, 0, 1, 1] * 2, "y": [0, 1] * 4})
    table["n"] = 10**9, 500, 400, 100, 10**9, 3000, 2000, 3000
    found = estimate(table, XY, "g", counts="n", ties="b").table()
    wanted, error = np.transpose([tau_b(own) for _, own in table.groupby("g")])
    np.testing.assert_allclose(found["tau"], wanted, atol=0.005)
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * 1.96 * error, rtol=0.08)


@pytest.mark.usefixtures("few_copies")
@pytest.mark.parametrize("factor", [1, 10**6])
def test_chunks_do_not_matter(factor):
    table = SMALL.assign(n=SMALL["n"] * np.where(SMALL["g"] == "a", factor, 1))
    table.loc[:4, "n"] = 0
    whole = estimate(table, XY, "g", counts="n", ties="b").table()
    with dask.config.set({"ckt.block-rows": 700 if factor == 1 else 9000}):
        lazy = estimate(dd.from_pandas(table, 4), XY, "g", counts="n", ties="b").table()
    np.testing.assert_allclose(lazy[ENDS], whole[ENDS], atol=1e-6)


@pytest.mark.usefixtures("few_copies")
@pytest.mark.parametrize("factor", [1, 10**6])
def test_a_matrix_takes_counts(factor):
    table = pd.concat([SMALL.assign(v=SMALL["x"], n=3 * SMALL["n"]), SMALL.assign(v=-SMALL["x"])])
    table["n"] *= factor
    matrix = estimate_matrix(table, ["x", "y", "v"], "g", counts="n", ties="b")
    wanted = tau_b(table[table["g"] == "b"].assign(x=lambda own: own["v"]))[0]
    assert matrix.tau({"g": "b"}).loc["v", "y"] == pytest.approx(wanted, abs=0.015)
    assert matrix["x", "y"].model.n_rows_ == table["n"].sum()


def test_a_copula_takes_counts():
    rng = np.random.default_rng(0)
    y = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400)
    table = pd.DataFrame({"g": rng.choice(["a", "b"], 400), "x": y[:, 0], "y": y[:, 1]})
    table["n"] = np.where(y.prod(axis=1) < 0, 4, 1)
    # These counts make the law far from Gaussian.
    with pytest.warns(UserWarning, match="misses a tail"):
        copula = fit_copula(table, XY, "g", counts="n", family="gaussian")
    rows = expanded(table).query("g == 'a'")
    wanted = stats.kendalltau(rows["x"], rows["y"]).statistic
    assert copula.parameters({"g": "a"})["tau"][0] == pytest.approx(wanted, abs=0.05)


@pytest.mark.parametrize(("low", "width"), [(0, 0.25), (0, 0.7), (0.6, 0.2), (0.8, 0.2)])
def test_a_fold_takes_its_share_of_each_count_at_random(low, width):
    counts, units = np.repeat([0.0, 1, 50, 1e12], 300), np.arange(1200, dtype=np.uint64)
    fold = Subset(salt_for(0, "test"), low, width)
    held, rest = (counts_within(counts, units, own) for own in (fold, fold.complement()))
    np.testing.assert_array_equal(held + rest, counts)
    standard = (held - width * counts)[300:] / np.sqrt(counts[300:] * width * (1 - width))
    np.testing.assert_allclose([standard.mean(), standard.std()], [0, 1], atol=0.12)


def test_a_search_holds_out_copies_and_not_cells():
    table = cells(dict.fromkeys(range(8), 400), [1.5, -1.5] * 4)
    result = estimate(table, XY, "g", counts="n", ties="b", search={"smoothing": [1e3, 1e-8]})
    assert result.search["chosen"] == {"smoothing": 1e-8}
    assert result.model.n_rows_ == 3200


def test_the_command_takes_counts_and_saves_their_name(tmp_path, capsys):
    data, saved = tmp_path / "cells.csv", tmp_path / "fit.ckt"
    SMALL.to_csv(data, index=False)
    roles = ["--between", "x", "y", "--given", "g", "--counts", "n", "--ties", "b"]
    assert main(["fit", str(data), *roles, "--save", str(saved)]) == 0
    assert "2,400 used" in capsys.readouterr().out
    plain = json.loads(json.dumps(load(saved).to_dict()))
    assert (plain["counts"], plain["n_rows"]) == ("n", 2400)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (-1, "counts holds -1.*whole numbers"),
        (2.5, "counts holds 2.5.*sample_weight"),
        (np.inf, "counts holds inf"),
        ("many", "'counts' must hold numbers"),
    ],
)
def test_bad_counts_are_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        estimate(SMALL.assign(n=[bad, *SMALL["n"][1:]]), XY, "g", counts="n")


def test_counts_that_leave_no_rows_are_refused():
    with pytest.raises(ValueError, match="too few rows"):
        estimate(SMALL.assign(n=0), XY, "g", counts="n")


@pytest.mark.parametrize("pairs", ["consecutive", "blockwise", NearbyPairs(min_lag=2)], ids=str)
def test_pairs_that_need_an_order_are_refused(pairs):
    with pytest.raises(ValueError, match="order of the rows"):
        estimate(SMALL, XY, "g", counts="n", pairs=pairs)
