"""ckt matrix: tau between every two of many columns."""

import sys
from argparse import Namespace
from typing import Any

import dask
import pandas as pd

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.matrix.estimate import matrix_of
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.analysis.table import places
from ckt_dask.cli.connect import connect
from ckt_dask.cli.fit import model_of, places_of
from ckt_dask.cli.inputs import dataset_of
from ckt_dask.cli.outputs import check_paths, table_text, tell_written
from ckt_dask.curves.fitted import Fitted
from ckt_dask.files.writing.output import check_outputs, check_table_path, write_table
from ckt_dask.rows.covariates import Covariates

_MOST_PRINTED, _MOST_MAPS = 60, 6


def run(args: Namespace) -> None:
    inputs = [path for path in (*args.files, args.at_file) if path is not None]
    check_paths(inputs, args.out, args.plot, args.save)
    if args.tests is not None:
        check_outputs([args.out, args.plot, args.save, args.tests], inputs)
        check_table_path(args.tests)
    model = model_of(args)
    with connect(args.workers, args.scheduler):
        dataset = dataset_of(args, many=True)
        at = places_of(
            args, Covariates.describe(dataset.types, True, model.cyclic, dataset.adjust_for)
        )
        matrix = matrix_of(model, dataset, dict(args.blocks) or None)
        if args.save is not None:
            matrix.save(args.save)
            tell_written("matrix", args.save)
        if at is not None:
            (at,) = dask.compute(places(matrix.fitted.mean, at))
    if args.plot is not None:
        matrix.plot(args.plot, args.level, at if at is not None and len(at) <= _MOST_MAPS else None)
        tell_written("figure", args.plot)
    _report(matrix, at, args)


def few_places(fitted: Fitted) -> pd.DataFrame:
    """Few enough points to take in at a glance."""
    steps = {1: 11, 2: 5}.get(len(fitted.covariates.numeric), 3)
    return fitted.covariates.decode(default_points(fitted, steps).take(slice(_MOST_PRINTED)))


def _report(matrix: Matrix, at: Any, args: Namespace) -> None:
    stream = sys.stderr if "-" in (args.out, args.tests) else sys.stdout
    shown = few_places(matrix.fitted.mean) if at is None else at
    print(matrix.summary(), file=stream)
    curve = table_text(matrix.mean_curve(shown, args.level), 3)
    print(f"\nThe mean over the couples:\n{curve}", file=stream, flush=True)
    if args.out is not None:
        write_table(matrix.table(at, args.level), args.out)
        tell_written("table", args.out)
    elif at is not None and len(at) * len(matrix.fitted.curve_of) <= _MOST_PRINTED:
        print(f"\n{table_text(matrix.table(at, args.level), 3)}", file=stream)
    else:
        print(
            "\n--out FILE writes every couple's curve, and --tests FILE their tests.", file=stream
        )
    if args.tests is not None:
        write_table(matrix.tests(), args.tests)
        tell_written("tests", args.tests)
