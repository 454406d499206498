"""ckt fit: a summary, a table, a figure and a saved model from the user's files."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import dask

from ckt_dask.analysis.estimate import fit_dataset
from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.search.candidates import Candidate, candidates_of
from ckt_dask.analysis.table import values_frame
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import dataset_of, read_covariates, read_options
from ckt_dask.cli.outputs import check_paths, curve_text, tell_written
from ckt_dask.cli.parameters import parameters_of, stated_parameters
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.estimators.methods import estimator_class, make_model
from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import check_outputs, write_json, write_table
from ckt_dask.rows.covariates import Covariates

_MOST_PRINTED = 60


def run(args: Namespace) -> None:
    check_fit_outputs([*args.files, args.at_file], args)
    model = model_of(args)
    candidates = _candidates(model, args)
    with connect(args.workers, args.scheduler):
        dataset = dataset_of(args)
        at = places_of(
            args, Covariates.describe(dataset.types, True, model.cyclic, dataset.adjust_for)
        )
        result = fit_dataset(model, dataset, candidates)
        # Saved first, so that a long fit outlives a level in --at that the data lacks.
        if args.save is not None:
            result.save(args.save)
            tell_written("model", args.save)
        report(result, at, args)


def check_fit_outputs(inputs: list[PathLike | None], args: Namespace) -> None:
    check_paths(inputs, args.out, args.plot, args.save)
    if args.json is not None:
        check_outputs([args.out, args.plot, args.save, args.json], list(filter(None, inputs)))


def model_of(args: Namespace) -> Estimator:
    parameters = parameters_of(args, args.method) | _resamples(args) | dict(args.set)
    return make_model(args.method, parameters)


def _candidates(model: Estimator, args: Namespace) -> list[Candidate]:
    if len(search := dict(args.search)) < len(args.search):
        raise InputError(
            "--search names a parameter twice. List all its values in one, with commas."
        )
    return candidates_of(model, search, stated_parameters(args)) if search else []


def _resamples(args: Namespace) -> dict[str, int]:
    if args.resamples is None:
        return {}
    if "n_resamples" not in estimator_class(args.method)().get_params():
        raise InputError(
            f"The {args.method} method gets its intervals without refits. Leave out --resamples."
        )
    return {"n_resamples": args.resamples}


def places_of(args: Namespace, covariates: Covariates) -> Any:
    """What --at or --at-file asks for, read before the fit so that a mistake costs no time."""
    if args.at is not None:
        return values_frame(covariates, args.at).iloc[:, 0]
    if args.at_file is None:
        return None
    # These describe the layout of the data's own file.
    options = replace(read_options(args), delimiter=None, sheet=None, member=None, header_line=None)
    return read_covariates(args.at_file, covariates, options, keep_others=False)


def report(result: Result, at: Any, args: Namespace) -> None:
    """Write the figure, the summary, the JSON and the table."""
    interval = {"level": args.level, "simultaneous": args.simultaneous}
    if args.plot is not None:
        result.plot(args.plot, **interval)
        tell_written("figure", args.plot)
    piped = "-" in (args.out, args.json)
    print(result.summary(), file=sys.stderr if piped else sys.stdout, flush=True)
    if args.json is not None:
        write_json(result.to_dict(at, **interval), args.json)
        tell_written("results", args.json)
    if args.out is not None:
        write_table(result.table(at, **interval), args.out)
        tell_written("table", args.out)
    elif piped:
        return
    elif at is not None:
        print(f"\n{curve_text(*dask.compute(result.table(at, **interval)))}")
    else:
        # Few enough points to take in at a glance.
        fitted = fitted_of(result.model)
        steps = {1: 11, 2: 5}.get(len(fitted.covariates.numeric), 3)
        points = default_points(fitted, steps).take(slice(_MOST_PRINTED))
        print(f"\n{curve_text(result.table(fitted.covariates.decode(points), **interval))}")
        if (n_rows := len(default_points(fitted))) > len(points):
            print(f"\n--out FILE writes the full table, of {n_rows:,} rows.")
