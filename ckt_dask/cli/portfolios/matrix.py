"""ckt matrix: tau between every two of many columns."""

import sys
from argparse import Namespace
from functools import partial
from typing import TextIO

import dask
import pandas as pd

from ckt_dask.analysis.matrix.couples import FOUND
from ckt_dask.analysis.matrix.estimate import check_memory, matrix_of
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.analysis.matrix.wide import WideMatrix
from ckt_dask.analysis.table import Places, places
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import dataset_of, places_of
from ckt_dask.cli.outputs import (
    MOST_PRINTED,
    answers_text,
    bins_of,
    check_given,
    check_paths,
    few_places,
    table_text,
    with_text,
    write,
)
from ckt_dask.cli.parameters import model_of
from ckt_dask.errors import InputError
from ckt_dask.files.writing.output import write_table

_MOST_MAPS = 6
# Of a longer table of couples, so many lines are printed.
_CLEAREST = 10


def run(args: Namespace) -> None:
    check_paths(args)
    check_memory(args.memory, args.time)
    model = model_of(args)
    with connect(args.workers, args.scheduler):
        dataset = dataset_of(args, many=True)
        check_given(args.by, dataset.given)
        at = places_of(args, dataset, model)
        matrix = matrix_of(model, dataset, dict(args.blocks) or None, args.memory)
        write("matrix", args.save, matrix.save)
        report(matrix, at, args)


def report(matrix: Matrix, at: Places, args: Namespace) -> None:
    """Write the figure, the summary and the tables."""
    common = matrix.all_couples.common
    if at is not None:
        if args.by:
            raise InputError(
                "--at gives tau at places, and --by its differences. Pass one of them."
            )
        (at,) = dask.compute(places(common, at))
    mapped = at if at is not None and len(at) <= _MOST_MAPS else None
    plot = partial(matrix.plot, level=args.level, at=mapped, by=args.by or None, bins=bins_of(args))
    write("figure", args.plot, plot)

    stream = sys.stderr if "-" in (args.out, args.tests, args.couples) else sys.stdout
    print(matrix.summary(), file=stream, flush=True)
    if args.by:
        _report_differences(matrix, args, stream)
    elif common.covariates.columns and (at is not None or not isinstance(matrix, WideMatrix)):
        _report_curves(matrix, at, args, stream)
    else:
        _print_clearest(matrix.couples(args.level), "--couples", stream)
        write("table", args.out, lambda path: write_table(matrix.table(at, args.level), path))
    write("couples", args.couples, lambda path: write_table(matrix.couples(args.level), path))
    write("tests", args.tests, lambda path: write_table(matrix.tests(), path))


def _report_differences(matrix: Matrix, args: Namespace, stream: TextIO) -> None:
    table = matrix.differences(args.by, args.level, bins_of(args))
    table = with_text(table, ["subgroup", "versus"])
    found = f"{(table['qvalue'] < FOUND).sum():,} of {len(table):,} differences"
    print(f"\n{found} are found at a false-discovery rate of {FOUND:.0%}.", file=stream)
    _print_clearest(table, "--out", stream)
    write("differences", args.out, partial(write_table, table))


def _print_clearest(table: pd.DataFrame, flag: str, stream: TextIO) -> None:
    if len(table) <= MOST_PRINTED:
        print(f"\n{answers_text(table)}", file=stream, flush=True)
        return
    text = answers_text(table.nsmallest(_CLEAREST, "pvalue"))
    print(
        f"\nThe clearest; {flag} FILE writes all {len(table):,}:\n{text}", file=stream, flush=True
    )


def _report_curves(matrix: Matrix, at: Places, args: Namespace, stream: TextIO) -> None:
    shown = few_places(matrix.fitted.mean) if at is None else at
    curve = table_text(matrix.mean_curve(shown, args.level), 3)
    print(f"\nThe mean over the couples:\n{curve}", file=stream, flush=True)
    if args.out is not None:
        write("table", args.out, partial(write_table, matrix.table(at, args.level)))
    elif at is not None and len(at) * len(matrix.fitted.curve_of) <= MOST_PRINTED:
        print(f"\n{table_text(matrix.table(at, args.level), 3)}", file=stream)
    else:
        tests = ", and --tests FILE their tests" * (args.command == "matrix")
        print(f"\n--out FILE writes every couple's curve{tests}.", file=stream)
