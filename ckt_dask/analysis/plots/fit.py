"""The figure of one fit. The kinds of its covariates choose the layout."""

from matplotlib.figure import Figure

from ckt_dask.analysis.grid import largest_levels, level_name
from ckt_dask.analysis.plots import canvas, curves, dots, maps
from ckt_dask.analysis.summary import title_of
from ckt_dask.analysis.table import Tabulator
from ckt_dask.estimators.base import Estimator

_MOST_COLOURS = 4
_MOST_PANELS = 25
_MOST_MAPS = 12
_MOST_DOTS = 60

# A figure, and the notes that go under it.
Drawn = tuple[Figure, list[str]]


def plot_fit(model: Estimator, level: float, simultaneous: bool, in_pyplot: bool) -> Figure:
    tabulator = Tabulator.of(model, level, simultaneous)
    interval = "" if model._band_ is None else canvas.interval_name(level, simultaneous)
    draw = {0: _dots, 2: _maps}.get(len(model._covariates_.numeric), _curves)
    figure, notes = draw(model, tabulator, interval, in_pyplot)
    canvas.add_texts(figure, title_of(model), notes)
    return figure


def _curves(model: Estimator, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A panel for each covariate and a colour for each level, or a panel for each of many."""
    covariates, support = model._covariates_, model._support_
    n_axes = len(covariates.numeric)
    levels = largest_levels(support, _MOST_PANELS if n_axes == 1 else _MOST_COLOURS)
    apart = len(levels) > _MOST_COLOURS
    panels = [(0, [level]) for level in levels] if apart else [(a, levels) for a in range(n_axes)]
    shape = canvas.panel_shape(len(panels))
    figure = canvas.new_figure(canvas.grid_size(shape), in_pyplot)
    axes = canvas.add_panels(figure, len(panels), shape, sharex=apart)
    for ax, (axis, shown) in zip(axes, panels, strict=True):
        lines = []
        for i, level in enumerate(shown):
            lines.append(
                curves.draw_curve(ax, curves.trace(model, tabulator, level, axis), f"C{i}")
            )
            curves.draw_density(ax, model, level, axis, f"C{i}" if len(shown) > 1 else "0.4")
        ax.tick_params(labelbottom=True)
        if apart:
            ax.set_title(_name(model, shown[0]), fontsize="medium")
    curves.frame_panels(axes, [axis for axis, _ in panels], model)
    if covariates.categorical and not apart:
        names = [_name(model, level) for level in levels]
        figure.legend(lines, names, loc="outside right center", frameon=False)
    return figure, [
        f"Shaded: {interval}." if interval else "",
        "Along the bottom: where the rows are.",
        curves.slice_note(model),
        canvas.levels_note(len(levels), support.rows),
    ]


def _maps(model: Estimator, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    """A map for each level, and below each a map of the interval's width if they fit in a row."""
    levels = largest_levels(model._support_, _MOST_MAPS)
    surfaces = {level: maps.surface(model, tabulator, level) for level in levels}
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
    maps.draw_maps(figure, axes[:count], model, taus, canvas.TAU_LABELS[model.ties], signed=True)
    if with_widths:
        maps.draw_maps(figure, axes[count:], model, widths, "width of the interval", signed=False)
    for ax, level in zip(axes, levels, strict=False):
        ax.set_title(_name(model, level), fontsize="medium")
    return figure, [
        f"Grey: width of the {interval}." if with_widths else "",
        "Inner ticks: every 5th percentile. Corners may hold no rows.",
        canvas.levels_note(count, model._support_.rows),
    ]


def _dots(model: Estimator, tabulator: Tabulator, interval: str, in_pyplot: bool) -> Drawn:
    levels = largest_levels(model._support_, _MOST_DOTS)
    figure = canvas.new_figure(dots.dots_size(len(levels)), in_pyplot)
    (ax,) = canvas.add_panels(figure, 1, (1, 1))
    dots.draw_dots(ax, tabulator, levels, "C0")
    dots.frame_dots(ax, model, levels)
    return figure, [
        f"Lines: {interval}." if interval else "",
        "In brackets: the level's rows.",
        canvas.levels_note(len(levels), model._support_.rows),
    ]


def _name(model: Estimator, level: int) -> str:
    return canvas.plain(level_name(model._covariates_, level), 32)
