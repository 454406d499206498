"""ckt show: what a saved file holds."""

from argparse import Namespace

from ckt_dask.analysis.loading import load
from ckt_dask.analysis.result import Result
from ckt_dask.cli.fit import check_fit_outputs, report
from ckt_dask.cli.outputs import tell_written
from ckt_dask.errors import InputError


def run(args: Namespace) -> None:
    check_fit_outputs([args.model], args)
    saved = load(args.model)
    if isinstance(saved, Result):
        report(saved, args.at, args)
        return
    if args.at or args.out or args.json or args.simultaneous:
        raise InputError(
            f"{args.model} holds a {type(saved).__name__.lower()}, of which 'ckt show' gives only "
            "the summary and --plot. For its tables, open it with ckt_dask.load."
        )
    if args.plot is not None:
        saved.plot(args.plot, args.level)
        tell_written("figure", args.plot)
    print(saved.summary())
