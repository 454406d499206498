"""ckt regress: a table of coefficients and a forest plot from the user's files."""

import sys
from argparse import Namespace
from functools import partial

from ckt_dask.analysis.regression.estimate import model_for, read_terms, regression_of
from ckt_dask.analysis.regression.formula import Terms
from ckt_dask.analysis.regression.result import Regression
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import as_is_of, read_options, roles_of
from ckt_dask.cli.outputs import check_paths, write
from ckt_dask.files.writing.output import write_json, write_table


def run(args: Namespace) -> None:
    check_paths(args)
    terms = Terms.of(args.formula)
    parameters = {"ties": args.ties, "cyclic": dict(args.cyclic) or None, "measure": args.measure}
    model = model_for(parameters | {"random_state": args.seed, "as_is": as_is_of(args)})
    with connect(args.workers, args.scheduler):
        dataset = read_terms(terms, roles_of(args), args.files, read_options(args))
        fit = regression_of(model, dataset, terms)
    write("regression", args.save, fit.save)
    report(fit, args)


def report(fit: Regression, args: Namespace) -> None:
    write("figure", args.plot, partial(fit.plot, level=args.level))
    piped = "-" in (args.out, args.json)
    print(fit.summary(args.level), file=sys.stderr if piped else sys.stdout, flush=True)
    write("results", args.json, partial(write_json, fit.to_dict(args.level)))
    write("table", args.out, partial(write_table, fit.coefficients(args.level).reset_index()))
