"""ckt fit: a summary, a table, a figure and a saved model from the user's files."""

import sys
from argparse import Namespace
from functools import partial

import dask
import pandas as pd

from ckt_dask.analysis.estimate import fit_dataset
from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.plain import plain_values
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.search.candidates import Candidate, candidates_of
from ckt_dask.analysis.table import Places
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import dataset_of, places_of
from ckt_dask.cli.outputs import (
    answers_text,
    bins_of,
    check_given,
    check_paths,
    curve_text,
    few_places,
    with_text,
    write,
)
from ckt_dask.cli.parameters import model_of, stated_parameters
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.files.writing.output import write_json, write_table

# More subgroups have too many differences to read.
_MOST_COMPARED = 12


def run(args: Namespace) -> None:
    check_paths(args)
    model = model_of(args)
    candidates = _candidates(model, args)
    with connect(args.workers, args.scheduler):
        dataset = dataset_of(args)
        at = places_of(args, dataset, model)
        asked = [*args.by, *(name for name, _ in args.contrast + args.versus)]
        check_given(asked, dataset.given)
        result = fit_dataset(model, dataset, candidates)
        # Saved first, so that a long fit outlives a level in --at that the data lacks.
        write("model", args.save, result.save)
        report(result, at, args)


def _candidates(model: Estimator, args: Namespace) -> list[Candidate]:
    if len(search := dict(args.search)) < len(args.search):
        raise InputError(
            "--search names a parameter twice. List all its values in one, with commas."
        )
    return candidates_of(model, search, stated_parameters(args)) if search else []


def _answers(result: Result, args: Namespace) -> dict[str, pd.DataFrame]:
    """The tables that --by and --contrast ask for, by their keys in the JSON."""
    answers, bins = {}, bins_of(args)
    if args.by:
        table = result.average(args.by, args.level, bins or {})
        answers["subgroups"] = with_text(table, table.select_dtypes("category").columns)
        if 2 <= len(table) <= _MOST_COMPARED:
            table = result.differences(args.by, args.level, bins)
            answers["differences"] = with_text(table, ["first", "second"])
    if args.contrast:
        table = result.contrast(dict(args.contrast), dict(args.versus), args.level)
        for place, (name, side) in enumerate((("at", args.contrast), ("versus", args.versus))):
            table.insert(place, name, ", ".join(map(" = ".join, side)))
        answers["contrast"] = table
    return answers


def report(result: Result, at: Places, args: Namespace) -> None:
    """Write the figure, the summary, the JSON and the table."""
    interval = {"level": args.level, "simultaneous": args.simultaneous}
    write("figure", args.plot, partial(result.plot, **interval))
    piped = "-" in (args.out, args.json)
    print(result.summary(), file=sys.stderr if piped else sys.stdout, flush=True)
    answers = _answers(result, args)
    plain = plain_values(answers)
    write(
        "results", args.json, lambda path: write_json(result.to_dict(at, **interval) | plain, path)
    )
    for table in answers.values():
        print(f"\n{answers_text(table)}", file=sys.stderr if piped else sys.stdout)
    if answers and at is None:
        write("table", args.out, partial(write_table, next(iter(answers.values()))))
        return
    write("table", args.out, lambda path: write_table(result.table(at, **interval), path))
    fitted = fitted_of(result.model)
    if piped or args.out is not None or fitted.covariates.is_empty:
        return
    (table,) = dask.compute(result.table(few_places(fitted) if at is None else at, **interval))
    print(f"\n{curve_text(table)}")
    if at is None and (n_rows := len(default_points(fitted))) > len(table):
        print(f"\n--out FILE writes the full table, of {n_rows:,} rows.")
