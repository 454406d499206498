"""Which graphs get threads, when tasks run in the caller's own process."""

import threading

import dask

from ckt_dask.execution.runner import Runner, at_once, known, task


def threads_of(tasks):
    with dask.config.set(scheduler="threads"), Runner() as runner:
        return set(runner.compute("Asking", tasks))


def own_thread(*inputs):
    return threading.get_ident()


def test_one_slow_task_among_quick_ones_needs_no_thread():
    first = task(own_thread, known(1))
    beside = [at_once(own_thread, first), at_once(own_thread), task(own_thread, first)]
    assert threads_of([first, *beside]) == {threading.get_ident()}


def test_slow_tasks_get_threads_even_behind_a_quick_one():
    tasks = [task(own_thread), task(own_thread, at_once(own_thread))]
    assert threading.get_ident() not in threads_of(tasks)
