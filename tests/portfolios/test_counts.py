"""The shared count, against a plain loop and against fits of two variables."""

from itertools import combinations

import dask
import dask.dataframe as dd
import numpy as np
import pytest

from ckt_dask import NearbyPairs, estimate, estimate_matrix
from ckt_dask.estimators.base import fitted_of
from tests.portfolios.samples import GRID, portfolio


def awkward(n_rows=400):
    rows, names = portfolio(n_rows)
    rng = np.random.default_rng(1)
    rows["v1"] = rows["v1"].round()
    rows["v2"] = rows["v2"].where(rng.uniform(size=n_rows) > 0.3)
    extras = {"w": rng.lognormal(size=n_rows), "g": rng.integers(40, size=n_rows)}
    return rows.assign(**extras, t=np.arange(n_rows) // 2, c=rng.choice(["x", "y"], n_rows)), names


@pytest.mark.parametrize(("ties", "k", "weighted"), [("a", 5, False), ("drop", 40, True)])
def test_counts_equal_a_double_loop(ties, k, weighted):
    rows, names = awkward(150)
    settings = {"pairs": NearbyPairs(k, None), "margins": None, "ties": ties}
    matrix = estimate_matrix(rows, names, "z", sample_weight="w" if weighted else None, **settings)
    rows = rows.sort_values("z")
    w = rows["w"].to_numpy() if weighted else np.ones(len(rows))
    for a, b in combinations(names, 2):
        x, y, n_pairs, signed, total = rows[a].to_numpy(), rows[b].to_numpy(), 0, 0.0, 0.0
        for i in range(len(rows)):
            for j in range(i + 1, min(i + k + 1, len(rows))):
                if not np.isnan(sign := np.sign((x[i] - x[j]) * (y[i] - y[j]))):
                    n_pairs, signed = n_pairs + 1, signed + w[i] * w[j] * sign
                    total += w[i] * w[j] * (ties == "a" or sign != 0)
        counts = fitted_of(matrix[a, b].model).counts
        assert (counts.n_pairs, counts.n_rows) == (n_pairs, len(rows[[a, b]].dropna()))
        assert counts.mean_tau == pytest.approx(signed / total, abs=1e-12)


@pytest.mark.parametrize("roles", [{}, {"groups": "g", "sample_weight": "w"}, {"time": "t"}])
def test_counts_equal_those_of_two_variables(roles):
    rows, _ = awkward()
    settings = {"pairs": NearbyPairs(k=12), "margins": None, "cyclic": {"z": 1.0}} | roles
    together = estimate_matrix(rows, ["v0", "v2", "v3"], "z", **settings)["v0", "v3"]
    alone = estimate(rows, ["v0", "v3"], "z", **settings)
    ours, theirs = (fitted_of(result.model).counts for result in (together, alone))
    assert ours.n_pairs == theirs.n_pairs
    assert ours.mean_tau == pytest.approx(theirs.mean_tau, abs=1e-12)


def test_with_gaps_and_ties_the_curves_agree_within_their_noise():
    rows, names = awkward(2000)
    matrix = estimate_matrix(rows, names, "z", ties="b")
    for couple in [("v1", "v2"), ("v0", "v3")]:
        ours, alone = matrix[couple].table(GRID), estimate(rows, couple, "z", ties="b").table(GRID)
        width = alone["upper"] - alone["lower"]
        assert (abs(ours["tau"] - alone["tau"]) < width / 4).all()
        assert ((ours["upper"] - ours["lower"]) / width).between(0.75, 1.35).all()


def test_a_gap_costs_the_other_couples_nothing():
    rows, names = portfolio()
    late = rows.assign(v3=rows["v3"].where(rows.index > 1200))
    whole, gapped = (estimate_matrix(r, names, "z")["v0", "v2"].table(GRID) for r in (rows, late))
    np.testing.assert_allclose(gapped.astype(float), whole.astype(float), atol=1e-9)


def everything(rows, names):
    roles = {"sample_weight": "w", "groups": "g", "time": "t", "ties": "b", "cyclic": {"z": 1.0}}
    blocks = dict(zip(names, "aabc", strict=True))
    matrix = estimate_matrix(rows, names, ["z", "c"], blocks=blocks, **roles)
    tables = matrix.table(GRID), matrix.mean_curve(GRID), matrix.tests()
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


def test_chunks_and_workers_change_only_the_rounding(cluster):
    rows, names = awkward()
    with dask.config.set(scheduler="synchronous"):
        expected = everything(rows, names)
    with dask.config.set({"ckt.block-rows": 90}):
        found = everything(dd.from_pandas(rows, npartitions=3), names)
    np.testing.assert_allclose(found, expected, atol=1e-6)
