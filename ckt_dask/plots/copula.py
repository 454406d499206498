"""The figures of a copula: its families and corners against held-out rows, and its backtest."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import special, stats

from ckt_dask.analysis.matrix.summary import copula_title
from ckt_dask.analysis.summary import Summary
from ckt_dask.checks import check_level
from ckt_dask.copulas.choice import CORNERS, SHARES, Comparison
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.plots import canvas


def plot_copula(copula: FittedCopula, level: float, in_pyplot: bool) -> Figure:
    check_level(level)
    critical, comparison = special.ndtri((1 + level) / 2), copula.comparison
    figure = canvas.new_figure((11.0, 6.6), in_pyplot)
    axes = figure.subplot_mosaic("abs\ncdl", width_ratios=[3, 3, 2.2])
    for corner, key in enumerate("abcd"):
        _draw_corner(axes[key], comparison, corner, copula.family.name, critical)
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
        "Each panel is a mean over couples." * (len(copula.matrix.variables) > 2),
        "A point mass hides the dots of its own corners."
        * bool(np.isnan(comparison.observed).any()),
    ]
    canvas.add_texts(figure, copula_title(copula), notes)
    return figure


def plot_backtest(
    days: pd.DataFrame, times: pd.Index, q: float, summary: Summary, in_pyplot: bool
) -> Figure:
    figure = canvas.new_figure((10.0, 6.2), in_pyplot)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[5, 2])
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if times.dtype.kind not in "iufM" or not times.is_monotonic_increasing:
        times = pd.RangeIndex(1, len(days) + 1, name="row")
    loss, at_risk, exceeded = (days[name].to_numpy() for name in days)
    top.plot(times, loss, ".", color="0.65", markersize=2.5, label="loss")
    top.plot(times, at_risk, color="C0", linewidth=1, label="value at risk")
    top.plot(times[exceeded], loss[exceeded], "o", color="C3", markersize=4, label="exceedance")
    top.set_ylabel("loss")
    top.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    tested = np.cumsum(~np.isnan(loss + at_risk))
    usual = stats.binom.interval(0.95, np.maximum(tested, 1), q)
    bottom.fill_between(times, *usual, color="C0", alpha=0.2, linewidth=0)
    bottom.step(times, np.cumsum(exceeded), color="C3", where="post")
    bottom.set(ylabel="exceedances so far", xlabel=canvas.plain(str(times.name or "")))
    for ax in (top, bottom):
        ax.spines[["top", "right"]].set_visible(False)
    notes = [f"{name.rstrip('?')}: {text}." for name, text in list(summary.lines.items())[1:4]]
    canvas.add_texts(figure, summary.heading, [*notes, "Band: 95% of right forecasts' counts."])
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
