"""ckt compare: the methods side by side, with their held-out scores and times."""

from argparse import Namespace
from functools import partial

from ckt_dask.analysis.comparison import compare
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import dataset_of
from ckt_dask.cli.outputs import check_paths, figure_path, write
from ckt_dask.cli.parameters import parameters_of
from ckt_dask.estimators.methods import estimator_class
from ckt_dask.files.writing.output import check_outputs, write_table
from ckt_dask.plots.canvas import save_figure
from ckt_dask.plots.comparison import plot_comparison

_FORMATS = {"score": "{:.5f}".format, "behind": "{:.5f}".format, "seconds": "{:.2f}".format}


def run(args: Namespace) -> None:
    check_paths(args)
    check_outputs([figure_path(args)])
    models = {
        method: estimator_class(method)(**parameters_of(args, method, strict=False))
        for method in args.methods
    }
    with connect(args.workers, args.scheduler):
        comparison = compare(models, dataset_of(args), args.held_out, args.seed)
        if args.out != "-":
            print(comparison.scores.to_string(index=False, formatters=_FORMATS))
            print(f"\n{comparison.note}", flush=True)
        write("scores", args.out, partial(write_table, comparison.scores))
        write("figure", figure_path(args), partial(save_figure, plot_comparison(comparison)))
