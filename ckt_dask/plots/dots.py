"""Tau in each level, when every covariate is a category."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ckt_dask.analysis.grid import level_name
from ckt_dask.analysis.table import Tabulator
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots.canvas import TAU_LABELS, plain
from ckt_dask.rows.tables import Points


def dots_size(n_levels: int) -> tuple[float, float]:
    return 8.0, 2.2 + 0.22 * n_levels


def draw_dots(
    ax: Axes, tabulator: Tabulator, levels: list[int], colour: str, shift: float = 0.0
) -> Line2D:
    """A dot and its interval on each level's line, `shift` lines lower. Return the dots."""
    table = tabulator.at(Points(np.array(levels, np.int64), np.zeros((len(levels), 1))))
    table = table[~table["extrapolated"]]
    y = table.index.to_numpy() + shift
    ax.hlines(y, table["lower"], table["upper"], color=colour)
    return ax.plot(table["tau"], y, "o", color=colour, markersize=5)[0]


def draw_levels(ax: Axes, tabulator: Tabulator, levels: list[int]) -> None:
    draw_dots(ax, tabulator, levels, "C0")
    frame_dots(ax, tabulator.fitted, levels)


def frame_dots(ax: Axes, fitted: Fitted, levels: list[int]) -> None:
    covariates, rows = fitted.covariates, fitted.domain.support.rows
    names = [f"{plain(level_name(covariates, i), 40) or 'all rows'} ({rows[i]:,})" for i in levels]
    ax.set_yticks(range(len(levels)), names)
    ax.set_ylim(len(levels) - 0.5, -0.5)
    ax.set_xlabel(TAU_LABELS[fitted.ties.rule])
    ax.axvline(0, color="0.5", linewidth=0.7, zorder=0)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
