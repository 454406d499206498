"""Check the command's outputs before the work, and lay out tables for a terminal."""

from collections.abc import Sequence

import pandas as pd

from ckt_dask.analysis.plots.formats import figure_format
from ckt_dask.analysis.summary import show_value
from ckt_dask.cli.reporting import tell
from ckt_dask.errors import InputError
from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import check_outputs, check_table_path


def check_paths(
    inputs: Sequence[PathLike | None],
    table: PathLike | None = None,
    figure: PathLike | None = None,
    model: PathLike | None = None,
) -> None:
    if model == "-":
        raise InputError("A model cannot go to standard output. Name a file, such as model.ckt.")
    if figure is not None:
        figure_format(figure)
    check_outputs([table, figure, model], [path for path in inputs if path is not None])
    if table is not None:
        check_table_path(table)


def tell_written(what: str, path: PathLike) -> None:
    if path != "-":
        tell(f"Wrote the {what} to {path}")


def curve_text(table: pd.DataFrame) -> str:
    """A result's table, with its empty columns left out."""
    shown = table.iloc[:, :-4].astype(object).map(show_value)
    for name in ("tau", "lower", "upper"):
        if name == "tau" or table[name].notna().any():
            shown[name] = table[name].map("{:.3f}".format)
    if table["extrapolated"].any():
        shown[""] = table["extrapolated"].map({True: "extrapolated", False: ""})
    return "\n".join(line.rstrip() for line in shown.to_string(index=False).splitlines())


def table_text(table: pd.DataFrame, n_answers: int) -> str:
    """A table whose last columns are numbers. Small chances keep their digits."""
    shown = table.iloc[:, :-n_answers].astype(object).map(show_value)
    for name in table.columns[-n_answers:]:
        shown[name] = table[name].map(("{:.3g}" if name == "joint_tail" else "{:.3f}").format)
    return shown.to_string(index=False)
