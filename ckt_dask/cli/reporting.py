"""Turn warnings into notes and errors into messages, on standard error."""

import os
import sys
import warnings
from collections.abc import Callable

BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


def tell(text: str) -> None:
    # On a terminal the line may hold a progress bar.
    print("\r\x1b[K" * sys.stderr.isatty() + text, file=sys.stderr, flush=True)


def run_reported(command: Callable[[], None]) -> int:
    """Return the exit status. Only an error that no input explains keeps its traceback."""
    told = set()

    def note(message: Warning | str, *where: object, **more: object) -> None:
        if (text := " ".join(str(message).split())) not in told:
            told.add(text)
            tell(f"Note: {text}")

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = note
            command()
            sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, which would fail aloud.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except Exception as error:
        if (message := _explain(error)) is None:
            raise
        tell(f"ckt: error: {message}")
        return BAD_INPUT
    return 0


def _explain(error: Exception) -> str | None:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows or pairs, or a cluster (--scheduler)."
    if type(error).__name__ == "KilledWorker":
        return (
            "Workers died on the same task again and again, most likely for lack of memory. "
            "Give each more, or lower the Dask setting ckt.block-rows."
        )
    if type(error).__name__ in ("FutureCancelledError", "CancelledError"):
        return f"The cluster cancelled the work ({error}). Check that it is running, and try again."
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return None
