"""The ckt command: parse arguments, call, print."""

import gc
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib import import_module
from types import ModuleType

from ckt_dask.cli.parser import build_parser, complete_arguments
from ckt_dask.cli.reporting import run_reported

# Every command gets all of these, as None if it has no such flag.
_PATHS = (
    "model",
    "at_file",
    "holdings",
    "out",
    "plot",
    "save",
    "json",
    "tests",
    "couples",
    "edges",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    complete_arguments(parser, args)
    if args.command is None:
        parser.print_help()
        return 0
    with _collecting_seldom() if argv is None else nullcontext():
        return run_reported(lambda: _run(args, alone=argv is None), args.debug)


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """For a process that is ours alone.

    The libraries make a million objects that live for ever. Searching them for garbage, as they
    load and again at exit, would take longer than a small fit.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *thresholds[1:])
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


@contextmanager
def _never_collected() -> Iterator[None]:
    """What is made inside is never searched for garbage. This too is only for our own process."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _command(name: str) -> ModuleType:
    if name != "simulate":
        # Python 3.11 maps and unmaps a page at each call that crosses the end of its stack's
        # memory. From deep inside other imports, that can double the time that this one takes.
        import_module("scipy.stats")
    folder = "portfolios." * (name in ("matrix", "copula", "forecast"))
    return import_module(f"ckt_dask.cli.{folder}{name}")


def _run(args: Namespace, alone: bool) -> None:
    """`alone` says that the process runs nothing else."""
    # These load only now, so that the help needs none of the libraries.
    from ckt_dask.files.remote.address import locate
    from ckt_dask.files.remote.settings import read_storage_options
    from ckt_dask.files.writing.space import StandardOutput

    options = read_storage_options(args.storage_options)
    for name in _PATHS:
        path = getattr(args, name, None)
        setattr(args, name, None if path is None else locate(path, options))
    args.files = [locate(path, options) for path in getattr(args, "files", ())]
    with _never_collected() if alone else nullcontext():
        command = _command(args.command)
    with redirect_stdout(StandardOutput(sys.stdout)):
        command.run(args)
        sys.stdout.flush()
