"""Progress is drawn on a terminal or in a notebook, and nowhere else."""

import io
import subprocess
import sys
import threading
from itertools import count
from types import SimpleNamespace

import pytest

from ckt_dask import SplineCKT
from ckt_dask.execution import progress
from ckt_dask.execution.runner import Runner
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
    assert "Sorting: " in shown
    assert "Counting pairs: " in shown
    assert "\n" not in shown
    assert shown.split("\r")[-2].isspace()


@pytest.mark.parametrize(("on_terminal", "seconds_per_look"), [(False, 1), (True, 0)])
def test_a_pipe_or_a_short_fit_gets_nothing(monkeypatch, on_terminal, seconds_per_look):
    assert stderr_of_a_fit(monkeypatch, on_terminal, seconds_per_look) == ""


class Terminal(io.StringIO):
    """It says when something has been written to it."""

    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        length = super().write(text)
        self.written.set()
        return length


def test_the_bar_appears_and_is_redrawn_while_one_long_task_runs(monkeypatch):
    terminal = Terminal()
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)

    def long_task():
        assert terminal.getvalue() == ""
        clock.monotonic = lambda: 10
        while terminal.getvalue().count("Pondering: ") < 3:
            assert terminal.written.wait(timeout=60)
            terminal.written.clear()

    with Runner() as runner:
        runner.call("Pondering", long_task)
    assert terminal.getvalue().split("\r")[-2].isspace()
    assert "ckt-progress" not in [thread.name for thread in threading.enumerate()]


NOTEBOOK = """
import sys, types
shell = types.SimpleNamespace(kernel=None, config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules["ipywidgets"] = None
from ckt_dask.execution import progress
bar = progress.Progress()
bar.show("Early", 1, 2)
assert bar.visible and "tqdm" not in sys.modules
progress._QUIET_SECONDS = 0
bar.show("Sorting", 1, 2)
bar.clear()
"""


def test_a_notebook_without_widgets_gets_a_bar_and_no_warning():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Sorting: " in done.stderr
    assert "Early" not in done.stderr
    assert "Warning" not in done.stderr
