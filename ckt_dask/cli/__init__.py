"""The ckt command: parse arguments, call, print."""

from collections.abc import Sequence
from importlib import import_module

from ckt_dask.cli.parser import build_parser, complete_arguments
from ckt_dask.cli.reporting import run_reported


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    complete_arguments(parser, args)
    if args.command is None:
        parser.print_help()
        return 0
    # Each command's module loads only now, so that the help needs none of the libraries.
    return run_reported(lambda: import_module(f"ckt_dask.cli.{args.command}").run(args), args.debug)
