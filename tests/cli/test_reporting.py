"""The command tells bad input from its own bugs."""

import pytest

from ckt_dask.cli import simulate
from ckt_dask.errors import InputError, SetupError


@pytest.fixture
def failing(ckt, monkeypatch):
    def run(error, line="simulate reference"):
        def fail(args):
            raise error

        monkeypatch.setattr(simulate, "run", fail)
        return ckt(line)

    return run


@pytest.mark.parametrize("kind", [InputError, SetupError, FileNotFoundError, ImportError])
def test_a_refusal_is_one_line(failing, kind):
    assert failing(kind("Do it otherwise.")) == (2, "", "ckt: error: Do it otherwise.\n")


@pytest.mark.parametrize(
    "error", [ValueError("x"), RuntimeError("x"), KeyError("x"), ImportError(name="ckt_dask.x")]
)
def test_any_other_error_is_a_bug(failing, error):
    status, _, err = failing(error)
    assert status == 1
    assert all(words in err for words in (type(error).__name__, "a bug in ckt", "--debug"))
    assert "Traceback" not in err


@pytest.mark.parametrize("line", ["--debug simulate reference", "simulate reference --debug"])
@pytest.mark.parametrize(("kind", "status"), [(InputError, 2), (ValueError, 1)])
def test_debug_shows_the_traceback(failing, line, kind, status):
    run = failing(kind("x"), line)
    assert run.status == status
    assert run.err.startswith("Traceback")
