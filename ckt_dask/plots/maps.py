"""Tau over two covariates, as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ckt_dask.analysis.breaks import jumps_along
from ckt_dask.analysis.grid import mesh
from ckt_dask.analysis.table import Tabulator
from ckt_dask.loops.compiled import Array
from ckt_dask.plots.canvas import coordinates, label_axis
from ckt_dask.plots.curves import span
from ckt_dask.plots.scale import Scale
from ckt_dask.plots.stretch import Stretch
from ckt_dask.plots.view import Slice, View

_STEPS = 70


def draw_maps(axes: list[Axes], view: View, tabulator: Tabulator, shown: list[Slice]) -> None:
    """Tau in the first of the `axes`, and the intervals' widths in any further ones."""
    taus, widths = zip(*(_surface(tabulator, own, view.free) for own in shown), strict=True)
    _draw(axes[: len(shown)], view, shown, taus, signed=True)
    if further := axes[len(shown) :]:
        _draw(further, view, shown, widths, signed=False)
    for ax, own in zip(axes, shown, strict=False):
        if own.name:
            ax.set_title(own.title, fontsize="medium")


def _contour(ax: Axes, x: Array, y: Array, values: Array, heights: Array) -> None:
    if len(crossed := heights[(values.min() < heights) & (heights < values.max())]):
        style: dict[str, Any] = {"colors": "0.1", "linewidths": 0.6, "linestyles": "solid"}
        ax.clabel(ax.contour(x, y, values, levels=crossed, **style), fontsize="small")


def _surface(tabulator: Tabulator, own: Slice, along: list[int]) -> tuple[Array, Array]:
    """Tau and its interval's width, by (second, first axis); NaN where no rows are near."""
    spans = {axis: span(tabulator.fitted, own.level, axis, _STEPS) for axis in along}
    points = mesh(tabulator.fitted.domain.support, own.level, {**own.held, **spans})
    table = Scale.of(tabulator.fitted).estimates(tabulator.named(points))
    tau, width = (
        column.mask(table["extrapolated"]).to_numpy().reshape(len(spans[along[0]]), -1).T
        for column in (table["estimate"], table["upper"] - table["lower"])
    )
    return tau, width


def _draw(
    axes: list[Axes], view: View, shown: list[Slice], surfaces: Sequence[Array], signed: bool
) -> None:
    """One map for each surface, on one scale of colour: of tau if `signed`, else of widths."""
    scale = Scale.of(view.fitted)
    everywhere = np.concatenate([values.ravel() for values in surfaces])
    norm, cmap = scale.colours(everywhere) if signed else scale.greys(everywhere)
    locator = MaxNLocator(7, steps=[1, 2, 5, 10])
    heights = np.asarray(locator.tick_values(*norm.inverse(np.array([0.0, 1.0]))))
    fitted, along, levels = view.fitted, view.free, [own.level for own in shown]
    numeric, support = fitted.covariates.numeric, fitted.domain.support
    for ax, level, values in zip(axes, levels, surfaces, strict=True):
        x, y = (coordinates(span(fitted, level, a, _STEPS), numeric[a]) for a in along)
        for i, a in enumerate(along):
            label_axis((ax.xaxis, ax.yaxis)[i], numeric[a], support.values[a], narrow=True)
            if stretch := Stretch.of(fitted, a):
                stretch.apply(ax, vertical=bool(i))
        image = ax.pcolormesh(
            x, y, values, shading="nearest", rasterized=True, cmap=cmap, norm=norm
        )
        jumps = [jumps_along(fitted, a, level) for a in along]
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        # Contours would pile up along a jump, and hide it.
        smooth = np.ma.masked_invalid(values)
        for i, (places, own) in enumerate(zip((x, y[:, None]), jumps, strict=True)):
            for jump in own:
                ends = coordinates(
                    np.array([jump.intervals.min(), jump.intervals.max()]), numeric[along[i]]
                )
                near = np.abs(places - ends.mean()) <= np.ptp(ends) / 2 + np.ptp(places) / 25
                smooth[np.broadcast_to(near, values.shape)] = np.ma.masked
        if min(values.shape) > 1 and smooth.count():
            _contour(ax, x, y, smooth, heights)
        x, y = (coordinates(support.percentiles[level, a, 5:-1:5], numeric[a]) for a in along)
        rug: dict[str, Any] = {"color": "0.1", "markersize": 9, "markeredgewidth": 0.7}
        ax.plot(x, np.zeros(len(x)), "|", transform=ax.get_xaxis_transform(), **rug)
        ax.plot(np.zeros(len(y)), y, "_", transform=ax.get_yaxis_transform(), **rug)
        for i, a in enumerate(along):
            for jump in jumps[i]:
                place = coordinates(jump.places, numeric[a])[0]
                (ax.axvline, ax.axhline)[i](place, color="0.1", linestyle=":")
    label = scale.label if signed else "width of the interval"
    ax.figure.colorbar(image, ax=axes, label=label, aspect=30)
