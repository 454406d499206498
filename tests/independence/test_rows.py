"""Rows that depend on each other, stated or not."""

import numpy as np
import pandas as pd
import pytest

from tests.independence.tables import confounded, rejections, run, series


def in_time(rng, shared=0.0):
    z, first, second = series(rng, 0.8, 3, 600)
    return {"x": z**2 + first, "y": z**2 + second + shared * first, "z": z}


def unstated(rng, shared=0.0):
    return run(in_time(rng, shared))


def shuffled(rng, shared=0.0):
    order = rng.permutation(600)
    return run({name: own[order] for name, own in in_time(rng, shared).items()}, time=order)


def volatile(rng, shared=0.0):
    x, y = np.exp(series(rng, 0.95, 2, 600)) * rng.normal(size=(2, 600))
    return run({"x": x, "y": y + shared * x})


def taking_turns(rng, shared=0.0):
    x, y = series(rng, 0.8, 2, 20, 60).mT.reshape(2, -1)
    return run({"x": x, "y": y + shared * x, "series": (np.arange(1200) % 20).astype(str)})


def seasonal(rng, shared=0.0):
    x, y = series(rng, 0.4, 2, 1500) + 2 * np.cos(2 * np.pi * np.arange(1500) / 365.25)
    return run({"x": x, "y": y + shared * x, "date": pd.date_range("2001", periods=1500)})


def grouped(rng, shared=0.0):
    group = rng.integers(40, size=600)
    x, y = rng.normal(size=(2, 40))[:, group] + rng.normal(size=(2, 600))
    return run({"x": x, "y": y + shared * x, "z": rng.normal(size=600)}, groups=group)


def resampled(rng, shared=0.0):
    table = confounded(rng.integers(1000), 300)
    return run(table.assign(y=table["y"] + shared * table["x"]).iloc[rng.integers(300, size=900)])


@pytest.mark.parametrize(
    "draw", [unstated, shuffled, volatile, taking_turns, seasonal, grouped, resampled]
)
def test_the_size_holds_and_a_dependence_is_still_found(draw):
    assert rejections(draw) <= 6
    assert rejections(lambda rng: draw(rng, 1.0), 5) == 5


def test_the_summary_says_what_was_allowed_for():
    rng = np.random.default_rng(0)
    assert "the order of the rows" in unstated(rng).summary().lines["Time"]
    assert "copies" in resampled(rng).summary().lines["Groups"]
    assert not {"Time", "Groups"} & set(run(confounded(0)).summary().lines)


def test_short_series_side_by_side_are_no_memory():
    x, y = np.random.default_rng(0).normal(size=(2, 600))
    test = run({"x": x, "y": y + 0.5 * x, "subject": (np.arange(600) // 2).astype(str)})
    assert "Time" not in test.summary().lines
    assert test.pvalue < 1e-4
