"""Progress is drawn on a terminal, and nowhere else."""

import io
import sys
from itertools import count
from types import SimpleNamespace

import pytest

from ckt_dask import SplineCKT
from ckt_dask.execution import progress
from tests.pairs.cases import blocks_of, draw


def stderr_of_a_fit(monkeypatch, on_terminal, seconds_per_look):
    """Standard error, under a clock that moves only when it is read."""
    stream, data = io.StringIO(), draw("plain", 300)
    stream.isatty = lambda: on_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    clock = SimpleNamespace(monotonic=count(0, seconds_per_look).__next__)
    monkeypatch.setattr(progress, "time", clock)
    with blocks_of(100):
        SplineCKT(ties="b").fit(data.z, data.y)
    return stream.getvalue()


def test_a_long_fit_shows_its_stages_and_wipes_the_line(monkeypatch):
    shown = stderr_of_a_fit(monkeypatch, True, 1)
    assert "Sorting [" in shown
    assert "Counting pairs [" + "#" * 24 in shown
    assert "\n" not in shown
    assert shown.split("\r")[-2].isspace()


@pytest.mark.parametrize(("on_terminal", "seconds_per_look"), [(False, 1), (True, 0)])
def test_a_pipe_or_a_short_fit_gets_nothing(monkeypatch, on_terminal, seconds_per_look):
    assert stderr_of_a_fit(monkeypatch, on_terminal, seconds_per_look) == ""
