"""The figure of one fit. The kinds of its free covariates choose the layout."""

from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ckt_dask.analysis.breaks import jumps_along, jumps_of
from ckt_dask.analysis.summary import title_of
from ckt_dask.analysis.table import Places, Tabulator
from ckt_dask.errors import InputError
from ckt_dask.plots import canvas, curves, dots, effects, maps
from ckt_dask.plots.view import FEW_LEVELS, Slice, View

_MOST_IN_ONE_PANEL = 10
_MOST_PANELS = 25
_MOST_MAPS = 12
_MOST_DOTS = 60

# A figure, and the notes that go under it.
Drawn = tuple[Figure, list[str]]


def plot_fit(tabulator: Tabulator, at: Places, in_pyplot: bool) -> Figure:
    fitted, view = tabulator.fitted, View.of(tabulator.fitted, at)
    interval = canvas.interval_name(tabulator.level or 0.95, tabulator.simultaneous)
    if view.is_averaged:
        draw = effects.plot_effects
    else:
        view = view.without_idle()
        draw = _maps if view.is_map else _curves if view.free else _dots
    tabulator = replace(tabulator, fitted=view.fitted)
    figure, notes = draw(view, tabulator, interval * (fitted.band is not None), in_pyplot)
    canvas.add_texts(figure, title_of(fitted), notes)
    return figure


def plot_into(ax: Axes, tabulator: Tabulator, at: Places) -> Figure:
    """One panel, in the user's own figure, whose other parts stay as they are."""
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes.")
    view, figure = View.of(tabulator.fitted, at), cast(Figure, ax.get_figure(root=True))
    if view.is_averaged:
        effects.draw_strongest(ax, view, tabulator)
        return figure
    view = view.without_idle()
    tabulator = replace(tabulator, fitted=view.fitted)
    if not view.free:
        shown = view.slices(_MOST_DOTS)
        dots.draw_levels(ax, tabulator, [own.level for own in shown])
    elif view.is_map:
        shown = view.slices(1)
        maps.draw_maps([ax], view, tabulator, shown)
    else:
        shown, axis = view.slices(_MOST_IN_ONE_PANEL), view.strongest()
        lines = _draw_curves(ax, view, tabulator, shown, axis)
        curves.frame_panels([ax], [axis], view.fitted, alone=True)
        if shown[0].name:
            ax.legend(lines, [own.title for own in shown], frameon=False, fontsize="small")
    if len(shown) < len(view):
        ax.set_title(f"{len(shown)} of {len(view)} shown", loc="right", fontsize="small")
    return figure


def _curves(view: View, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A panel for each covariate and a colour for each slice, or a panel for each of many."""
    shown = view.slices(_MOST_PANELS if len(view.free) == 1 else FEW_LEVELS)
    apart = len(shown) > FEW_LEVELS
    panels = [(view.free[0], [own]) for own in shown] if apart else [(a, shown) for a in view.free]
    shape = canvas.panel_shape(len(panels))
    figure = canvas.new_figure(canvas.grid_size(shape), in_pyplot)
    axes = canvas.add_panels(figure, len(panels), shape, sharex=apart)
    for ax, (axis, own) in zip(axes, panels, strict=True):
        lines = _draw_curves(ax, view, tabulator, own, axis)
        ax.tick_params(labelbottom=True)
        if apart:
            ax.set_title(own[0].title, fontsize="medium")
    curves.frame_panels(axes, [axis for axis, _ in panels], view.fitted)
    if shown[0].name and not apart:
        figure.legend(
            lines, [own.title for own in shown], loc="outside right center", frameon=False
        )
    return figure, [
        f"Shaded: {interval}." if interval else "",
        curves.jumps_note(tabulator),
        "Along the bottom: where the rows are.",
        *view.notes(len(shown), 1),
    ]


def _draw_curves(
    ax: Axes, view: View, tabulator: Tabulator, shown: list[Slice], axis: int
) -> list[Line2D]:
    fitted, lines, levels = view.fitted, [], sorted({own.level for own in shown})
    for i, own in enumerate(shown):
        table = curves.trace(tabulator, own.level, axis, own.held, view.values)
        lines.append(curves.draw_curve(ax, table, f"C{i}"))
        if own.held != shown[0].held:
            continue
        curves.draw_density(ax, fitted, own.level, axis, f"C{i}" if len(levels) > 1 else "0.4")
        for jump in jumps_along(fitted, axis, own.level, tabulator.level or 0.95):
            shared = np.isin(levels, jump.levels).sum() > 1 or len(levels) == 1
            curves.draw_jump(ax, fitted, jump, "0.25" if shared else f"C{i}")
    return lines


def _maps(view: View, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A map for each slice, and below each a map of the interval's width if they fit in a row."""
    shown = view.slices(_MOST_MAPS)
    count = len(shown)
    with_widths = bool(interval) and count <= 3
    shape = canvas.panel_shape(count)
    if with_widths:
        shape = (1, 2) if count == 1 else (2, count)
    size = (10.5, 4.6) if shape == (1, 2) else canvas.grid_size(shape)
    figure = canvas.new_figure(size, in_pyplot)
    axes = canvas.add_panels(figure, count * (1 + with_widths), shape)
    maps.draw_maps(axes, view, tabulator, shown)
    return figure, [
        f"Grey: width of the {interval}." if with_widths else "",
        "Dotted: jumps." * bool(jumps_of(view.fitted)),
        "Inner ticks: every 5th percentile. Blank: no rows are near.",
        *view.notes(count, 2),
    ]


def _dots(view: View, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    shown = view.slices(_MOST_DOTS)
    figure = canvas.new_figure(dots.dots_size(len(shown)), in_pyplot)
    (ax,) = canvas.add_panels(figure, 1, (1, 1))
    dots.draw_levels(ax, tabulator, [own.level for own in shown])
    return figure, [
        f"Lines: {interval}." if interval else "",
        "In brackets: the level's rows.",
        *view.notes(len(shown), 0),
    ]
