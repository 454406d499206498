"""Ctrl-C stops the tasks that have begun, and a cluster with no workers yet starts a fit."""

import signal
import threading
import warnings
from contextlib import ExitStack

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from ckt_dask import AllPairs, SplineCKT, datasets
from ckt_dask.cli.connect import connect
from ckt_dask.execution.runner import Runner, task
from ckt_dask.pairs import all_pairs


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_an_interrupt_reaches_the_tasks_in_other_threads():
    started, stopped, give_up = threading.Barrier(2), threading.Semaphore(0), threading.Event()

    def endless(first):
        try:
            started.wait(30)
            for step in range(30_000):
                # A signal that comes just before the main thread blocks does not wake it.
                if first and step % 5000 == 100:
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                if give_up.wait(0.001):
                    return
        except KeyboardInterrupt:
            stopped.release()
            raise

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt), Runner() as runner:
            runner.compute("Testing", [task(endless, first=first) for first in (True, False)])
        assert [stopped.acquire(timeout=30) for _ in range(2)] == [True, True]
    finally:
        give_up.set()
        signal.signal(signal.SIGINT, previous)


def test_visiting_all_pairs_is_announced_only_when_it_is_long(monkeypatch):
    z, y = datasets.simulate(n=2000)
    model, groups = SplineCKT(pairs=AllPairs(0.1)), np.arange(2000) // 10
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(z, y, groups=groups)
        monkeypatch.setattr(all_pairs, "_PAIRS_PER_SECOND", 10)
        model.fit(z, y)
        with pytest.raises(UserWarning, match=r"about 4e\+05 pairs, or \d+ .*pairs='nearby'"):
            model.fit(z, y, groups=groups)


@pytest.mark.parametrize("way", ["client", "command"])
def test_an_adaptive_cluster_with_no_workers_starts_the_fit(way):
    z, y = datasets.simulate(n=1500)
    wanted = SplineCKT().fit(z, y).predict(z[:20])
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    local["dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster, ExitStack() as stack:
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=100)
        assert not cluster.scheduler.workers
        if way == "client":
            stack.enter_context(Client(cluster))
        else:
            with pytest.warns(UserWarning, match="no workers yet"):
                stack.enter_context(connect(None, cluster.scheduler_address))
        with dask.config.set({"ckt.block-rows": 300}):
            found = SplineCKT().fit(z, y).predict(z[:20])
        assert cluster.scheduler.n_tasks > 50
    np.testing.assert_allclose(found, wanted, atol=1e-8)
