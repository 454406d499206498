"""A one-line display of the current stage, shown on a terminal once a fit has taken a while."""

import sys
import time

_QUIET_SECONDS = 2.0
_WIDTH = 24


class Progress:
    def __init__(self) -> None:
        self.on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._started = self._drawn_at = time.monotonic()
        self._length = 0

    def show(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not self.on_terminal or now - self._started < _QUIET_SECONDS:
            return
        if now - self._drawn_at >= 0.1:
            bar = "#" * (_WIDTH * done // max(total, 1))
            self._draw(f"{stage} [{bar:<{_WIDTH}}] {done}/{total}, {now - self._started:.0f} s")
            self._drawn_at = now

    def clear(self) -> None:
        if self._length:
            self._draw("")

    def _draw(self, line: str) -> None:
        print(f"\r{line:<{self._length}}\r", end="", file=sys.stderr, flush=True)
        self._length = len(line)
