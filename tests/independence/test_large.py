"""Tables beyond one piece: the margins from a sample, and then one pass."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest

from ckt_dask import InputError, causal, independence
from ckt_dask.engine.independence import blocks, scoring
from tests.independence.tables import FORMS, confounded, run, series

N_ROWS = 70_000


def faint(form):
    """About seven standard errors."""
    z, w, first, second = np.random.default_rng(0).normal(size=(4, N_ROWS))
    second += 0.09 * (FORMS[form](first, second, z) - second)
    return confounded(0, N_ROWS).assign(x=z**2 + w + first, y=z**2 + second, z=z, w=w)


@pytest.mark.parametrize("form", FORMS)
def test_a_faint_form_is_found_and_named(form):
    test = run(faint(form).sort_values("z"))
    assert "in full" in test.margins
    assert test.pvalue < 1e-4
    assert test.parts.idxmin() == form


@pytest.mark.parametrize("tied", [False, True])
def test_a_null_passes(tied):
    table = confounded(1, N_ROWS)
    if tied:
        table = table.assign(x=table["x"].clip(lower=1), y=table["y"] > 1)
    assert run(table.assign(site=(table.index % 7).astype(str))).pvalue > 0.01


def test_a_series_is_found_in_the_sample():
    x, y = series(np.random.default_rng(0), 0.9, 2, N_ROWS)
    test = run({"x": x, "y": y})
    assert "Time" in test.summary().lines
    assert test.pvalue > 0.01


def test_a_settled_variable_is_refused():
    table = confounded(0, N_ROWS)
    with pytest.raises(InputError, match="settle"):
        run(table.assign(x=table["z"] + table["w"]))


def test_each_row_is_scored_once(monkeypatch):
    scored, add_up = [], blocks.Plan.sums

    def counting(plan, rows, *others):
        scored.append(rows.position)
        return add_up(plan, rows, *others)

    monkeypatch.setattr(blocks.Plan, "sums", counting)
    with dask.config.set({"ckt.block-rows": 9000}):
        run(faint("bent"))
    assert np.array_equal(np.sort(np.concatenate(scored)), np.arange(N_ROWS))


def test_a_search_fits_each_margin_once(monkeypatch):
    fitted, fit = [], scoring.fit_margins
    monkeypatch.setattr(scoring, "fit_margins", lambda *own: fitted.append(1) or fit(*own))
    test = causal.pgmpy_test(faint("rising"))
    assert not test("x", "y", ["z"])
    assert not test("x", "w", ["z"])
    assert test("y", "w", ["z"], significance_level=0.01)
    assert len(fitted) == 3


@pytest.mark.parametrize("n_rows", [500, N_ROWS])
def test_workers_give_what_one_process_gives(cluster, n_rows):
    table = faint("changing")[:n_rows].assign(unit=np.arange(n_rows) // 5)
    arguments = ("x", "y"), ["z", "w"]
    with dask.config.set(scheduler="synchronous"):
        here = independence(table, *arguments, groups="unit")
    with dask.config.set({"ckt.block-rows": 20_000}):
        there = independence(dd.from_pandas(table, npartitions=4), *arguments, groups="unit")
    assert np.log(there.parts).to_dict() == pytest.approx(np.log(here.parts).to_dict(), abs=0.02)
    assert any("sums_of_block" in name for name in cluster.run_on_scheduler(_prefixes)) == (
        n_rows == N_ROWS
    )


def _prefixes(dask_scheduler):
    return list(dask_scheduler.task_prefixes)
