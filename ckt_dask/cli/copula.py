"""ckt copula: a conditional copula, and its chance of a joint tail along the covariates."""

import sys
from argparse import Namespace

import dask
import pandas as pd

from ckt_dask.analysis.matrix.copula import Copula, check_tail
from ckt_dask.analysis.matrix.estimate import copula_of
from ckt_dask.analysis.table import beside, places
from ckt_dask.cli.connect import connect
from ckt_dask.cli.fit import model_of, places_of
from ckt_dask.cli.inputs import dataset_of
from ckt_dask.cli.matrix import few_places
from ckt_dask.cli.outputs import check_paths, table_text, tell_written
from ckt_dask.copulas.families import library
from ckt_dask.files.writing.output import write_table
from ckt_dask.rows.covariates import Covariates


def run(args: Namespace) -> None:
    check_paths([*args.files, args.at_file], args.out, args.plot, args.save)
    check_tail(args.q, args.tail, args.at_least, len(args.between))
    library()
    model = model_of(args)
    with connect(args.workers, args.scheduler):
        dataset = dataset_of(args, many=True)
        at = places_of(
            args, Covariates.describe(dataset.types, True, model.cyclic, dataset.adjust_for)
        )
        copula = copula_of(model, dataset, args.family, dict(args.blocks) or None)
        if args.save is not None:
            copula.save(args.save)
            tell_written("copula", args.save)
        mean = copula.fitted.matrix.mean
        (at,) = dask.compute(few_places(mean) if at is None else places(mean, at))
    if args.plot is not None:
        copula.plot(args.plot, args.level)
        tell_written("figure", args.plot)
    print(copula.summary(), file=sys.stderr if args.out == "-" else sys.stdout, flush=True)
    table = _tails(copula, at, args)
    if args.out is not None:
        write_table(table, args.out)
        tell_written("table", args.out)
        return
    count, share = args.at_least, min(args.q, 1 - args.q) if args.tail == "upper" else args.q
    which = f"at least {count} of the variables" if count else "all the variables"
    print(f"\nThe chance that {which} are in their {args.tail} {100 * share:g}%:")
    print(table_text(table, 2))


def _tails(copula: Copula, at: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """At each place: the mean tau of the couples, and the joint tail."""
    answers = [
        (
            copula.parameters(row)["tau"].mean(),
            copula.joint_tail(args.q, row, args.tail, args.at_least),
        )
        for row in at.to_dict("records") or [{}]
    ]
    return beside(at, pd.DataFrame(answers, columns=["tau", "joint_tail"]))
