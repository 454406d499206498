"""Tau along one covariate at a time: a line, its band, and the density of the rows."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle

from ckt_dask.analysis.breaks import Jump, jumps_along, jumps_of
from ckt_dask.analysis.grid import axis_values, mesh
from ckt_dask.analysis.table import Tabulator
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots.canvas import coordinates, label_axis
from ckt_dask.plots.scale import Scale
from ckt_dask.plots.stretch import Stretch
from ckt_dask.rows.support import SHARES, Support

_STEPS = 300
_STEPS_IN_JUMP = 40
_BINS = 20
# So few values are all drawn, with a dot at each.
_FEW_VALUES = 24
# The shares of a panel's height that the density takes, and a jump's interval.
_STRIP, _BAR = 0.11, 0.02


def span(fitted: Fitted, level: int, axis: int, steps: int) -> Array:
    """The values to draw: the table's without thin tails, and on a circle the whole range."""
    support = fitted.domain.support
    if fitted.covariates.periods[axis] and not len(support.values[axis]):
        low, high = support.percentiles[level, axis, [0, -1]]
        return np.unique(np.linspace(low, high, steps))
    if not len(support.values[axis]) and (stretch := Stretch.of(fitted, axis)):
        low, high = support.percentiles[level, axis, [1, 99]]
        return stretch.spaced(low, high, steps)
    values = axis_values(fitted, level, axis, steps)
    if len(support.values[axis]) <= _FEW_VALUES or fitted.covariates.periods[axis]:
        return values
    # The rare values of a long tail would take most of the axis.
    low, high = support.percentiles[level, axis, [1, 99]]
    first, last = np.searchsorted(values, low, "right") - 1, np.searchsorted(values, high)
    return values[max(first, 0) : last + 1]


def trace(
    tabulator: Tabulator,
    level: int,
    axis: int,
    held: dict[int, float] | None = None,
    values: Array | None = None,
) -> pd.DataFrame:
    """The table along an axis, indexed by the plot's x. It is NaN in a gap between the rows.

    By default the `values` go as far as the level's rows reach.
    """
    fitted = tabulator.fitted
    if values is None:
        jumps = jumps_along(fitted, axis, level, tabulator.level or 0.95)
        values = grid(fitted, level, axis, jumps)
    table = tabulator.named(mesh(fitted.domain.support, level, {**(held or {}), axis: values}))
    return as_trace(table, fitted, axis, values)


def grid(fitted: Fitted, level: int, axis: int, jumps: list[Jump], steps: int = _STEPS) -> Array:
    """The `span`, with more values around the jumps, which are narrower than its steps."""
    values = span(fitted, level, axis, steps)
    if len(fitted.domain.support.values[axis]):
        return values
    near = [np.linspace(a, b, _STEPS_IN_JUMP) for jump in jumps for a, b in jump.intervals]
    return np.unique(np.concatenate([values, *near]).clip(values[0], values[-1]))


def as_trace(table: pd.DataFrame, fitted: Fitted, axis: int, values: Array) -> pd.DataFrame:
    """From a table like `Tabulator.named`, at these values of an axis."""
    table = Scale.of(fitted).estimates(table)
    table.index = pd.Index(coordinates(values, fitted.covariates.numeric[axis]))
    table = table.sort_index()
    near_rows = ~table["extrapolated"].to_numpy()
    inside = np.maximum.accumulate(near_rows) & np.maximum.accumulate(near_rows[::-1])[::-1]
    table.loc[~near_rows, ["estimate", "lower", "upper"]] = np.nan
    return table[inside]


def draw_curve(ax: Axes, table: pd.DataFrame, colour: str, **style: Any) -> Line2D:
    """Draw a trace, with a dot at each value if those are few, and return the line."""
    x, marker = table.index.to_numpy(), "o" if len(table) <= _FEW_VALUES else ""
    if len(table) == 1:
        ax.vlines(x, table["lower"], table["upper"], color=colour, alpha=0.4)
    elif table["lower"].notna().any():
        ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, table["estimate"], color=colour, marker=marker, markersize=3, **style)[0]


def draw_jump(ax: Axes, fitted: Fitted, jump: Jump, colour: str) -> None:
    """A dotted line, and a bar along the top. As patches, they leave the range of tau alone."""
    covariate = fitted.covariates.numeric[jump.axis]
    style: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
    x = float(coordinates(jump.places, covariate)[0])
    ax.add_patch(Polygon([(x, 0), (x, 1)], closed=False, linestyle=":", fill=False, **style))
    lows, highs = jump.intervals.T
    for low, width in zip(coordinates(lows, covariate), highs - lows, strict=True):
        ax.add_patch(Rectangle((low, 1 - _BAR), width, _BAR, **style))


def jumps_note(tabulator: Tabulator) -> str:
    if not jumps_of(tabulator.fitted):
        return ""
    percent = 100 * (tabulator.level or 0.95)
    return f"Dotted: jumps, with {percent:g}% intervals for their places along the top."


def draw_density(ax: Axes, fitted: Fitted, level: int, axis: int, colour: str) -> None:
    """A histogram along the bottom, rebuilt from the percentiles that the model keeps."""
    support, values = fitted.domain.support, span(fitted, level, axis, _BINS + 1)
    edges = _edges(support, np.sort(values), axis)
    below = np.interp(edges, percentiles := support.percentiles[level, axis], SHARES)
    # Many rows may lie at the very start, as zeros do.
    shares = np.diff(below[1:], prepend=min(below[0], np.sum(percentiles < edges[0]) / 100))
    shown = _edges(support, coordinates(values, fitted.covariates.numeric[axis]), axis)
    if shares.any():
        ax.stairs(
            _STRIP * np.roll(shares, values.argmin()) / shares.max(),
            shown.clip(values[0] / 2 if Stretch.of(fitted, axis) else -np.inf),
            fill=True,
            color=colour,
            alpha=0.25,
            transform=ax.get_xaxis_transform(),
        ).sticky_edges.y.clear()


def frame_panels(axes: list[Axes], along: list[int], fitted: Fitted, alone: bool = False) -> None:
    """Label the panels, and give them one range of tau with room below for the density.

    A panel that stands `alone` has its own scale, wherever it is in the figure.
    """
    lines = [line for ax in axes for line in ax.lines if line.get_transform() == ax.transData]
    heights = [np.asarray(line.get_ydata(), float) for line in lines]
    bands = [path for ax in axes for shown in ax.collections for path in shown.get_paths()]
    heights += [np.asarray(path.vertices)[:, 1] for path in bands]
    scale = Scale.of(fitted)
    low, high = scale.limits(np.concatenate([np.empty(0), *heights]))
    bottom = low - (high - low) * _STRIP / (1 - _STRIP)
    for ax, axis in zip(axes, along, strict=True):
        covariate, values = fitted.covariates.numeric[axis], fitted.domain.support.values[axis]
        label_axis(ax.xaxis, covariate, values, narrow=len(axes) > 1)
        if stretch := Stretch.of(fitted, axis):
            stretch.apply(ax, narrow=len(axes) > 1)
        if low < scale.null < high:
            scale.draw_null(ax)
        ax.margins(x=0.01)
        ax.set_ylim(bottom, high)
        ax.set_yticks(scale.ticks(ax.get_yticks(), low, high))
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
        if alone or ((place := ax.get_subplotspec()) and place.is_first_col()):
            ax.set_ylabel(scale.label)
        else:
            ax.tick_params(labelleft=False)


def _edges(support: Support, values: Array, axis: int) -> Array:
    """The bins: between the grid's values, or else one around each observed value."""
    if not len(support.values[axis]) or len(values) < 2:
        return values
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])
