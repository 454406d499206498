"""The figure of a matrix: the mean curve, beside heat maps of tau in one clustered order."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from ckt_dask.analysis.grid import largest_levels, level_name, mesh
from ckt_dask.analysis.matrix.places import values_of
from ckt_dask.analysis.matrix.summary import matrix_title
from ckt_dask.analysis.matrix.tables import square_at
from ckt_dask.analysis.summary import show_value
from ckt_dask.analysis.table import Places, Tabulator, typed
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.plots import canvas, curves, dots
from ckt_dask.rows.tables import concatenate

_MOST_MAPS, _MOST_NAMES, _MOST_COLOURS, _MOST_DOTS = 6, 40, 4, 20


def plot_matrix(matrix: FittedMatrix, at: Places, level: float, in_pyplot: bool) -> Figure:
    mean, tabulator = matrix.mean, Tabulator(matrix.mean, level)
    shares = required(mean.tests.importance, "a plot")[0, : len(mean.covariates.numeric)]
    axis = int(shares.argmax()) if len(shares) else 0
    places = _default_places(mean, axis) if at is None else _places(mean, at)
    squares = np.array([square_at(matrix, place) for place in places])
    figure = canvas.new_figure((5.2 + 3.6 * len(places), 4.9), in_pyplot)
    left, right = figure.subfigures(1, 2, False, width_ratios=[4.2, 1 + 3.6 * len(places)])[0]
    _draw_mean(canvas.add_panels(left, 1, (1, 1))[0], tabulator, axis, places)
    axes, order = right.subplots(1, len(places), squeeze=False)[0], _order(squares, matrix.blocks)
    squares[:, order, order] = np.nan
    limit = float(np.nanmax(np.abs(squares), initial=0.1))
    colours = colormaps["RdBu_r"].with_extremes(bad="0.75")
    for ax, square, place in zip(axes, squares, places, strict=True):
        image = ax.imshow(
            square[np.ix_(order, order)], colours, vmin=-limit, vmax=limit, interpolation="nearest"
        )
        title = "\n".join(canvas.plain(f"{k} = {show_value(v)}", 36) for k, v in place.items())
        ax.set_title(title, fontsize="medium")
        _name_axes(ax, matrix, order, first=ax is axes[0])
    right.colorbar(image, ax=axes, shrink=0.7, label=canvas.TAU_LABELS[mean.ties.rule])
    notes = [
        f"Left: the mean over the couples, with {canvas.interval_name(level, False)}.",
        "Other numeric covariates are at their medians." * (len(mean.covariates.numeric) > 1),
        "The maps share one order, in which like variables adjoin. Grey: no value.",
    ]
    canvas.add_texts(figure, matrix_title(matrix), notes)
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
    ax.set_ylabel(f"mean {canvas.TAU_LABELS[mean.ties.rule]}")
    if covariates.categorical:
        names = [canvas.plain(level_name(covariates, level), 32) for level in levels]
        ax.legend(lines, names, frameon=False, fontsize="small")
    column = covariates.numeric[axis]
    if marked := [place[column.name] for place in places if column.name in place]:
        alone = covariates.subset([column.name])[0]
        values = alone.points(alone.read(typed(pd.Series(marked), column))).z[:, 0]
        for x in canvas.coordinates(values, column):
            ax.axvline(x, color="0.5", linewidth=0.7, linestyle=":")


def _order(squares: Array, blocks: tuple[str, ...]) -> Array:
    """By block, and then by average linkage on the mean of the maps."""
    distance = 1 - np.nan_to_num(squares).mean(axis=0)[np.triu_indices(squares.shape[1], 1)]
    order = hierarchy.leaves_list(hierarchy.linkage(distance.clip(0), "average"))
    return order[np.argsort(np.array(blocks)[order], kind="stable")] if blocks else order


def _name_axes(ax: Axes, matrix: FittedMatrix, order: Array, first: bool) -> None:
    """Each variable's name; for many, each block's, or an even choice of the variables."""
    ticks: Array = np.arange(0, len(order), -(-len(order) // _MOST_NAMES))
    names = np.array(matrix.variables)[order][ticks]
    if matrix.blocks:
        blocks, starts, sizes = np.unique(np.array(matrix.blocks)[order], True, False, True)
        for edge in starts[1:] - 0.5:
            ax.axhline(edge, color="white", linewidth=1)
            ax.axvline(edge, color="white", linewidth=1)
        if len(order) > _MOST_NAMES >= len(blocks):
            ticks, names = starts + (sizes - 1) / 2, blocks
    shown, size = [canvas.plain(name, 14) for name in names], float(np.clip(200 / len(ticks), 5, 9))
    ax.set_xticks(ticks, shown, rotation=90, fontsize=size)
    ax.set_yticks(ticks if first else [], shown if first else [], fontsize=size)
    ax.tick_params(length=0)
