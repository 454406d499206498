"""The steps that keep the fixed cost of a reading low give what the plain ones would."""

import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback

from ckt_dask.execution.runner import Runner, known, task
from ckt_dask.files.frames import columns_named
from ckt_dask.rows import survey
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.tables import tally


@pytest.mark.parametrize("n_rows", [0, 1, 500])
def test_a_tally_is_numpys(n_rows):
    values = np.random.default_rng(0).normal(size=n_rows).round(1)
    np.testing.assert_equal(tally(values), np.unique(values, return_counts=True))


@pytest.mark.parametrize("names", [[], ["b"], ["c", "a"]])
def test_named_columns_are_those_that_pandas_selects(names):
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": ["u", "v"], "c": [3, 4]}, index=[7, 5])
    pd.testing.assert_frame_equal(columns_named(frame, names), frame[names])


def test_a_survey_counts_its_pairs_on_first_use_and_once_for_all_its_copies(monkeypatch):
    calls = []
    monkeypatch.setattr(survey, "sum_all_pairs", lambda *columns: calls.append(columns))
    values = np.random.default_rng(0).normal(size=(100, 3))
    with Runner(here=True) as runner:
        rows = prepare_rows(runner, Inputs(values[:, :1], values[:, 1:]), None, 0)
    assert not calls
    half = rows.survey.of_one_in(2)
    assert half.overall is rows.survey.overall
    assert half.support is rows.support
    assert len(calls) == 1


def test_a_lone_task_reaches_the_watcher_and_a_users_callback():
    lone = task(abs, known(-3))
    watched, called_back = [], []
    with Runner(here=True) as runner:
        runner.persist("Testing", [lone], watched.append)
        with Callback(posttask=lambda key, result, *state: called_back.append(result)):
            assert runner.compute("Testing", [lone]) == [3]
    assert watched == called_back == [3]
