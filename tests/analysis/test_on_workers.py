"""A search, a table of many couples, and input from a URL, on a cluster."""

from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream, get_worker

from ckt_dask import SplineCKT, estimate, estimate_matrix
from ckt_dask.execution import allocator
from ckt_dask.files import limits
from ckt_dask.files.reader import read_table
from ckt_dask.files.remote import transfers
from ckt_dask.files.remote.address import locate
from tests.analysis.samples import X, simulated
from tests.matrices.tables import MANY, panel
from tests.server import BEARER

ROWS = simulated(n=600)


@pytest.fixture(scope="module")
def cluster():
    """In this process, since another would take seconds to import dask-ml."""
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, protocol="inproc://", **options) as client:
        yield client


def test_a_search_runs_on_the_workers_and_scores_as_on_threads(cluster):
    options = {"alpha": 1e-3, "search": {"basis": ["psi1"]}}
    with dask.config.set(scheduler="threads"):
        expected = estimate(ROWS, X, "z", "logit", **options)
    with get_task_stream() as stream:
        found = estimate(ROWS, X, "z", "logit", **options)
    assert sum("fit-score" in str(task["key"]) for task in stream.data) == 5
    scores = [[c["score"] for c in own.search["candidates"]] for own in (found, expected)]
    np.testing.assert_allclose(*scores, rtol=1e-6)


def test_a_bug_in_a_trial_ends_the_search(cluster):
    class Broken(SplineCKT):
        def fit(self, *arguments):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        estimate(ROWS, X, "z", Broken(), search={"smoothing": [1, 2]})


def test_the_workers_fetch_a_url_themselves(cluster, server, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PARTITION_ROWS", 200)
    monkeypatch.setattr(transfers, "BLOCK_BYTES", 1000)
    ROWS.to_parquet(tmp_path / "a.parquet", row_group_size=200)
    server.private = True
    lazy = read_table(locate(f"{server.url}/a.parquet", BEARER), None)
    fetchers, fetch = [], transfers.StoredFile.fetch
    monkeypatch.setattr(
        transfers.StoredFile, "fetch", lambda *span: fetchers.append(get_worker()) or fetch(*span)
    )
    pd.testing.assert_frame_equal(lazy.compute().reset_index(drop=True), ROWS)
    assert fetchers


def test_workers_in_the_users_process_leave_its_allocator_alone(cluster, monkeypatch):
    mallopt = mock.Mock()
    monkeypatch.setattr(allocator, "_mallopt", lambda: (mallopt, 65536))
    estimate(ROWS, X, "z")
    mallopt.assert_not_called()


def test_the_workers_share_the_couples_of_a_wide_matrix_and_change_nothing(cluster):
    table, names = panel(MANY, gaps=0.05)

    def changes():
        return estimate_matrix(table, names, "arm", adjust_for="age").differences("arm")

    with get_task_stream(cluster) as stream:
        on_workers = changes()
    with dask.config.set(scheduler="threads"):
        pd.testing.assert_frame_equal(on_workers, changes())
    assert len({own["worker"] for own in stream.data if "score_tile" in str(own["key"])}) == 2
