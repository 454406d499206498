"""The one place where tasks are handed to Dask: a cluster if there is one, else its threads."""

import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from operator import getitem
from typing import Any

import dask
import dask.base
import dask.system
import dask.threaded
import psutil
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from ckt_dask.errors import InputError
from ckt_dask.execution.local import QUICK, layers_of, run_locally
from ckt_dask.execution.progress import Progress
from ckt_dask.execution.workers import check_extra, check_workers, this_worker
from ckt_dask.extras import Extra
from ckt_dask.warning import ignoring, on_callers_behalf

_FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 125_000, 2_000_000
# Counting takes about 200 bytes a row, and should fit in the fifth of memory that Dask keeps free.
_MEMORY_PER_BLOCK_ROW = 1000
_GATHER_BYTES = 256_000_000
# A larger wave holds more, and leaves threads idle less often at its end.
_FEWEST_IN_WAVE, _WAVE_PER_THREAD = 48, 16


def task(function: Callable[..., Any], /, *inputs: Any, **constants: Any) -> Delayed:
    """A lazy call. `inputs` may be tasks, or lists and dicts of them; `constants` stay closed.

    dask.delayed would copy the graph behind each task in a list, so that shared work ran again for
    every use, and would let go of the futures in it.
    """
    return _task(partial(function, **constants), inputs)


def _task(function: Callable[..., Any], inputs: Sequence[Any], **annotations: Any) -> Delayed:
    key, needed = f"{_name_of(function)}-{uuid.uuid4().hex}", list[Delayed]()
    call = Task(key, function, *(_refer(item, needed) for item in inputs))
    layers, below = dict[str, Any](), dict[str, set[str]]()
    # HighLevelGraph.from_collections would take five times as long, to check its inputs.
    for own in needed:
        layers |= layers_of(own)
        below |= getattr(own.__dask_graph__(), "dependencies", {own.key: set()})
    layers[key] = MaterializedLayer({key: call}, dask.get_annotations() | annotations)
    below[key] = {layer for own in needed for layer in own.__dask_layers__()}
    return Delayed(key, HighLevelGraph(layers, below))


def _name_of(function: Callable[..., Any]) -> str:
    """Dask's own `funcname` would print a callable object whole, with all its arrays."""
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("_<>")


def at_once(function: Callable[..., Any], /, *inputs: Any, **constants: Any) -> Delayed:
    """A quick task that goes ahead of all others, while its large input is still in memory."""
    return _task(partial(function, **constants), inputs, **QUICK)


def unpack(whole: Delayed, length: int) -> list[Delayed]:
    """A task for each item. Left for later, each would fetch the whole back from disk."""
    return [at_once(getitem, whole, index) for index in range(length)]


def handed_over(tasks: list[Delayed]) -> Iterator[Delayed]:
    """The tasks, once. Then the list is empty, and no longer keeps their inputs alive."""
    yield from tasks
    tasks.clear()


def _refer(value: Any, needed: list[Delayed]) -> Any:
    if isinstance(value, Delayed):
        needed.append(value)
        return TaskRef(value.key)
    if type(value) in (list, tuple):
        items = Task(None, _as_list, *(_refer(item, needed) for item in value))
        return items if type(value) is list else Task(None, tuple, items)
    if type(value) is dict:
        return Task(None, dict, _refer(list(value.items()), needed))
    return value


def _as_list(*items: Any) -> list[Any]:
    return list(items)


def combine(
    function: Callable[[list[Any]], Any], parts: Sequence[Delayed], fan_in: int = 16
) -> Delayed:
    """Reduce `parts` in a tree of fixed shape, so that a rerun rounds in the same way.

    Each sum goes ahead of other work, so that few parts wait in memory.
    """
    level = list(parts)
    while True:
        level = [at_once(function, level[i : i + fan_in]) for i in range(0, len(level), fan_in)]
        if len(level) == 1:
            return level[0]


def sending_data() -> AbstractContextManager[None]:
    """Arrays in memory go in the graph on purpose: scattered data dies with its worker."""
    return ignoring("Sending large graph")


class Runner:
    """Runs the stages of one fit. As a context, it cancels them all if the fit is interrupted."""

    def __init__(self, most_block_rows: int = MOST_BLOCK_ROWS, here: bool = False) -> None:
        """With `here`, the tasks run in this process even if there is a cluster."""
        self._most_block_rows = most_block_rows
        # A fit that is itself a task, as in a grid search, must not wait for the cluster's threads.
        name = "synchronous" if this_worker() else "threads" if here else None
        self._scheduler = dask.base.get_scheduler(scheduler=name) or dask.threaded.get
        owner = getattr(self._scheduler, "__self__", None)
        self.client: Any = owner if hasattr(owner, "scheduler_info") else None
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._progress = Progress()

    def __enter__(self) -> "Runner":
        if self.client:
            check_workers(self.client)
        _SINGLE_BLAS.acquire()
        self._progress.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        _SINGLE_BLAS.release()
        self._progress.clear()
        if kind is not None and self.client and self.client.status == "running":
            # Dask then drops the work. Client.cancel can trip the scheduler on tasks that no
            # future holds, and the client would lose the user's own data with its connection.
            for future in list(self._futures):
                future.release()

    def _threads(self) -> dict[str, int]:
        """By worker, as they are now: an adaptive cluster gets its workers during the fit."""
        return self.client.nthreads() if self.client else {}

    @property
    def n_threads(self) -> int:
        return sum(self._threads().values()) or dask.system.CPU_COUNT

    def block_rows(self, n_rows: int, most: float = MOST_BLOCK_ROWS) -> int:
        """The rows per block: the user's setting, or enough blocks to keep every thread busy."""
        chosen = _setting("ckt.block-rows", least=1)
        if chosen is not None:
            return chosen
        size = _FEWEST_BLOCK_ROWS
        if n_rows > 8 * size:
            n_threads = self.n_threads
            affordable = sum(self.memory()) / n_threads / _MEMORY_PER_BLOCK_ROW
            size = max(int(min(-(-n_rows // (8 * n_threads)), affordable)), size)
        return int(min(size, most, self._most_block_rows))

    @property
    def gather_bytes(self) -> int:
        chosen = _setting("ckt.gather-bytes", least=0)
        return _GATHER_BYTES if chosen is None else chosen

    def memory(self) -> list[float]:
        """The bytes that each process which does the work can hold."""
        here = free_memory()
        workers = self.client.scheduler_info(n_workers=-1)["workers"] if self.client else {}
        return [worker["memory_limit"] or here for worker in workers.values()] or [here]

    def spread(self, build: Callable[[Any], Delayed], items: Sequence[Any]) -> list[Delayed]:
        """One task per item, dealt out in turn: Dask would pile them up beside a shared input."""
        workers = sorted(self._threads())
        if len(workers) < 2:
            return [build(item) for item in items]
        tasks = []
        for index, item in enumerate(items):
            with dask.annotate(workers=[workers[index % len(workers)]], allow_other_workers=True):
                tasks.append(build(item))
        return tasks

    def persist(
        self, stage: str, tasks: Iterable[Delayed], watch: Callable[[Any], None] | None = None
    ) -> list[Delayed]:
        """Run the tasks and leave the results where they are. Dask rebuilds any that it loses.

        Without a cluster, `watch` sees each task's result as it comes. `handed_over` tasks let go
        of their inputs, which a cluster then frees after their last use, and does not spill again.
        """
        tasks = list(tasks)
        if not self.client:
            values = self._run_here(stage, tasks, watch)
            return [_known(own.key, value) for own, value in zip(tasks, values, strict=True)]
        from distributed import futures_of

        with sending_data():
            kept = self.client.persist(list(tasks), optimize_graph=False)
        del tasks
        self._wait(stage, futures_of(kept))
        return kept

    def in_waves(
        self, stage: str, add: Callable[[list[Any]], Any], parts: list[Delayed]
    ) -> list[Delayed]:
        """Parts with the same sum, of which all but a last wave have been added up already.

        Dask may run the parts of one large graph in any order, and hold most before it adds any.
        """
        size = max(_FEWEST_IN_WAVE, _WAVE_PER_THREAD * self.n_threads)
        while len(parts) > size:
            parts = [*self.persist(stage, [combine(add, parts[:size])]), *parts[size:]]
        return parts

    def persist_and_describe(
        self,
        stage: str,
        tasks: Iterable[Delayed],
        describers: Sequence[Callable[[Any], Any]],
        watch: Callable[[Any], None] | None = None,
    ) -> tuple[list[Delayed], list[Delayed]]:
        """Persist each task and its description, with no second pass over spilled data."""
        both = list(tasks)
        both += [at_once(f, item) for f, item in zip(describers, both, strict=True)]
        kept = self.persist(stage, handed_over(both), watch)
        return kept[: len(describers)], kept[len(describers) :]

    def compute(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        """Run the tasks and bring their results here."""
        if not self.client:
            return self._run_here(stage, tasks)
        if self._progress.visible:
            tasks = self.persist(stage, tasks)
        with sending_data():
            futures = self.client.compute(list(tasks), optimize_graph=False)
        self._futures.update(futures)
        return self.client.gather(futures)

    def call(self, stage: str, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
        """Run one function where its inputs are, and bring only its result here."""
        return self.compute(stage, [task(function, *inputs, **constants)])[0]

    def collect(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        """As `compute`, for many small results, which a cluster sends here in one piece."""
        if not self.client:
            return self._run_here(stage, tasks)
        return self.call(stage, list, list(tasks))

    def _wait(self, stage: str, futures: list[Any]) -> None:
        self._futures.update(futures)
        pause = 0.001
        while True:
            states = [future.status for future in futures]
            for future, state in zip(futures, states, strict=True):
                if state in ("error", "cancelled"):
                    future.result()
            done = states.count("finished")
            if done == len(futures):
                return
            self._progress.show(stage, done, len(futures))
            time.sleep(pause)
            pause = min(1.2 * pause, 0.05)

    def _run_here(
        self, stage: str, tasks: Sequence[Delayed], watch: Callable[[Any], None] | None = None
    ) -> list[Any]:
        def finished(result: object, done: int, total: int) -> None:
            self._progress.show(stage, done, total)
            if watch is not None:
                watch(result)

        self._progress.show(stage, 0, len(tasks))
        with on_callers_behalf():
            return run_locally(self._scheduler, tasks, finished)


def require(extra: Extra) -> None:
    """Raise ImportError unless the package loads here, and on the workers that a fit would use."""
    extra.load()
    if client := Runner().client:
        check_extra(client, extra)


def known(value: Any) -> Delayed:
    """A value in this process, as a task."""
    return _known(f"value-{uuid.uuid4().hex}", value)


def _known(key: Any, value: Any) -> Delayed:
    return Delayed(key, {key: DataNode(key, value)})


def free_memory() -> float:
    """The bytes that this process can still take: a container may allow less than its host has."""
    from distributed import system

    allowed = system.MEMORY_LIMIT - psutil.Process().memory_info().rss
    return float(min(psutil.virtual_memory().available, max(allowed, system.MEMORY_LIMIT / 10)))


def _setting(name: str, least: int) -> int | None:
    value = dask.config.get(name, None)
    if value is None or value == "auto":
        return None
    try:
        if (number := parse_bytes(value)) >= least:
            return int(number)
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(
        f"The Dask setting {name} is {value!r}. Set it to a whole number, {least} or more."
    )


class _SingleBlas:
    """Holds BLAS at one thread while any fit runs: its own threads would fight Dask's."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller = cache(ThreadpoolController)

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                # Unless it is selected, the restoring would also set OpenMP, from another thread.
                self._limit = self._controller().select(user_api="blas").limit(limits=1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_SINGLE_BLAS = _SingleBlas()
