"""A progress bar for the current stage, on a terminal or in a notebook, once a fit is slow."""

import sys
import threading
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any

_QUIET_SECONDS = 2.0
# The bar counts whole seconds, so drawing it more often would show nothing new.
_TICK_SECONDS = 0.5
# Tasks differ too much in length for a rate or a remaining time to mean anything.
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"


class Progress:
    """One bar for all the stages of a fit. `visible` says whether a slow fit will show it."""

    def __init__(self) -> None:
        self.visible = sys.stderr is not None and (sys.stderr.isatty() or _in_notebook())
        self._started = time.monotonic()
        self._bar: Any = None
        self._latest: tuple[str, int, int] | None = None
        self._stage = ""
        self._drawing = threading.Lock()
        self._ticker: threading.Thread | None = None
        self._ended = threading.Event()

    def start(self) -> None:
        """Keep the bar's clock going until `clear`, even while no task ends."""
        if self.visible and self._ticker is None:
            self._ended.clear()
            self._ticker = threading.Thread(target=self._tick, name="ckt-progress", daemon=True)
            self._ticker.start()

    def show(self, stage: str, done: int, total: int) -> None:
        """Report that `done` of the `total` tasks of `stage` have finished."""
        if self.visible:
            self._latest = stage, done, total
            self._draw()

    def clear(self) -> None:
        """Remove the bar."""
        if self._ticker is not None:
            self._ended.set()
            self._ticker.join()
            self._ticker = None
        if self._bar is not None:
            # A notebook keeps an unfinished bar on the page, in red.
            self._bar.n = self._bar.total
            self._bar.close()
            self._bar = None

    def _tick(self) -> None:
        while not self._ended.wait(_TICK_SECONDS):
            self._draw()

    def _draw(self) -> None:
        with self._drawing:
            if self._latest is None or time.monotonic() - self._started < _QUIET_SECONDS:
                return
            stage, done, total = self._latest
            if self._bar is None:
                self._bar = _new_bar(stage, total)
            elif (stage, total) != (self._stage, self._bar.total) or done < self._bar.n:
                self._bar.set_description(stage, refresh=False)
                self._bar.reset(total)
            self._stage = stage
            self._bar.update(done - self._bar.n)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _new_bar(stage: str, total: int) -> Any:
    # Without ipywidgets tqdm.auto warns, and then draws a text bar, which serves as well.
    has_widgets = _in_notebook() and find_spec("ipywidgets") is not None
    tqdm = import_module("tqdm.auto" if has_widgets else "tqdm").tqdm

    return tqdm(
        desc=stage, total=total, leave=False, miniters=0, dynamic_ncols=True, bar_format=_FORMAT
    )
