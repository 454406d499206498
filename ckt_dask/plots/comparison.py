"""The figure of a comparison: every method's curve, with its score and time in the legend."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ckt_dask.analysis.comparison import Comparison
from ckt_dask.analysis.grid import largest_levels, level_name
from ckt_dask.analysis.summary import title_of
from ckt_dask.analysis.table import Tabulator
from ckt_dask.estimators.base import fitted_of
from ckt_dask.estimators.methods import METHODS
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots import canvas, curves, dots
from ckt_dask.plots.view import View

_MOST_PANELS = 12
_MOST_DOTS = 24
_LEGEND_INCHES = 3.0


def plot_comparison(comparison: Comparison) -> Figure:
    scores = comparison.scores
    fits = {method: fitted_of(comparison.models[method]) for method in scores["method"]}
    best = next(iter(fits.values()))
    draw = _curves if best.covariates.numeric else _dots
    figure, handles, n_levels = draw(fits, best)
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_INCHES)
    font = {"family": "monospace", "size": "small"}
    figure.legend(
        handles,
        [f"{r.method:<8}{r.score:9.5f}{r.seconds:7.1f} s" for r in scores.itertuples()],
        title="held-out score and time, best first",
        loc="outside right center",
        frameon=False,
        prop=font,
    )
    notes = View.of(best, None).notes(n_levels, 1)
    canvas.add_texts(figure, title_of(best), [comparison.note, *notes])
    return figure


def _curves(fits: dict[str, Fitted], best: Fitted) -> tuple[Figure, list[Line2D], int]:
    n_axes = len(best.covariates.numeric)
    levels = largest_levels(best.domain.support, max(_MOST_PANELS // n_axes, 1))
    panels = [(level, axis) for level in levels for axis in range(n_axes)]
    shape = canvas.panel_shape(len(panels))
    figure = canvas.new_figure(canvas.grid_size(shape), in_pyplot=False)
    axes = canvas.add_panels(figure, len(panels), shape)
    for ax, (level, axis) in zip(axes, panels, strict=True):
        lines = []
        for method, fitted in fits.items():
            table = curves.trace(Tabulator(fitted, None), level, axis)
            style = {"linewidth": 2.6, "zorder": 3} if fitted is best else {"linewidth": 1.1}
            lines.append(curves.draw_curve(ax, table, _colour(method), **style))
        curves.draw_density(ax, best, level, axis, "0.4")
        name = level_name(best.covariates, level)
        ax.set_title(canvas.plain(name, 32), fontsize="medium")
    curves.frame_panels(axes, [axis for _, axis in panels], best)
    return figure, lines, len(levels)


def _dots(fits: dict[str, Fitted], best: Fitted) -> tuple[Figure, list[Line2D], int]:
    levels = largest_levels(best.domain.support, _MOST_DOTS)
    figure = canvas.new_figure(dots.dots_size(max(2 * len(levels), 8)), in_pyplot=False)
    (ax,) = canvas.add_panels(figure, 1, (1, 1))
    handles = []
    for i, (method, fitted) in enumerate(fits.items()):
        shift = 0.6 * ((i + 0.5) / len(fits) - 0.5)
        handles.append(dots.draw_dots(ax, Tabulator(fitted, None), levels, _colour(method), shift))
    dots.frame_dots(ax, best, levels)
    return figure, handles, len(levels)


def _colour(method: str) -> str:
    """The same in every comparison, whatever the ranking."""
    return f"C{list(METHODS).index(method)}"
