"""Labels or levels as dots with their intervals, one to a line."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ckt_dask.analysis.grid import level_name
from ckt_dask.analysis.table import Tabulator
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots.canvas import plain
from ckt_dask.plots.scale import Scale
from ckt_dask.rows.tables import Points


def dots_size(n_levels: int) -> tuple[float, float]:
    return 8.0, 2.2 + 0.22 * n_levels


def draw_intervals(ax: Axes, table: pd.DataFrame, colour: str, crowded: bool = False) -> Line2D:
    """A dot and its interval for each row, on the line that its index numbers. Return the dots."""
    y = table.index.to_numpy()
    style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.35} if crowded else {}
    ax.hlines(y, table["lower"], table["upper"], color=colour, **style)
    return ax.plot(table["estimate"], y, "o", color=colour, markersize=1.5 if crowded else 4.5)[0]


def draw_dots(
    ax: Axes, tabulator: Tabulator, levels: list[int], colour: str, shift: float = 0.0
) -> Line2D:
    """The curve's value in each level, `shift` lines lower than its name. Return the dots."""
    table = tabulator.named(Points(np.array(levels, np.int64), np.zeros((len(levels), 1))))
    table = Scale.of(tabulator.fitted).estimates(table[~table["extrapolated"]])
    return draw_intervals(ax, table.set_axis(table.index + shift), colour)


def draw_levels(ax: Axes, tabulator: Tabulator, levels: list[int]) -> None:
    draw_dots(ax, tabulator, levels, "C0")
    frame_dots(ax, tabulator.fitted, levels)


def frame_dots(ax: Axes, fitted: Fitted, levels: list[int]) -> None:
    covariates, rows = fitted.covariates, fitted.domain.support.rows
    names = [f"{plain(level_name(covariates, i), 40) or 'all rows'} ({rows[i]:,})" for i in levels]
    ax.set_yticks(range(len(levels)), names)
    frame_lines(ax, fitted, len(levels))


def frame_lines(ax: Axes, fitted: Fitted, n_lines: int) -> None:
    """The lines run from the top down, and the measure along them."""
    scale = Scale.of(fitted)
    ax.set_ylim(n_lines - 0.5, -0.5)
    ax.set_xlabel(scale.label)
    scale.draw_null(ax, upright=True)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
