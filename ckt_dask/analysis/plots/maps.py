"""Tau over two covariates, as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ckt_dask.analysis.breaks import jumps_along
from ckt_dask.analysis.grid import mesh
from ckt_dask.analysis.plots.canvas import TAU_LABELS, coordinates, label_axis
from ckt_dask.analysis.plots.curves import span
from ckt_dask.analysis.plots.view import Slice, View
from ckt_dask.analysis.table import Tabulator
from ckt_dask.loops.compiled import Array

_STEPS = 70
_LEAST_RANGE = 0.1


def draw_maps(axes: list[Axes], view: View, tabulator: Tabulator, shown: list[Slice]) -> None:
    """Tau in the first of the `axes`, and the intervals' widths in any further ones."""
    taus, widths = zip(*(_surface(tabulator, own, view.free) for own in shown), strict=True)
    _draw(axes[: len(shown)], view, shown, taus, signed=True)
    if further := axes[len(shown) :]:
        _draw(further, view, shown, widths, signed=False)
    for ax, own in zip(axes, shown, strict=False):
        if own.name:
            ax.set_title(own.title, fontsize="medium")


def _surface(tabulator: Tabulator, own: Slice, along: list[int]) -> tuple[Array, Array]:
    """Tau and its interval's width, by (second, first axis); NaN where no rows are near."""
    spans = {axis: span(tabulator.fitted, own.level, axis, _STEPS) for axis in along}
    table = tabulator.at(mesh(tabulator.fitted.domain.support, own.level, {**own.held, **spans}))
    tau, width = (
        column.mask(table["extrapolated"]).to_numpy().reshape(len(spans[along[0]]), -1).T
        for column in (table["tau"], table["upper"] - table["lower"])
    )
    return tau, width


def _draw(
    axes: list[Axes], view: View, shown: list[Slice], surfaces: Sequence[Array], signed: bool
) -> None:
    """One map for each surface, on one scale of colour: of tau if `signed`, else of widths."""
    known = np.concatenate([values[np.isfinite(values)] for values in surfaces])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    limit = max(-low, high, _LEAST_RANGE)
    cmap, norm = ("RdBu_r", Normalize(-limit, limit)) if signed else ("Greys", Normalize(0, limit))
    fitted, along, levels = view.fitted, view.free, [own.level for own in shown]
    numeric, support = fitted.covariates.numeric, fitted.domain.support
    for ax, level, values in zip(axes, levels, surfaces, strict=True):
        x, y = (coordinates(span(fitted, level, a, _STEPS), numeric[a]) for a in along)
        image = ax.pcolormesh(
            x, y, values, shading="nearest", rasterized=True, cmap=cmap, norm=norm
        )
        jumps = [jumps_along(fitted, a, level) for a in along]
        # Contours would pile up along a jump, and hide it.
        contoured = signed and not any(jumps) and min(values.shape) > 1
        if contoured and np.ptp(np.nan_to_num(values)) > _LEAST_RANGE:
            lines = ax.contour(x, y, values, levels=6, colors="0.15", linewidths=0.5)
            ax.clabel(lines, fontsize="x-small")
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        x, y = (coordinates(support.percentiles[level, a, 5:-1:5], numeric[a]) for a in along)
        rug: dict[str, Any] = {"color": "0.1", "markersize": 9, "markeredgewidth": 0.7}
        ax.plot(x, np.zeros(len(x)), "|", transform=ax.get_xaxis_transform(), **rug)
        ax.plot(np.zeros(len(y)), y, "_", transform=ax.get_yaxis_transform(), **rug)
        for i, a in enumerate(along):
            label_axis((ax.xaxis, ax.yaxis)[i], numeric[a], support.values[a], narrow=True)
            for jump in jumps[i]:
                place = coordinates(jump.places, numeric[a])[0]
                (ax.axvline, ax.axhline)[i](place, color="0.1", linestyle=":")
    label = TAU_LABELS[fitted.ties.rule] if signed else "width of the interval"
    ax.figure.colorbar(image, ax=axes, label=label, aspect=30)
