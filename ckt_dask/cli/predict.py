"""ckt predict: a saved model's tau and interval beside each row of a file."""

from argparse import Namespace
from functools import partial

from ckt_dask.analysis.loading import load
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.table import Tabulator
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import rows_to_predict
from ckt_dask.cli.outputs import check_paths, write
from ckt_dask.estimators.base import fitted_of
from ckt_dask.files.writing.output import write_table


def run(args: Namespace) -> None:
    check_paths(args)
    saved = load(args.model)
    if not isinstance(saved, Result):
        from ckt_dask.cli.portfolios.forecast import predict_couples

        predict_couples(saved, args)
        return
    fitted = fitted_of(saved.model)
    with connect(args.workers, args.scheduler):
        rows = rows_to_predict(args, fitted, saved.model)
        table = Tabulator(fitted, args.level, args.simultaneous).extend(rows)
        write("table", args.out, partial(write_table, table))
