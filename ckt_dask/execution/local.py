"""Run a graph in this process, so that Ctrl-C also stops the tasks that have begun."""

import contextvars
import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask
import dask.local
import dask.system
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task

# The annotations of a task that takes next to no time, and so may go ahead of the others.
QUICK = {"priority": 1}
# A larger graph is worth the threads' start, and not the time to look for a chain in it.
_LONGEST_CHAIN = 16


def run_locally(
    scheduler: Callable[..., Any],
    tasks: Sequence[Delayed],
    finished: Callable[[Any, int, int], None],
) -> list[Any]:
    """The tasks' values.

    After each task, `finished` gets its result, the number of tasks done, and the number in all.
    """

    def after_task(key: object, result: object, graph: object, state: Any, worker: object) -> None:
        done = len(state["finished"])
        left = len(state["ready"]) + len(state["waiting"]) + len(state["running"])
        finished(result, done, done + left)

    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    if scheduler not in (dask.threaded.get, dask.local.get_sync) or dask.config.get("pool", None):
        return list(dask.compute(*tasks, scheduler=scheduler, callbacks=callbacks))
    # dask.compute would take longer over a small graph than its tasks do.
    layers = {name: layer for own in tasks for name, layer in layers_of(own).items()}
    graph = {key: node for layer in layers.values() for key, node in layer.items()}
    keys = [own.key for own in tasks]
    values = {key: node() for key, node in graph.items() if isinstance(node, DataNode)}
    waiting = [key for key in graph if key not in values]
    if not waiting:
        return [values[key] for key in keys]
    # A lone task leaves nothing to schedule, but only Dask can show it to a user's callbacks.
    is_lone = len(keys) == 1 and waiting == keys
    if is_lone and isinstance(graph[keys[0]], Task) and not Callback.active:
        result = graph[keys[0]](values)
        finished(result, 1, 1)
        return [result]
    if scheduler is dask.local.get_sync or _is_one_chain(graph, _quick_keys(layers)):
        return list(dask.local.get_sync(graph, keys, callbacks=callbacks))
    pool = _Threads(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
    try:
        return list(scheduler(graph, keys, pool=pool, callbacks=callbacks))
    except KeyboardInterrupt:
        pool.interrupt()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def layers_of(own: Delayed) -> dict[Any, Any]:
    """A plain graph counts as one layer, under its own key."""
    graph = own.__dask_graph__()
    return getattr(graph, "layers", None) or {own.key: graph}


def _quick_keys(layers: dict[Any, Any]) -> set[Any]:
    """Those of the tasks that are marked as `QUICK`."""
    return {key for key, layer in layers.items() if getattr(layer, "annotations", None) == QUICK}


def _is_one_chain(graph: dict[Any, Any], quick: set[Any]) -> bool:
    """Whether no two tasks but `quick` ones could run at once, so that threads would cost time."""
    known = {key for key, node in graph.items() if isinstance(node, DataNode)}
    waiting = {key: node for key, node in graph.items() if key not in known}
    while 1 < len(waiting) < _LONGEST_CHAIN:
        ready = {key for key, node in waiting.items() if _needs(node) <= known}
        done = ready & quick or ready
        if not done or len(done - quick) > 1:
            return False
        known |= done
        waiting = {key: node for key, node in waiting.items() if key not in done}
    return len(waiting) < 2


def _needs(node: Any) -> frozenset[Any]:
    """A task in Dask's older form, a tuple, counts as ready."""
    return getattr(node, "dependencies", frozenset())


class _Threads(ThreadPoolExecutor):
    """Python gives Ctrl-C to the main thread alone, and waits for the others as it exits."""

    def __init__(self, n_threads: int) -> None:
        super().__init__(n_threads, "ckt")
        self._busy, self._guard = set[int](), threading.Lock()

    def submit(self, function: Callable[..., Any], /, *inputs: Any, **named: Any) -> Future[Any]:
        def run() -> Any:
            self._busy.add(threading.get_ident())
            try:
                return function(*inputs, **named)
            finally:
                with self._guard:
                    self._busy.discard(threading.get_ident())

        # As in Dask's own pool, a task sees its caller's context variables.
        return super().submit(contextvars.copy_context().run, run)

    def interrupt(self) -> None:
        """Raise KeyboardInterrupt in each running task, once it is back from compiled code."""
        with self._guard:
            for thread in list(self._busy):
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
                )
