"""Blockwise pairs are the nearby pairs of each run, and say so when the runs differ."""

import warnings
from dataclasses import replace
from itertools import count, pairwise

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

from ckt_dask import BlockwisePairs, LogitCKT, NearbyPairs, SplineCKT, datasets, estimate, load
from ckt_dask.datasets.copulas import gaussian
from ckt_dask.execution import room, runner
from ckt_dask.execution.runner import Runner, task
from ckt_dask.rows import reading
from tests import naive
from tests.pairs.cases import (
    arguments,
    assert_same_pairs,
    blocks_of,
    draw,
    expected_pairs,
    listed,
    mode_for,
    pooled,
)
from tests.pairs.test_pooling import corner, row_moments

GRID = np.linspace(0.05, 0.95, 19)


@pytest.fixture
def runs_of(monkeypatch):
    return lambda n_rows: monkeypatch.setattr(reading, "RUN_ROWS", n_rows)


@pytest.mark.parametrize(
    "traits", ["plain", "heavy levels", "cyclic levels groups", "missing weights"]
)
def test_the_pairs_are_those_of_each_run_by_itself(traits, runs_of):
    runs_of(40)
    data, nearby, expected = draw(traits, n=125), mode_for("nearby", traits), []
    if data.weight is not None:
        data.weight = data.weight / np.nanmax(data.weight)
    for low, high in pairwise([0, 41, 83, 125]):
        y = np.full(data.y.shape, np.nan)
        y[low:high] = data.y[low:high]
        expected += expected_pairs(replace(data, y=y), nearby)
    mode, (inputs, cyclic) = BlockwisePairs(nearby.k, nearby.max_distance), arguments(data)
    assert_same_pairs(listed(data, mode, 70), expected, data.periods)
    pool = pooled(inputs, mode, cyclic, 70)
    np.testing.assert_allclose(pool.totals, naive.totals(expected))
    if data.weight is None:
        np.testing.assert_allclose(
            row_moments(pool), corner(naive.covariance(expected, range(125)))
        )


@pytest.mark.parametrize("setting", ["reference", "2d-2"])
def test_a_single_run_gives_the_nearby_fit(setting):
    Z, y = datasets.simulate(setting, 1500)
    ours, theirs = (SplineCKT(pairs=pairs).fit(Z, y) for pairs in ("blockwise", "nearby"))
    np.testing.assert_allclose(ours.predict(Z[:50]), theirs.predict(Z[:50]))
    # The rows' order decides which of them are compared for what the margins leave.
    both = (own.predict_interval(Z[:50]) for own in (ours, theirs))
    np.testing.assert_allclose(*both, atol=2e-4)


def test_chunks_change_nothing_and_the_curve_is_the_nearby_one(runs_of):
    runs_of(10_000)
    z, y = datasets.simulate("reference", 60_000)
    whole = SplineCKT(pairs="blockwise").fit(z, y)
    with blocks_of(13_000):
        lazy = SplineCKT(pairs="blockwise").fit(da.from_array(z, 7001), da.from_array(y, (9000, 2)))
    np.testing.assert_allclose(lazy.predict_interval(GRID), whole.predict_interval(GRID), atol=1e-7)
    np.testing.assert_allclose(whole.predict(GRID), SplineCKT().fit(z, y).predict(GRID), atol=0.008)


def table(n=40_000, seed=0):
    """Both margins and tau move with z."""
    z, *noise = np.random.default_rng(seed).random((3, n))
    return z, np.column_stack(gaussian(0.6 * z, np.array(noise))) + 3 * z[:, None]


def spoil(how, z, y):
    late = np.arange(len(z)) >= 0.75 * len(z)
    if how == "sorted by a variable":
        return z[np.argsort(y[:, 0])], y[np.argsort(y[:, 0])]
    if how == "a shift":
        y[late, 1] += 0.25
    elif how == "a wider spread":
        y[late, 1] = 3 * z[late] + 1.5 * (y[late, 1] - 3 * z[late])
    elif how == "a shift that changes sign":
        y[late, 1] += 0.4 * np.sign(z[late] - 0.5)
    else:
        noise = np.random.default_rng(1).random((2, late.sum()))
        y[late] = np.column_stack(gaussian(0.6 * z[late] - 0.2, noise)) + 3 * z[late, None]
    return z, y


@pytest.mark.parametrize(
    ("how", "named"),
    [
        ("sorted by a variable", "distribution of 'X1'"),
        ("a shift", "distribution of 'X2'"),
        ("a wider spread", "distribution of 'X2'"),
        ("a shift that changes sign", "distribution of 'X2'"),
        ("another tau", "differ in tau, given"),
    ],
)
def test_runs_that_differ_are_refused(how, named, runs_of):
    runs_of(5000)
    with pytest.raises(ValueError, match=named):
        LogitCKT("psi1", 0.0, pairs="blockwise").fit(*spoil(how, *table()))


@pytest.mark.parametrize("order", ["random", "by z", "by level", "by one of two covariates"])
def test_an_order_that_only_the_covariates_explain_gets_none(order, runs_of):
    runs_of(5000)
    z, y = table(seed=2)
    other = np.random.default_rng(3).random(len(z))
    Z = pd.DataFrame({"z": z})
    if order == "by level":
        Z["kind"], y = np.where(other < 0.3, "a", "b"), y + 2 * (other[:, None] < 0.3)
    elif order == "by one of two covariates":
        Z["other"] = other
    index = np.argsort({"random": other, "by level": other}.get(order, z))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = SplineCKT(pairs="blockwise").fit(Z.iloc[index], y[index])
    assert np.abs(model.predict(Z[:500]) - 0.6 * z[:500]).mean() < 0.015


def test_lazy_rows_are_read_three_times_and_never_persisted(runs_of, monkeypatch):
    runs_of(2000)
    z, y = datasets.simulate("reference", 8000)
    reads, kept, persist = count(), [], runner.Runner.persist

    def counted(block):
        next(reads)
        return block

    def recorded(self, stage, *arguments):
        kept.append(stage)
        return persist(self, stage, *arguments)

    monkeypatch.setattr(runner.Runner, "persist", recorded)
    lazy = da.from_array(y, (2000, 2)).map_blocks(counted, meta=y[:0])
    SplineCKT(pairs="blockwise").fit(da.from_array(z, 2000), lazy)
    assert next(reads) == 3 * 4
    assert kept == ["Surveying", "Counting pairs"]


def test_an_input_that_changes_between_passes_is_refused():
    import dask.dataframe as dd

    z, y = datasets.simulate("reference", 1000)
    frame, reads = pd.DataFrame({"z": z, "a": y[:, 0], "b": y[:, 1]}), count()
    lazy = dd.from_pandas(frame, 1).map_partitions(lambda part: part[next(reads) :], meta=frame)
    with pytest.raises(ValueError, match="other rows when it was read again"):
        SplineCKT(pairs="blockwise").fit(lazy["z"], lazy[["a", "b"]])


def test_rows_that_do_not_fit_suggest_blockwise_pairs(monkeypatch):
    monkeypatch.setattr(room, "_ALWAYS_FITS", 0)
    z, y = (da.from_array(a, 500) for a in datasets.simulate("reference", 4000))
    monkeypatch.setattr(runner, "free_memory", lambda: 200e3)
    with pytest.warns(UserWarning, match="about 4,000 rows.*pairs='blockwise'") as told:
        SplineCKT(pairs=NearbyPairs(4)).fit(z, y)
    assert len(told) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SplineCKT(pairs="blockwise").fit(z, y)
        monkeypatch.setattr(runner, "free_memory", lambda: 2e6)
        SplineCKT().fit(z, y)


def test_rows_that_will_not_fit_are_announced_before_all_are_read(monkeypatch):
    monkeypatch.setattr(room, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(runner, "free_memory", lambda: 200e3)
    z, y = (da.from_array(a, 100) for a in datasets.simulate("reference", 4000))
    read = []
    y = y.map_blocks(lambda block: read.append(len(block)) or block, meta=np.empty((0, 2)))
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="about 4,000 rows"):
            SplineCKT().fit(z, y)
    assert sum(read) < 4000


def test_a_blockwise_model_saves_with_its_parameters(weather, tmp_path):
    model = SplineCKT(pairs=BlockwisePairs(k=12), ties="b")
    result = estimate(weather, ("temp_max", "temp_min"), "wind", model, time="date")
    result.save(tmp_path / "m.ckt")
    assert load(tmp_path / "m.ckt").model.pairs == BlockwisePairs(k=12)
    assert "blockwise, k = 12" in str(result.summary())


def test_parts_added_in_waves_keep_their_sum():
    parts = [task(int, number) for number in range(200)]
    with Runner(here=True) as runner:
        left = runner.in_waves("Adding", sum, parts)
        assert len(left) <= max(48, 16 * runner.n_threads)
        assert sum(runner.compute("Adding", left)) == 199 * 100
