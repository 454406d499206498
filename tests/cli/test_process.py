"""What only a process of its own can show."""

import io
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from ckt_dask import estimate
from tests.analysis.samples import X, simulated

CKT = [sys.executable, "-m", "ckt_dask.cli"]
ROLES = ["--between", "x1", "x2", "--given", "z"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def run_with_imports(arguments, **options):
    command = [sys.executable, "-X", "importtime", *CKT[1:], *arguments]
    done = subprocess.run(command, check=True, **PIPES, **options)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_the_help_imports_no_library():
    out, imported = run_with_imports(["fit", "--help"])
    assert "--between A B" in out
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "dask", "sklearn"}


def test_a_fit_from_a_pipe_imports_only_what_it_needs():
    frame = simulated(n=300)
    out, imported = run_with_imports(["fit", "-", *ROLES, "--out", "-"], input=frame.to_csv())
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), estimate(frame, X, "z").table())
    assert "sklearn" in imported
    assert not imported & {"matplotlib", "xgboost", "dask_ml", "distributed", "fsspec", "aiohttp"}


def test_workers_report_a_note_and_an_error_once(tmp_path):
    rows = simulated(n=6000).to_csv(index=False)
    (tmp_path / "a.csv").write_text(rows + "Total,1,1\n")
    (tmp_path / "b.csv").write_text(rows + "0.5,oops,1\n")
    # Small partitions, so that the workers do the reading.
    program = (
        "import sys; from ckt_dask.files import limits; from ckt_dask.cli import main; "
        "limits.PARTITION_BYTES = 100_000; "
        f"sys.exit(sum(main(['fit', f, *{ROLES}, '--workers', '1']) for f in ('a.csv', 'b.csv')))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, **PIPES)
    assert done.returncode == 2
    assert "6,000 used" in done.stdout
    assert len(done.stderr.splitlines()) == 2, done.stderr
    note, error = done.stderr.splitlines()
    assert note.startswith("Note: The last row of a.csv")
    assert error.startswith("ckt: error: b.csv, line 6002")


@pytest.fixture
def interruptible_children():
    """A child inherits an ignored SIGINT, as a test run in the background has, but no handler."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible_children")
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("stop", "status"), [("interrupt", 130), ("close", 141)])
def test_being_stopped_is_quiet(stop, status):
    with subprocess.Popen([*CKT, "simulate", "reference", "--rows", "1e8"], **PIPES) as process:
        assert process.stdout.readline() == "z,x1,x2\n"
        if stop == "close":
            process.stdout.close()
            err = process.stderr.read()
        else:
            process.send_signal(signal.SIGINT)
            err = process.communicate(timeout=30)[1]
        assert (process.wait(30), err) == (status, "")
