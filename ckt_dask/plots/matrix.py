"""The figure of a matrix's curves: their mean, beside heat maps of tau at some places."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ckt_dask.analysis.grid import largest_levels, level_name, mesh
from ckt_dask.analysis.matrix.places import values_of
from ckt_dask.analysis.matrix.summary import matrix_title
from ckt_dask.analysis.matrix.tables import square_at
from ckt_dask.analysis.summary import show_value
from ckt_dask.analysis.table import Places, Tabulator, typed
from ckt_dask.errors import InputError
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.plots import canvas, curves, dots
from ckt_dask.plots.heat import Layout, colour_limit
from ckt_dask.rows.tables import concatenate

_MOST_MAPS, _MOST_COLOURS, _MOST_DOTS = 6, 4, 20
_CURVE_INCHES = 4.2


def plot_matrix(matrix: FittedMatrix, at: Places, level: float, in_pyplot: bool) -> Figure:
    mean, tabulator = matrix.mean, Tabulator(matrix.mean, level)
    shares = required(mean.tests.importance, "a plot")[0, : len(mean.covariates.numeric)]
    axis = int(shares.argmax()) if len(shares) else 0
    places = _default_places(mean, axis) if at is None else _places(mean, at)
    squares = np.array([square_at(matrix, place) for place in places])
    layout = Layout.of(matrix.variables, np.nan_to_num(squares).mean(axis=0), matrix.blocks)
    squares[:, layout.order, layout.order] = np.nan
    of_maps = layout.name_inches + layout.inches * len(places) + 1.2
    height = max(layout.inches + layout.name_inches + 1.4, 4.6)
    figure = canvas.new_figure((_CURVE_INCHES + of_maps, height), in_pyplot)
    left, right = figure.subfigures(1, 2, False, width_ratios=[_CURVE_INCHES, of_maps])[0]
    _draw_mean(canvas.add_panels(left, 1, (1, 1))[0], tabulator, axis, places)
    axes = right.subplots(1, len(places), squeeze=False)[0]
    for ax, square, place in zip(axes, squares, places, strict=True):
        image = layout.draw(ax, square, colour_limit(squares), named=ax is axes[0])
        title = "\n".join(canvas.plain(f"{k} = {show_value(v)}", 36) for k, v in place.items())
        ax.set_title(title, fontsize="medium")
    right.colorbar(image, ax=axes, shrink=0.7, label=mean.measure.label)
    notes = [
        f"Left: the mean over the couples, with {canvas.interval_name(level, False)}.",
        "Other numeric covariates are at their medians." * (len(mean.covariates.numeric) > 1),
        layout.note,
        "Grey: no value.",
    ]
    canvas.add_texts(figure, matrix_title(matrix.variables, mean), notes)
    return figure


def _places(mean: Fitted, at: Places) -> list[dict[str, object]]:
    if isinstance(at, Mapping) and any(map(np.ndim, at.values())):
        at = pd.DataFrame(at)
    if isinstance(at, pd.DataFrame):
        at = at.to_dict("records")
    several = pd.api.types.is_list_like(at) and not isinstance(at, Mapping)
    places = [values_of(mean, own) for own in (at if several else [at])]
    if not 1 <= len(places) <= _MOST_MAPS:
        raise InputError(f"at names {len(places)} places. Name from 1 to {_MOST_MAPS} heat maps.")
    return places


def _default_places(mean: Fitted, axis: int) -> list[dict[str, object]]:
    support, covariates = mean.domain.support, mean.covariates
    if covariates.numeric:
        (level,) = largest_levels(support, 1)
        values, listed = support.percentiles[level, axis, [10, 50, 90]], support.values[axis]
        values = listed[np.abs(values[:, None] - listed).argmin(axis=1)] if len(listed) else values
        if covariates.numeric[axis].kind == "date" and np.ptp(values) > 30:
            values = values.round()
        points = mesh(support, level, {axis: np.unique(values)})
    else:
        points = concatenate([mesh(support, level, {}) for level in largest_levels(support, 3)])
    return covariates.decode(points).to_dict("records") or [{}]


def _draw_mean(ax: Axes, tabulator: Tabulator, axis: int, places: list[dict[str, object]]) -> None:
    mean, covariates = tabulator.fitted, tabulator.fitted.covariates
    if not covariates.numeric:
        dots.draw_levels(ax, tabulator, largest_levels(mean.domain.support, _MOST_DOTS))
        return
    levels, lines = largest_levels(mean.domain.support, _MOST_COLOURS), []
    for i, level in enumerate(levels):
        lines.append(curves.draw_curve(ax, curves.trace(tabulator, level, axis), f"C{i}"))
        curves.draw_density(ax, mean, level, axis, f"C{i}" if len(levels) > 1 else "0.4")
    curves.frame_panels([ax], [axis], mean)
    ax.set_ylabel(f"mean {mean.measure.label}")
    if covariates.categorical:
        names = [canvas.plain(level_name(covariates, level), 32) for level in levels]
        ax.legend(lines, names, frameon=False, fontsize="small")
    column = covariates.numeric[axis]
    if marked := [place[column.name] for place in places if column.name in place]:
        alone = covariates.subset([column.name])[0]
        values = alone.points(alone.read(typed(pd.Series(marked), column))).z[:, 0]
        for x in canvas.coordinates(values, column):
            ax.axvline(x, color="0.5", linewidth=0.7, linestyle=":")
