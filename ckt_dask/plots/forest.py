"""A regression's terms as a forest plot."""

from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ckt_dask.analysis.regression.result import INTERCEPT
from ckt_dask.errors import InputError
from ckt_dask.plots import canvas


def plot_forest(
    table: pd.DataFrame, title: str, label: str, level: float, ax: Axes | None, in_pyplot: bool
) -> Figure:
    """The intercept is a value and not a change, so beside other terms it goes in the caption."""
    apart = INTERCEPT in table.index and len(table) > 1
    terms = table.drop(INTERCEPT) if apart else table
    what = f"change in {label}" if apart else label
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes.")
        _draw(ax, terms, what)
        return cast(Figure, ax.get_figure(root=True))
    figure = canvas.new_figure((8.0, 1.7 + 0.34 * len(terms)), in_pyplot)
    _draw(canvas.add_panels(figure, 1, (1, 1))[0], terms, what)
    notes = [f"Lines and brackets: {100 * level:g}% intervals."]
    notes += [f"Intercept: {_numbers(table.loc[INTERCEPT])}."] if apart else []
    canvas.add_texts(figure, title, notes)
    return figure


def _draw(ax: Axes, terms: pd.DataFrame, what: str) -> None:
    y = np.arange(len(terms))
    ax.axvline(0, color="0.5", linewidth=0.7, zorder=0)
    ax.hlines(y, terms["lower"], terms["upper"], color="C0")
    ax.plot(terms["estimate"], y, "s", color="C0", markersize=5)
    ax.set_yticks(y, [canvas.plain(str(term), 48) for term in terms.index])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.set_xlabel(what)
    ax.tick_params(left=False)
    ax.spines["left"].set_visible(False)
    for place, (_, row) in zip(y, terms.iterrows(), strict=True):
        at = {"xy": (1.02, place), "xycoords": ax.get_yaxis_transform()}
        ax.annotate(_numbers(row), va="center", fontsize="small", **at)  # type: ignore[arg-type]


def _numbers(row: pd.Series) -> str:
    """With two digits of the interval's width."""
    digits = int(np.clip(1 - np.floor(np.log10(row["upper"] - row["lower"] + 1e-12)), 2, 10))
    text = "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(*row[["estimate", "lower", "upper"]], d=digits)
    return text.replace("-", "\N{MINUS SIGN}")
