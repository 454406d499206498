"""ckt predict: a saved model's tau and interval beside each row of a file."""

from argparse import Namespace
from functools import partial

from ckt_dask.analysis.storage import load_model
from ckt_dask.analysis.table import Tabulator
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import read_covariates, read_options
from ckt_dask.cli.outputs import check_paths, write
from ckt_dask.estimators.base import fitted_of
from ckt_dask.files.remote.transfers import local_copy
from ckt_dask.files.writing.output import write_table


def run(args: Namespace) -> None:
    check_paths(args)
    with local_copy(args.model) as local:
        fitted = fitted_of(load_model(local)[0])
    with connect(args.workers, args.scheduler):
        rows = read_covariates(args.files, fitted.covariates, read_options(args), keep_others=True)
        table = Tabulator(fitted, args.level, args.simultaneous).extend(rows)
        write("table", args.out, partial(write_table, table))
