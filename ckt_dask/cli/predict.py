"""ckt predict: a saved model's tau and interval beside each row of a file."""

from argparse import Namespace

from ckt_dask.analysis.result import load_result
from ckt_dask.analysis.table import Tabulator
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import read_covariates, read_options
from ckt_dask.cli.outputs import check_paths, tell_written
from ckt_dask.estimators.base import fitted_of
from ckt_dask.files.writing.output import write_table


def run(args: Namespace) -> None:
    check_paths([args.model, *args.files], args.out)
    fitted = fitted_of(load_result(args.model).model)
    with connect(args.workers, args.scheduler):
        rows = read_covariates(args.files, fitted.covariates, read_options(args), keep_others=True)
        write_table(Tabulator(fitted, args.level, args.simultaneous).extend(rows), args.out)
    tell_written("table", args.out)
