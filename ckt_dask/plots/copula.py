"""The figure of a copula: its families and corners against held-out rows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import special

from ckt_dask.analysis.matrix.copula_summary import copula_title
from ckt_dask.copulas.choice import CORNERS, SHARES, Comparison
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.plots import canvas


def plot_copula(copula: FittedCopula, level: float, in_pyplot: bool) -> Figure:
    critical, comparison = special.ndtri((1 + level) / 2), copula.comparison
    assert comparison is not None
    figure = canvas.new_figure((11.0, 6.6), in_pyplot)
    axes = figure.subplot_mosaic("abs\ncdl", width_ratios=[3, 3, 2.2])
    for corner, key in enumerate("abcd"):
        _draw_corner(axes[key], comparison, corner, copula.name, critical)
        axes[key].spines[["top", "right"]].set_visible(False)
    top = max(axes[key].get_ylim()[1] for key in "ab")
    for key in "ab":
        axes[key].set_ylim(0, top)
    for key in "ac":
        axes[key].set_ylabel("chance of both, given one")
    _draw_scores(axes["s"], comparison, critical)
    axes["l"].legend(*axes["a"].get_legend_handles_labels(), loc="center", frameon=False)
    axes["l"].set_axis_off()
    notes = [
        "A family fits where its line passes through the dots, which come from held-out ranks.",
        f"Bars: {canvas.interval_name(level, False)}.",
        "The fitted mixture moves between some of these along the covariates." * bool(copula.blend),
        "Each panel is a mean over couples." * (len(copula.matrix.variables) > 2),
        "A point mass hides the dots of its own corners."
        * bool(np.isnan(comparison.observed).any()),
    ]
    canvas.add_texts(figure, copula_title(copula), notes)
    return figure


def _draw_corner(
    ax: Axes, comparison: Comparison, corner: int, chosen: str, critical: float
) -> None:
    for i, name in enumerate(comparison.names):
        width, style, label = (2.5, "-", f"{name} (fitted)") if name == chosen else (1, "--", name)
        expected = comparison.expected[i, corner] / SHARES
        ax.plot(SHARES, expected, style, color=f"C{i}", linewidth=width, label=label)
    observed, error = comparison.observed[:, corner] / SHARES
    ax.errorbar(SHARES, observed, critical * error, fmt="o", color="black", label="held-out rows")
    ax.set(xscale="log", xlabel="size of each variable's tail", title=CORNERS[corner].capitalize())
    ax.set_xticks(SHARES, [f"{share:.0%}" for share in SHARES])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_ylim(0, min(max(ax.get_ylim()[1], 0.1), 1.05))


def _draw_scores(ax: Axes, comparison: Comparison, critical: float) -> None:
    order, gaps = np.argsort(comparison.scores), comparison.scores - comparison.scores.max()
    for height, i in enumerate(order):
        ax.errorbar(gaps[i], height, xerr=critical * comparison.errors[i], fmt="o", color=f"C{i}")
    ax.locator_params(axis="x", nbins=4)
    ax.axvline(0, color="0.5", linewidth=0.7)
    ax.set_yticks(range(len(order)), [comparison.names[i] for i in order])
    ax.set(title="Held-out score", xlabel="log density per row, less the best")
    ax.set_ylim(-0.5, len(order) - 0.5)
    ax.spines[["top", "right"]].set_visible(False)
