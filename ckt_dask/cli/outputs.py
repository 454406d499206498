"""Check the command's outputs before the work, write them, and lay out tables for a terminal."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from itertools import chain, count

import pandas as pd

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.summary import show_value
from ckt_dask.cli.reporting import tell
from ckt_dask.errors import InputError
from ckt_dask.files.names import with_columns
from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import check_outputs, check_table_path
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots.formats import figure_format

MOST_PRINTED = 60


def check_paths(args: Namespace) -> None:
    if args.save == "-":
        raise InputError("A model cannot go to standard output. Name a file, such as model.ckt.")
    if args.plot is not None:
        figure_format(args.plot)
    inputs = [
        path for path in (args.model, *args.files, args.at_file, args.holdings) if path is not None
    ]
    tables = args.out, args.tests, args.couples, args.edges
    check_outputs([*tables, args.plot, args.save, args.json], inputs)
    for table in tables:
        if table is not None:
            check_table_path(table)


def write(what: str, path: PathLike | None, writer: Callable[[PathLike], object]) -> None:
    """Write an output if it was asked for, and say so."""
    if path is not None:
        writer(path)
        if path != "-":
            tell(f"Wrote the {what} to {path}")


def figure_path(args: Namespace) -> PathLike:
    """The figure that the user named, or else a name that no file has: ckt-demo-2.png, say."""
    if args.plot is not None:
        return args.plot
    numbered = (f"ckt-{args.command}-{number}.png" for number in count(2))
    names = chain([f"ckt-{args.command}.png"], numbered)
    return next(name for name in names if not os.path.lexists(name))


def few_places(fitted: Fitted) -> pd.DataFrame:
    """Few enough points to take in at a glance."""
    steps = {1: 11, 2: 5}.get(len(fitted.covariates.numeric), 3)
    return fitted.covariates.decode(default_points(fitted, steps).take(slice(MOST_PRINTED)))


def curve_text(table: pd.DataFrame) -> str:
    """A result's table, with its empty columns left out."""
    shown = table.iloc[:, :-4].astype(object).map(show_value)
    for name in table.columns[-4:-1]:
        if name == table.columns[-4] or table[name].notna().any():
            shown[name] = table[name].map("{:.3f}".format)
    if table["extrapolated"].any():
        shown[""] = table["extrapolated"].map({True: "extrapolated", False: ""})
    return "\n".join(line.rstrip() for line in shown.to_string(index=False).splitlines())


def answers_text(table: pd.DataFrame) -> str:
    """Averages or differences. P-values keep their digits."""
    shown, n_labels = table.astype(object), list(table).index("lower") - 1
    for number, name in enumerate(table):
        form = {"pvalue": "{:.2g}", "qvalue": "{:.2g}", "rows": "{:,}"}.get(name, "{:.3f}")
        shown[name] = shown[name].map(show_label if number < n_labels else form.format)
    return shown.to_string(index=False)


def with_text(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Few formats of file can hold an interval, or several labels in a cell."""
    columns = {}
    for name in names:
        codes, labels = pd.factorize(table[name])
        columns[name] = pd.Index([show_label(label) for label in labels]).take(codes)
    return with_columns(table, columns)


def bins_of(args: Namespace) -> int | list[str] | None:
    """One value of --bins is a number of bins."""
    if len(args.bins) == 1 and args.bins[0].isdigit():
        return int(args.bins[0])
    return args.bins or None


def check_given(names: Iterable[str], given: list[str]) -> None:
    if strays := [name for name in names if name not in given]:
        raise InputError(
            f"Subgroups and contrasts are of the covariates, and {strays[0]!r} is not one. "
            "Add it to --given."
        )


def show_label(label: object) -> str:
    return ", ".join(map(show_value, label if isinstance(label, tuple) else [label]))


def table_text(table: pd.DataFrame, n_answers: int) -> str:
    """A table whose last columns are numbers. Small chances keep their digits."""
    shown = table.iloc[:, :-n_answers].astype(object).map(show_value)
    for name in table.columns[-n_answers:]:
        shown[name] = table[name].map(("{:.3g}" if name == "joint_tail" else "{:.3f}").format)
    return shown.to_string(index=False)
