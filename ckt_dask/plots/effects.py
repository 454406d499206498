"""A panel for each covariate: a number's own effect as a curve, and a category's labels as dots."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ckt_dask.analysis.breaks import jumps_of
from ckt_dask.analysis.effects import Population, own_effect
from ckt_dask.analysis.grid import level_name
from ckt_dask.analysis.table import Tabulator
from ckt_dask.plots import canvas, curves
from ckt_dask.plots.idle import merged
from ckt_dask.plots.labels import LabelPanel, draw_labels, labels_notes
from ckt_dask.plots.layout import arranged
from ckt_dask.plots.view import View

# Matplotlib's cycle has so many colours.
_MOST_COLOURS = 10
# The values along a curve: of the only numeric covariate, and of each of several.
_STEPS_ALONE, _STEPS = 200, 80
# In inches: what a legend needs beside its names.
_KEY_WIDTH = 0.7


@dataclass(frozen=True)
class _Series:
    """What one colour shows in every panel, and its name in the legend."""

    population: Population
    name: str


def plot_effects(
    view: View, tabulator: Tabulator, interval: str, in_pyplot: bool
) -> tuple[Figure, list[str]]:
    """The figure, and the notes that go under it."""
    every = _series(view)
    shown = every[:_MOST_COLOURS]
    panels = [_label_panel(view, tabulator, own, shown) for own in _categories(view)]
    figure, of_curves, of_labels = arranged(len(view.free), panels, in_pyplot)

    for ax, axis in zip(of_curves, view.free, strict=True):
        _draw_effect(ax, tabulator, axis, shown)
    curves.frame_panels(of_curves, view.free, view.fitted)
    draw_labels(of_labels, panels, view.fitted)

    if shown[0].name:
        legend_width = canvas.text_width([own.name for own in shown]) + _KEY_WIDTH
        figure.set_figwidth(figure.get_figwidth() + legend_width)
        figure.legend(*_legend(shown), loc="outside right center", frameon=False, fontsize="small")
    notes = _curves_notes(view, tabulator) + labels_notes(panels)
    if shown[0].population.held:
        notes.append("Blank: no rows are near.")
    if interval:
        notes.append(_interval_note(tabulator, bool(view.free), bool(panels)))
    if len(shown) < len(every):
        notes.append(f"Only the first {len(shown)} of {len(every)} combinations are shown.")
    return figure, notes


def draw_strongest(ax: Axes, view: View, tabulator: Tabulator) -> None:
    """The panel of the numeric covariate that matters most, or else of the category that does."""
    every = _series(view)
    shown = every[:_MOST_COLOURS]
    if view.free:
        axis = view.strongest()
        _draw_effect(ax, tabulator, axis, shown)
        curves.frame_panels([ax], [axis], view.fitted, alone=True)
    else:
        importance = view.fitted.tests.importance
        strongest = max(
            _categories(view), key=lambda own: 0 if importance is None else importance[0, own[0]]
        )
        draw_labels([ax], [_label_panel(view, tabulator, strongest, shown)], view.fitted)
    if shown[0].name:
        ax.legend(*_legend(shown), frameon=False, fontsize="small")
    if len(shown) < len(every):
        ax.set_title(f"{len(shown)} of {len(every)} shown", loc="right", fontsize="small")


def _series(view: View) -> list[_Series]:
    """One for each combination of the labels and values that were asked for."""
    covariates, levels = view.fitted.covariates, np.array(view.levels)
    if not view.free and not view.free_categories:
        return [_Series(Population(levels), "")]
    labels = covariates.level_codes()[levels][:, view.named]
    combination = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    series = []
    for number in range(combination.max() + 1):
        own = levels[combination == number]
        of_labels = level_name(covariates, own[0], left_out=view.free_categories)
        for held, of_values in view.combinations:
            name = ", ".join(filter(None, [of_labels, of_values]))
            series.append(_Series(Population(own, held), canvas.plain(name, 48)))
    return series


def _legend(series: list[_Series]) -> tuple[list[Line2D], list[str]]:
    handles = [Line2D([], [], color=f"C{number}") for number in range(len(series))]
    return handles, [own.name for own in series]


def _categories(view: View) -> list[tuple[int, ...]]:
    """Those of each panel of labels. If every covariate was named, one panel has just those."""
    if not view.free and not view.free_categories:
        return [view.named]
    return [(category,) for category in view.free_categories]


def _label_panel(
    view: View, tabulator: Tabulator, categories: tuple[int, ...], series: list[_Series]
) -> LabelPanel:
    return LabelPanel.of(tabulator, categories, view.named, [own.population for own in series])


def _draw_effect(ax: Axes, tabulator: Tabulator, axis: int, series: list[_Series]) -> None:
    fitted = tabulator.fitted
    support = fitted.domain.support
    steps = _STEPS_ALONE if len(fitted.covariates.numeric) == 1 else _STEPS
    jumps = [jump for jump in jumps_of(fitted, tabulator.level or 0.95) if jump.axis == axis]
    everyone = np.unique(np.concatenate([own.population.levels for own in series]))

    for number, own in enumerate(series):
        # The population's first level takes all its rows, and so tells how far they reach.
        levels = own.population.levels
        into = np.arange(len(support.rows))
        into[levels] = levels[0]
        pooled = replace(fitted, domain=replace(fitted.domain, support=merged(support, into)))

        values = curves.grid(pooled, levels[0], axis, jumps, steps)
        table = own_effect(tabulator, axis, values, own.population)
        curves.draw_curve(ax, curves.as_trace(table, fitted, axis, values), f"C{number}")
        if own.population.held == series[0].population.held:
            colour = "0.4" if len(levels) == len(everyone) else f"C{number}"
            curves.draw_density(ax, pooled, levels[0], axis, colour)

    for jump in jumps:
        if np.isin(jump.levels, everyone).any():
            curves.draw_jump(ax, fitted, jump, "0.25")


def _curves_notes(view: View, tabulator: Tabulator) -> list[str]:
    if not view.free:
        return []
    return [
        "Curves: each covariate's own effect, averaged over the others.",
        curves.jumps_note(tabulator),
        "Along the bottom: where the rows are.",
    ]


def _interval_note(tabulator: Tabulator, has_curves: bool, has_dots: bool) -> str:
    marks = " and ".join(["bands"] * has_curves + ["lines"] * has_dots).capitalize()
    kind = "simultaneous in each panel" if tabulator.simultaneous else "pointwise"
    return f"{marks}: {100 * (tabulator.level or 0.95):g}% intervals, {kind}."
