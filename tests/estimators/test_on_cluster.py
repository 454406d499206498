"""Every estimator gives the same curve on worker processes as on threads."""

import pickle
import sys
import traceback

import dask
import numpy as np
import pytest
from distributed import Client

from ckt_dask.datasets import simulate, true_tau
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner
from tests.estimators.samples import GRID, every_method, model, rms


@every_method
def test_the_same_curve(method, cluster):
    with dask.config.set(scheduler="threads"):
        expected = model(method).fit(*simulate(n=1500)).predict(GRID)
    with dask.config.set({"ckt.block-rows": 500}):
        found = model(method).fit(*simulate(n=1500, chunks=400)).predict(GRID)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def has_loaded_xgboost_dask():
    return "xgboost.dask" in sys.modules


@pytest.mark.parametrize("max_cells", ["auto", None])
def test_xgboost_trains_in_one_task_on_records_that_stay_on_the_workers(max_cells, cluster):
    """xgboost.dask would listen on every interface, without TLS."""
    with dask.config.set({"ckt.block-rows": 1000, "ckt.gather-bytes": 0}):
        fitted = model("xgboost", max_cells=max_cells).fit(*simulate())
    assert rms(fitted.predict(GRID), true_tau("reference", GRID)) < 0.06
    assert not has_loaded_xgboost_dask()
    assert not any(cluster.run(has_loaded_xgboost_dask).values())


def test_xgboost_refuses_exact_pairs_that_no_single_worker_can_hold(monkeypatch):
    # The 39,000 pairs take 8 MB, for which the ten workers have room only together.
    monkeypatch.setattr(Runner, "memory", lambda self: [4_000_000] * 10)
    with pytest.raises(InputError, match=r"max_cells=None would hold.*max_cells='auto'"):
        model("xgboost", max_cells=None).fit(*simulate(n=1600))


def test_an_exact_model_goes_into_a_task_or_says_why_not(cluster):
    fitted = model("knn", max_cells=None).fit(*simulate(n=300))
    found = cluster.submit(type(fitted).predict, fitted, GRID, pure=False).result(timeout=120)
    np.testing.assert_allclose(found, fitted.predict(GRID))
    with dask.config.set({"ckt.gather-bytes": 0}):
        held = model("knn", max_cells=None).fit(*simulate(n=300))
    with pytest.raises((RuntimeError, TypeError)) as refusal:
        cluster.submit(type(held).predict, held, GRID, pure=False)
    assert "cannot go into a task" in "".join(traceback.format_exception(refusal.value))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(held)).predict(GRID), found)


def test_an_exact_model_outlives_its_client_or_says_why_not(cluster):
    with Client(cluster.scheduler.address):
        small = model("knn", max_cells=None).fit(*simulate(n=300))
        with dask.config.set({"ckt.gather-bytes": 0}):
            large = model("knn", max_cells=None).fit(*simulate(n=300))
        expected = large.predict(GRID)
    np.testing.assert_allclose(small.predict(GRID), expected)
    with pytest.raises(RuntimeError, match="client has closed"):
        large.predict(GRID)
