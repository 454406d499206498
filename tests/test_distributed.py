"""Fits on a cluster of two worker processes."""

import gc
import os
import sys
import time
import uuid
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from unittest import mock

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import SchedulerPlugin, WorkerPlugin, wait

from ckt_dask import (
    AllPairs,
    ForestCKT,
    LogitCKT,
    SplineCKT,
    XGBoostCKT,
    datasets,
    estimate,
    estimate_matrix,
    fit_copula,
    make_pairs,
)
from ckt_dask.engine.sizes import SMALL_TABLE
from ckt_dask.execution import allocator
from ckt_dask.execution.progress import Progress
from ckt_dask.files import notices
from ckt_dask.rows import reading
from tests.engine.tables import table_of, with_noise
from tests.pairs.test_progress import stderr_of_a_fit
from tests.portfolios.samples import garch_returns
from tests.test_guest import texts

GRID = np.linspace(0.05, 0.95, 19)
Z, Y = datasets.simulate(n=1200, random_state=0)
ON_WORKERS = {"ckt.block-rows": 300, "ckt.gather-bytes": 0}


def curve(model, z=Z, y=Y, **settings):
    with dask.config.set(ON_WORKERS | settings):
        return model.fit(z, y).predict(GRID)


def exact_logit(**parameters):
    return LogitCKT("psi1", 0.001, max_cells=None, **parameters)


def kind(key):
    return str(key).rsplit("-", 1)[0]


class Log(SchedulerPlugin):
    """Where each task ran, and the size of its result."""

    name = "log"

    def __init__(self):
        self.finished = []

    def transition(self, key, start, finish, *args, **details):
        if (start, finish) == ("processing", "memory"):
            self.finished.append((kind(key), details["worker"], details.get("nbytes")))


@contextmanager
def logged(client):
    # A LocalCluster's scheduler lives in this process.
    log, scheduler = Log(), client.cluster.scheduler
    scheduler.add_plugin(log)
    try:
        yield log.finished
    finally:
        scheduler.remove_plugin(log.name)


def tasks_left(client, expected=0):
    """The kinds of tasks on the scheduler, once the messages that release them have arrived."""
    for _ in range(500):
        left = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        if len(left) <= expected:
            break
        time.sleep(0.02)
    return Counter(map(kind, left))


@pytest.fixture
def client(cluster):
    """The cluster, whole and idle. With no garbage collector, nothing is freed by luck."""
    cluster.wait_for_workers(2, timeout=120)
    gc.collect()
    assert not tasks_left(cluster)
    gc.disable()
    yield cluster
    gc.enable()


@pytest.mark.parametrize(
    ("make", "pairs"),
    [
        (LogitCKT, "all"),
        *product([SplineCKT, exact_logit], ["nearby", "blockwise", "all", "consecutive"]),
    ],
)
def test_the_curve_is_that_of_threads_and_nothing_is_left(client, make, pairs):
    model = make(pairs=pairs)
    found = curve(model, da.from_array(Z, 250), da.from_array(Y, 500))
    assert not tasks_left(client)
    np.testing.assert_allclose(found, curve(make(pairs=pairs), scheduler="threads"), atol=1e-5)


def test_listed_pairs_live_as_long_as_their_dataset(client):
    with dask.config.set(ON_WORKERS):
        pairs = make_pairs(Z, Y, "all")
    with dask.config.set(scheduler="threads"):
        wanted = make_pairs(Z, Y, "all").to_frame().compute()
    assert pairs.weight.sum().compute() == pytest.approx(wanted["weight"].sum())
    assert len(pairs.to_frame()) == len(wanted)
    del pairs
    gc.collect()
    assert not tasks_left(client)


def noted_read(part, folder):
    (folder / uuid.uuid4().hex).touch()
    return part


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("container", ["array", "frame"])
def test_each_input_is_computed_once(client, tmp_path, container, threads):
    table = np.column_stack([Z, Y, np.ones(len(Y)), np.arange(len(Y)) % 50])
    if container == "array":
        lazy = da.from_array(table, (200, 5)).map_blocks(noted_read, tmp_path, meta=table[:0])
        data = lazy[:, 0], lazy[:, 1:3], lazy[:, 3], lazy[:, 4]
    else:
        frame = pd.DataFrame(table, columns=list("zabwg"))
        lazy = dd.from_pandas(frame, 6).map_partitions(noted_read, tmp_path, meta=frame[:0])
        data = lazy["z"], lazy[["a", "b"]], lazy["w"], lazy["g"]
    with dask.config.set(ON_WORKERS | ({"scheduler": "threads"} if threads else {})):
        LogitCKT().fit(*data)
    # Dask optimises each frame on its own, which lets Parquet skip the unused columns.
    assert len(list(tmp_path.iterdir())) <= 6 * (len(data) if container == "frame" else 1)


def broken_basis(z):
    if len(z) > 2000:
        raise ZeroDivisionError("a fault in the user's basis")
    return z


@pytest.mark.parametrize(
    ("model", "z", "error"),
    [
        (SplineCKT(), np.where(Z > 0.99, np.inf, Z), ValueError),
        (SplineCKT(pairs=AllPairs(1e-12)), Z, ValueError),
        (LogitCKT(broken_basis, max_cells=None), Z, ZeroDivisionError),
    ],
    ids=["reading", "no pairs", "learning"],
)
def test_an_error_leaves_nothing_even_while_its_traceback_lives(client, model, z, error):
    with pytest.raises(error) as caught:
        curve(model, z)
    assert not tasks_left(client), caught


@pytest.mark.parametrize("stage", ["Reading", "Sorting", "Counting pairs", "ADMM"])
def test_an_interrupt_frees_the_cluster_but_keeps_the_users_data(client, monkeypatch, stage):
    def interrupt(self, current, done, total):
        if current == stage:
            raise KeyboardInterrupt

    y = da.from_array(Y, 600).persist()
    wait(y)
    monkeypatch.setattr(Progress, "show", interrupt)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with pytest.raises(KeyboardInterrupt) as caught:
        curve(exact_logit(), y=y)
    assert tasks_left(client, 2).total() == 2, caught
    np.testing.assert_array_equal(y.compute(), Y)


def test_a_long_task_stops_when_its_fit_is_interrupted(client, monkeypatch):
    def busy():
        return client.run(lambda dask_worker: len(dask_worker.state.executing))

    def interrupt(self, current, done, total):
        if current == "Counting pairs" and all(busy().values()):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", interrupt)
    z, y = datasets.simulate(n=400_000)
    # Left alone, each of its tasks would visit 20 billion pairs.
    with pytest.warns(UserWarning, match="visits every pair"), pytest.raises(KeyboardInterrupt):
        curve(SplineCKT(pairs=AllPairs(1.0, min_lag=1)), z, y, **{"ckt.block-rows": 200_000})
    for _ in range(1500):
        if not any(busy().values()):
            break
        time.sleep(0.02)
    assert not any(busy().values())


def test_fits_inside_every_worker_thread_do_not_deadlock(client):
    futures = [client.submit(curve, SplineCKT(), pure=False) for _ in range(3)]
    wanted = curve(SplineCKT(), scheduler="threads")
    for future in futures:
        np.testing.assert_allclose(future.result(timeout=120), wanted, atol=1e-8)


@pytest.mark.parametrize("name", ["nearby", "all", "consecutive"])
def test_the_graph_grows_about_linearly_with_the_blocks(client, name):
    sizes = []
    for n_blocks in (10, 40):
        # The window shrinks with the blocks, so that each overlaps as many as before.
        pairs = AllPairs(0.5 / n_blocks) if name == "all" else name
        with logged(client) as finished:
            curve(SplineCKT(pairs=pairs), **{"ckt.block-rows": -(-len(Y) // n_blocks)})
        sizes.append(len(finished))
    assert sizes[1] < 5 * sizes[0]
    assert sizes[1] < 50 * 40


def test_admm_runs_on_both_workers_and_only_small_results_come_back(client, monkeypatch):
    fetched, gather = set(), client.gather

    def noted_gather(futures, *arguments, **options):
        fetched.update(kind(future.key) for future in dask.core.flatten([futures], list))
        return gather(futures, *arguments, **options)

    monkeypatch.setattr(client, "gather", noted_gather)
    model = exact_logit(pairs=AllPairs(0.3))
    with logged(client) as finished:
        curve(model)
    steps = Counter(worker for name, worker, _ in finished if name == "proximal_step")
    largest = defaultdict(int)
    for name, _, size in finished:
        largest[name] = max(largest[name], size)
    assert len(steps) == 2
    assert min(steps.values()) >= steps.total() / 4
    assert model.n_iter_ <= 30
    assert "proximal_step" in fetched
    assert not fetched & {"single_pairs", "block_likelihood", "sort_block", "assemble_block"}
    assert max(largest[name] for name in fetched) < 50_000 < largest["block_likelihood"]


def test_forest_members_grow_on_both_workers(client):
    with logged(client) as finished:
        found = curve(ForestCKT(n_estimators=8))
    assert len({worker for name, worker, _ in finished if name == "grow_members"}) == 2
    np.testing.assert_allclose(found, curve(ForestCKT(n_estimators=8), scheduler="threads"))


def test_progress_shows_on_a_terminal_only(client, monkeypatch):
    assert "Sorting:" in stderr_of_a_fit(monkeypatch, True, 1)
    assert stderr_of_a_fit(monkeypatch, False, 1) == ""


class DieOnce(WorkerPlugin):
    """Ends its own process as it starts a task of one kind, unless a worker already has."""

    name = "die-once"

    def __init__(self, task, after, marker):
        self.task, self.after, self.marker = task, after, marker

    def transition(self, key, start, finish, **details):
        if finish == "executing" and kind(key) == self.task:
            self.after -= 1
            if self.after < 0:
                with suppress(FileExistsError):
                    self.marker.touch(exist_ok=False)
                    os._exit(1)


@contextmanager
def losing_a_worker(client, task, after, tmp_path):
    client.register_plugin(DieOnce(task, after, tmp_path / "died"))
    # Some seconds after a loss, the cluster gives that worker up for good if it is away just then,
    # as it may be in a later test.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}):
        try:
            yield
        finally:
            client.wait_for_workers(2, timeout=120)
            client.unregister_worker_plugin(DieOnce.name)
    assert (tmp_path / "died").exists()
    assert not tasks_left(client)


@pytest.mark.parametrize(
    ("task", "after", "model"),
    [
        ("sort_block", 0, SplineCKT()),
        ("count_alone", 1, SplineCKT(pairs="blockwise")),
        ("count", 1, SplineCKT(pairs="all")),
        ("proximal_step", 5, exact_logit()),
        ("grow_members", 0, ForestCKT(n_estimators=8)),
    ],
    ids=["shuffle", "blockwise", "counting", "admm", "forest"],
)
def test_a_lost_worker_does_not_change_the_curve(client, tmp_path, monkeypatch, task, after, model):
    monkeypatch.setattr(reading, "RUN_ROWS", 200)
    wanted = curve(model, scheduler="threads")
    with losing_a_worker(client, task, after, tmp_path):
        found = curve(model, da.from_array(Z, 250), da.from_array(Y, 500))
    np.testing.assert_allclose(found, wanted, atol=1e-8)


# There are only two steps, and each worker may get one.
@pytest.mark.parametrize(("task", "after"), [("add_up", 1), ("step", 0)])
def test_a_lost_worker_does_not_change_a_large_matrix_of_many_covariates(
    client, tmp_path, task, after
):
    table, names = table_of(SMALL_TABLE + 4000, n_numbers=3, n_labels=0)
    rows, variables = with_noise(table, 1)

    def taus():
        return estimate_matrix(rows, variables, names).table(rows[names][:20])["tau"]

    with dask.config.set(scheduler="threads"):
        wanted = taus()
    with losing_a_worker(client, task, after, tmp_path):
        found = taus()
    np.testing.assert_allclose(found, wanted, atol=1e-8)


def allocator_settings():
    mallopt = mock.Mock()
    with mock.patch.object(allocator, "_mallopt", return_value=(mallopt, 65536)):
        allocator.reusing_memory()(list)()
    return [call.args for call in mallopt.call_args_list]


def test_a_worker_process_reuses_memory_and_gets_its_settings_back(client):
    settings = client.submit(allocator_settings).result()
    assert settings == [(-1, 64 << 20), (-3, 5 << 20), (-1, 65536), (-3, 128 << 10)]
    assert allocator_settings() == []


def on_both(client, fit):
    """The fit of some returns on the cluster, in shuffled blocks, and that in this process."""
    returns = garch_returns(700)[0].reset_index()
    lazy = dd.from_pandas(returns[:650].sample(frac=1, random_state=0), 3, sort=False)
    with dask.config.set(ON_WORKERS), logged(client) as log:
        there = fit(lazy, ["a", "b", "c"], time="date")
    with dask.config.set(scheduler="threads"):
        here = fit(lazy.compute(), ["a", "b", "c"], time="date")
    return there, here, returns[650:], {name for name, *_ in log}


def test_a_memory_on_the_workers(client):
    there, here, later, ran = on_both(client, partial(estimate_matrix, memory="auto"))
    assert "started" in ran
    np.testing.assert_allclose(there.forecast(later), here.forecast(later), atol=0.01)


def test_risk_with_a_volatility_on_the_workers(client):
    pytest.importorskip("pyvinecopulib")
    there, here, later, ran = on_both(client, partial(fit_copula, family="gaussian"))
    assert "walked" in ran
    found, expected = (own.update(later).risk({"a": 1, "b": 2}) for own in (there, here))
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_a_vine_on_the_workers(client):
    pytest.importorskip("pyvinecopulib")
    there, here, later, ran = on_both(client, partial(fit_copula, family="vine"))
    assert "vine" in ran
    np.testing.assert_allclose(there.edges()["tau"], here.edges()["tau"], atol=0.01)
    np.testing.assert_allclose(there.log_density(later), here.log_density(later), atol=0.05)


def break_import(package):
    sys.modules[f"kept {package}"], sys.modules[package] = sys.modules.get(package), None


def mend_import(package):
    del sys.modules[package]
    if kept := sys.modules.pop(f"kept {package}"):
        sys.modules[package] = kept


@pytest.mark.parametrize(
    ("package", "fit"),
    [
        ("xgboost", lambda rows: XGBoostCKT().fit(Z, Y)),
        ("xgboost", lambda rows: estimate(rows, ("a", "b"), "z", "xgboost", search=True)),
        ("pyvinecopulib", lambda rows: fit_copula(rows, ["a", "b"], "z")),
    ],
)
def test_a_worker_that_lacks_an_extra_is_named_before_any_task(client, package, fit):
    pytest.importorskip(package)
    worker, other = client.nthreads()
    rows = dd.from_pandas(pd.DataFrame(Y, columns=["a", "b"]).assign(z=Z), 2)
    client.run(break_import, package, workers=[worker])
    try:
        with (
            mock.patch.object(client, "persist", side_effect=AssertionError),
            mock.patch.object(client, "compute", side_effect=AssertionError),
            pytest.raises(ImportError, match=f"{package} is not installed on worker") as refusal,
        ):
            fit(rows)
    finally:
        client.run(mend_import, package, workers=[worker])
    assert (worker in str(refusal.value), other in str(refusal.value)) == (True, False)


def test_a_workers_notice_reaches_the_client(client):
    with warnings.catch_warnings(record=True, action="always") as caught:
        client.submit(notices.warn, "A line was skipped.").result()
        deadline = time.monotonic() + 60
        while not texts(caught) and time.monotonic() < deadline:
            time.sleep(0.01)
    assert texts(caught) == ["A line was skipped."]


def test_only_the_users_own_large_graph_is_warned_of(client):
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": 1}),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        curve(SplineCKT())
        assert not texts(caught)
        client.submit(abs, -1).result()
    assert "Sending large graph" in texts(caught)[0]
