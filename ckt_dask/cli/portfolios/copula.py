"""ckt copula: a conditional copula, and its chance of a joint tail along the covariates."""

import sys
from argparse import Namespace
from functools import partial

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.copula import Copula, check_tail
from ckt_dask.analysis.matrix.estimate import check_memory, copula_of
from ckt_dask.analysis.table import beside, places
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import dataset_of, places_of
from ckt_dask.cli.outputs import check_paths, few_places, table_text, write
from ckt_dask.cli.parameters import model_of
from ckt_dask.copulas.families import library
from ckt_dask.copulas.names import VINE
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import require
from ckt_dask.extras import COPULA
from ckt_dask.files.writing.output import write_table
from ckt_dask.warning import warn


def run(args: Namespace) -> None:
    check_paths(args)
    check_tail(args.q, args.tail, args.at_least, len(args.between))
    check_memory(args.memory, args.time, args.family)
    if args.edges is not None and args.family != VINE:
        raise InputError("--edges writes those of a vine. Add --family vine, or leave it out.")
    library()
    model = model_of(args)
    with connect(args.workers, args.scheduler):
        require(COPULA)
        dataset = dataset_of(args, many=True)
        at = places_of(args, dataset, model)
        how = args.family, dict(args.blocks) or None, args.memory
        copula = copula_of(model, dataset, *how, follows_volatility=not args.no_volatility)
        write("copula", args.save, copula.save)
        mean = copula.fitted.matrix.mean
        (at,) = dask.compute(few_places(mean) if at is None else places(mean, at))
    write("figure", args.plot, partial(copula.plot, level=args.level))
    report(copula, at, args)


def report(copula: Copula, at: pd.DataFrame, args: Namespace) -> None:
    stream = sys.stderr if "-" in (args.out, args.edges) else sys.stdout
    print(copula.summary(), file=stream, flush=True)
    write("edges", args.edges, lambda path: write_table(_edges(copula), path))
    table = _tails(copula, at, args)
    if args.out is not None:
        write("table", args.out, partial(write_table, table))
        return
    count, share = args.at_least, min(args.q, 1 - args.q) if args.tail == "upper" else args.q
    which = f"at least {count} of the variables" if count else "all the variables"
    print(f"\nThe chance that {which} are in their {args.tail} {100 * share:g}%:", file=stream)
    print(table_text(table, 2), file=stream)


def _edges(copula: Copula) -> pd.DataFrame:
    edges = copula.edges()
    return edges.assign(conditioning=edges["conditioning"].map(", ".join))


def _tails(copula: Copula, at: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """At each place: the mean tau of the couples, and the joint tail.

    What is refused at a place that the user did not name is left empty, with the first reason.
    """
    named = args.at or getattr(args, "at_file", None)
    rows = at.to_dict("records") or [{}]
    answers = pd.DataFrame(np.nan, range(len(rows)), ["tau", "joint_tail"])
    reasons = []
    for i, row in enumerate(rows):
        try:
            answers.loc[i, "tau"] = copula.parameters(row)["tau"].mean()
            answers.loc[i, "joint_tail"] = copula.joint_tail(args.q, row, args.tail, args.at_least)
        except InputError as error:
            if named:
                raise
            reasons.append(str(error))
    if reasons:
        warn(f"{len(reasons)} of the {len(rows)} places have no joint tail. {reasons[0]}")
    return beside(at, answers)
