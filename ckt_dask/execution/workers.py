"""A cluster's workers: whether they run the same ckt_dask, and whether a task runs on one."""

import pkgutil
import sys
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from ckt_dask.errors import SetupError
from ckt_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

# A standard-library function looks this up, so the question itself needs no ckt_dask there.
_VERSION = "ckt_dask:__version__"
_PATIENCE_SECONDS = 10
_NAMES_SHOWN = 3


def this_worker() -> Any:
    """The worker whose task is running in this thread, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def stop_if_cancelled() -> None:
    """For a long task. Dask cannot stop one that has begun, and its worker would stay busy."""
    if (worker := this_worker()) is not None:
        from distributed import Reschedule

        if getattr(worker.state.tasks.get(worker.get_current_task()), "state", "") == "cancelled":
            raise Reschedule


def check_workers(client: "Client") -> None:
    """Raise RuntimeError if the scheduler or a worker lacks ckt_dask or has another version.

    This costs two round trips and no task. A worker that dies or stays silent passes: the
    scheduler gives its work to the others.
    """
    answers = {"the scheduler": _ask_scheduler(client)}
    answers |= {f"worker {name}": answer for name, answer in sorted(_ask_workers(client).items())}
    faults = defaultdict(list)
    for name, answer in answers.items():
        if fault := _fault(answer):
            faults[fault].append(name)
    if faults:
        found = "; ".join(f"{fault} on {_listed(names)}" for fault, names in faults.items())
        raise SetupError(
            f"The cluster cannot run this fit: {found}. Install ckt_dask {__version__}, "
            "the version in use here, on the scheduler and every worker ('pip install .' in the "
            "same checkout), then restart them."
        )


def _ask_scheduler(client: "Client") -> object:
    try:
        return client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except Exception as error:
        # Like a worker's, this answer is judged by _fault; a site may forbid the call itself.
        return error


def _ask_workers(client: "Client") -> dict[str, object]:
    try:
        return client.run(
            pkgutil.resolve_name, _VERSION, on_error="return", callback_timeout=_PATIENCE_SECONDS
        )
    except TimeoutError:
        return {}


def _fault(answer: object) -> str | None:
    # A bare folder named ckt_dask imports, but has no version.
    if isinstance(answer, ImportError | AttributeError):
        return "ckt_dask is not installed"
    if isinstance(answer, str) and answer != __version__:
        return f"ckt_dask is version {answer}"
    return None


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    return f"{shown} and {len(names) - _NAMES_SHOWN} more" if names[_NAMES_SHOWN:] else shown
