"""A call leaves the user's process as it found it, also when several threads make one at once."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from unittest import mock

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ckt_dask import LogitCKT, SplineCKT, estimate, estimate_matrix, fit_copula
from ckt_dask.cli.reporting import run_reported
from ckt_dask.execution import allocator
from ckt_dask.execution.runner import Runner, task
from ckt_dask.files import notices
from ckt_dask.margins import regressors
from ckt_dask.warning import warn
from tests.analysis.samples import X, simulated

ROWS = simulated(n=200)
PATIENCE = 120


def overlap(call):
    """Run `call(pause)` on two threads, so that the first to get to its pause ends first."""
    paused, resume = ([threading.Event() for _ in range(2)] for _ in range(2))

    def run(number):
        def pause():
            paused[number].set()
            assert resume[number].wait(PATIENCE)

        try:
            return call(pause)
        finally:
            paused[number].set()

    with ThreadPoolExecutor(2) as pool:
        running = []
        for number in range(2):
            running.append(pool.submit(run, number))
            assert paused[number].wait(PATIENCE)
        try:
            warnings.warn("The host's own.", stacklevel=1)
        finally:
            resume[0].set()
            running[0].exception()
            resume[1].set()
        return [future.result() for future in running]


class FitWarning(UserWarning):
    pass


def pausing(pause):
    @dataclass(eq=False, repr=False)
    class Pausing(LogitCKT):
        def _learn(self, *arguments):
            pause()
            warn("Every fit's own.", FitWarning)
            return super()._learn(*arguments)

    return Pausing(basis="psi1", alpha=1e-3)


def search(pause):
    return estimate(ROWS, X, "z", pausing(pause), search={"tol": [1e-9]})


def matrix(pause):
    return estimate_matrix(ROWS, X, "z", method=pausing(pause))


def texts(caught):
    return [str(w.message) for w in caught if w.category is UserWarning]


def settings():
    # pandas has a race of its own, which can leave a filter of DeprecationWarning.
    filters = [entry for entry in warnings.filters if entry[2] is not DeprecationWarning]
    log = logging.getLogger("ckt_dask")
    return filters, warnings.showwarning, log.level, list(log.handlers), sys.stdout.errors


@pytest.mark.parametrize("call", [search, matrix])
def test_calls_on_threads_keep_the_filters_and_lose_no_warning(call):
    # A library may add filters as it is imported.
    import dask_ml.model_selection  # noqa: F401

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = settings()
        overlap(call)
        assert settings() == before
    own = [w for w in caught if issubclass(w.category, UserWarning)]
    assert [(w.category.__name__, str(w.message)[:12], w.filename) for w in own] == [
        ("UserWarning", "The host's o", __file__),
        *[("FitWarning", "Every fit's ", __file__)] * 2,
    ]


@pytest.mark.parametrize("on_threads", [False, True])
def test_commands_note_their_warnings_and_keep_the_settings(on_threads, capsys):
    def command(pause):
        return run_reported(lambda: (pause(), notices.warn("A line was skipped."))[0])

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = settings()
        statuses = overlap(command) if on_threads else [command(list), command(list)]
        assert settings() == before
    assert statuses == [0, 0]
    assert capsys.readouterr().err == "Note: A line was skipped.\n" * 2
    assert texts(caught) == ["The host's own."] * on_threads


def test_a_warning_from_a_task_on_a_thread_points_at_the_users_line():
    with pytest.warns(UserWarning, match="skipped") as caught:
        Runner(here=True).compute("", [task(notices.warn, f"{n} skipped.") for n in range(2)])
    assert [w.filename for w in caught] == [__file__] * 2


def test_a_librarys_warning_is_ignored_only_on_the_thread_that_asks():
    from ckt_dask.warning import ignoring

    def call(pause):
        with ignoring("The host"):
            pause()
            warnings.warn("The host's library.", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = settings()
        overlap(call)
        assert settings() == before
    assert texts(caught) == ["The host's own."]


def test_a_variable_left_by_a_cluster_does_not_change_the_allocator(monkeypatch, request):
    library = mock.Mock()
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setattr(allocator, "ctypes", mock.Mock(CDLL=lambda name: library))
    allocator._mallopt.cache_clear()
    request.addfinalizer(allocator._mallopt.cache_clear)
    SplineCKT().fit(ROWS[["z"]], ROWS[list(X)])
    library.mallopt.assert_not_called()


def test_a_regressor_that_outlasts_another_fit_gives_back_the_blas_threads():
    def threads():
        return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = threads()
        with Runner(here=True):
            limit = regressors._one_thread()
        limit.restore_original_limits()
        assert threads() == before


@pytest.mark.parametrize(
    "error", ["ImportError('no AVX2')", "ValueError('no AVX2')", "ModuleNotFoundError('no AVX2')"]
)
@pytest.mark.parametrize("package", ["pyvinecopulib", "xgboost"])
def test_an_extra_that_cannot_load_gives_its_own_reason(package, error, tmp_path, monkeypatch):
    (tmp_path / f"{package}.py").write_text(f"raise {error}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, package, raising=False)
    fit, method = (estimate, "xgboost") if package == "xgboost" else (fit_copula, "spline")
    with pytest.raises(ImportError, match=f"{package}, which is installed but .*no AVX2"):
        fit(ROWS, X, "z", method=method)
