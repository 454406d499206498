"""ckt show: what a saved file holds."""

from argparse import Namespace
from functools import partial
from typing import Any

from ckt_dask.analysis.loading import load
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.table import places
from ckt_dask.cli.fit import report
from ckt_dask.cli.outputs import check_paths, few_places, write
from ckt_dask.errors import InputError


def run(args: Namespace) -> None:
    check_paths(args)
    saved = load(args.model)
    if isinstance(saved, Result):
        report(saved, args.at, args)
    else:
        _report_other(saved, args)


def _report_other(saved: Any, args: Namespace) -> None:
    """These import more than a single curve needs."""
    from ckt_dask.analysis.matrix.result import Matrix
    from ckt_dask.analysis.regression.result import Regression
    from ckt_dask.cli import regress
    from ckt_dask.cli.portfolios import copula, matrix

    if isinstance(saved, Regression):
        _refuse(args, "regression", "at", "by", "contrast", "simultaneous")
        regress.report(saved, args)
        return
    if isinstance(saved, Matrix):
        _refuse(args, "matrix", "json", "contrast", "simultaneous")
    else:
        _refuse(args, "copula", "json", "by", "contrast", "simultaneous")
    if isinstance(saved, Matrix) and (args.at or args.out or args.by):
        matrix.report(saved, args.at, args)
        return
    write("figure", args.plot, partial(saved.plot, level=args.level))
    if not (args.at or args.out):
        print(saved.summary())
        return
    mean, tail = saved.fitted.matrix.mean, {"q": 0.05, "tail": "lower", "at_least": None}
    at = places(mean, args.at) if args.at else few_places(mean)
    copula.report(saved, at, Namespace(**vars(args), **tail))


def _refuse(args: Namespace, holds: str, *flags: str) -> None:
    if given := [flag for flag in flags if getattr(args, flag)]:
        raise InputError(
            f"{args.model} holds a {holds}, which has no --{given[0]}. Write its table with --out."
        )
