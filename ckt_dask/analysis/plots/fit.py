"""The figure of one fit. The kinds of its covariates choose the layout."""

import numpy as np
from matplotlib.figure import Figure

from ckt_dask.analysis.breaks import jumps_along, jumps_of
from ckt_dask.analysis.grid import largest_levels, level_name
from ckt_dask.analysis.plots import canvas, curves, dots, maps
from ckt_dask.analysis.summary import title_of
from ckt_dask.analysis.table import Tabulator
from ckt_dask.curves.fitted import Fitted

_MOST_COLOURS = 4
_MOST_PANELS = 25
_MOST_MAPS = 12
_MOST_DOTS = 60
_FEW_COVARIATES = 4

# A figure, and the notes that go under it.
Drawn = tuple[Figure, list[str]]


def plot_fit(fitted: Fitted, level: float, simultaneous: bool, in_pyplot: bool) -> Figure:
    tabulator = Tabulator(fitted, level, simultaneous)
    interval = "" if fitted.band is None else canvas.interval_name(level, simultaneous)
    draw = {0: _dots, 2: _maps}.get(len(fitted.covariates.numeric), _curves)
    figure, notes = draw(fitted, tabulator, interval, in_pyplot)
    canvas.add_texts(figure, title_of(fitted), notes)
    return figure


def _curves(fitted: Fitted, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A panel for each covariate and a colour for each level, or a panel for each of many."""
    covariates, support = fitted.covariates, fitted.support
    along = _axes_that_matter(fitted)
    levels = largest_levels(support, _MOST_PANELS if len(along) == 1 else _MOST_COLOURS)
    apart, n_idle = len(levels) > _MOST_COLOURS, len(covariates.numeric) - len(along)
    panels = [(along[0], [level]) for level in levels] if apart else [(a, levels) for a in along]
    shape = canvas.panel_shape(len(panels))
    figure = canvas.new_figure(canvas.grid_size(shape), in_pyplot)
    axes = canvas.add_panels(figure, len(panels), shape, sharex=apart)
    confidence = tabulator.level or 0.95
    for ax, (axis, shown) in zip(axes, panels, strict=True):
        lines = []
        for i, level in enumerate(shown):
            lines.append(
                curves.draw_curve(ax, curves.trace(fitted, tabulator, level, axis), f"C{i}")
            )
            curves.draw_density(ax, fitted, level, axis, f"C{i}" if len(shown) > 1 else "0.4")
            for jump in jumps_along(fitted, axis, level, confidence):
                shared = np.isin(shown, jump.levels).sum() > 1 or len(shown) == 1
                curves.draw_jump(ax, fitted, jump, "0.25" if shared else f"C{i}")
        ax.tick_params(labelbottom=True)
        if apart:
            ax.set_title(_name(fitted, shown[0]), fontsize="medium")
    curves.frame_panels(axes, [axis for axis, _ in panels], fitted)
    if covariates.categorical and not apart:
        names = [_name(fitted, level) for level in levels]
        figure.legend(lines, names, loc="outside right center", frameon=False)
    return figure, [
        f"Shaded: {interval}." if interval else "",
        f"Dotted: jumps, with {100 * confidence:g}% intervals for their places along the top."
        * bool(jumps_of(fitted)),
        "Along the bottom: where the rows are.",
        curves.slice_note(fitted),
        f"Left out, with no effect found: {n_idle} of the covariates." * bool(n_idle),
        canvas.levels_note(len(levels), support.rows),
    ]


def _axes_that_matter(fitted: Fitted) -> list[int]:
    """Of many numeric covariates, those that the curve varies with, if there are any."""
    numeric = fitted.covariates.numeric
    moving = [a for a, covariate in enumerate(numeric) if covariate.name in (fitted.paired or ())]
    return moving if moving and len(numeric) > _FEW_COVARIATES else list(range(len(numeric)))


def _maps(fitted: Fitted, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A map for each level, and below each a map of the interval's width if they fit in a row."""
    levels = largest_levels(fitted.support, _MOST_MAPS)
    surfaces = {level: maps.surface(fitted, tabulator, level) for level in levels}
    count = len(levels)
    with_widths = bool(interval) and count <= 3
    shape = canvas.panel_shape(count)
    if with_widths:
        shape = (1, 2) if count == 1 else (2, count)
    figure = canvas.new_figure(
        (10.5, 4.6) if shape == (1, 2) else canvas.grid_size(shape), in_pyplot
    )
    axes = canvas.add_panels(figure, count * (1 + with_widths), shape)
    taus, widths = ({level: both[i] for level, both in surfaces.items()} for i in (0, 1))
    maps.draw_maps(figure, axes[:count], fitted, taus, canvas.TAU_LABELS[fitted.rule], signed=True)
    if with_widths:
        maps.draw_maps(figure, axes[count:], fitted, widths, "width of the interval", signed=False)
    for ax, level in zip(axes, levels, strict=False):
        ax.set_title(_name(fitted, level), fontsize="medium")
    return figure, [
        f"Grey: width of the {interval}." if with_widths else "",
        "Dotted: jumps." * bool(jumps_of(fitted)),
        "Inner ticks: every 5th percentile. Blank: no rows are near.",
        canvas.levels_note(count, fitted.support.rows),
    ]


def _dots(fitted: Fitted, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    levels = largest_levels(fitted.support, _MOST_DOTS)
    figure = canvas.new_figure(dots.dots_size(len(levels)), in_pyplot)
    (ax,) = canvas.add_panels(figure, 1, (1, 1))
    dots.draw_dots(ax, tabulator, levels, "C0")
    dots.frame_dots(ax, fitted, levels)
    return figure, [
        f"Lines: {interval}." if interval else "",
        "In brackets: the level's rows.",
        canvas.levels_note(len(levels), fitted.support.rows),
    ]


def _name(fitted: Fitted, level: int) -> str:
    return canvas.plain(level_name(fitted.covariates, level), 32)
