"""The figure of a backtest: the losses against the value at risk, and the exceedances so far."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from ckt_dask.plots import canvas

if TYPE_CHECKING:
    from ckt_dask.analysis.matrix.backtest import Backtest

_NOTED = ("Exceedances", "Right number?", "No bursts?", "Pinball loss")


def plot_backtest(backtest: "Backtest", in_pyplot: bool) -> Figure:
    figure = canvas.new_figure((10.0, 6.4), in_pyplot)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[5, 2])
    days, times = backtest.days.iloc[backtest.order], backtest.times[backtest.order]
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if times.dtype.kind not in "iufM" or not times.is_monotonic_increasing:
        times = pd.Index(backtest.order + 1, name="row")
    loss, exceeded = days["loss"].to_numpy(), days["exceeded"].to_numpy()

    top.plot(times, loss, ".", color="0.65", markersize=2.5, label="loss")
    top.plot(times, days["value_at_risk"], color="C0", linewidth=1, label="value at risk", zorder=3)
    shortfall = days["expected_shortfall"]
    top.plot(times, shortfall, color="C0", alpha=0.35, linewidth=0.7, label="expected shortfall")
    top.plot(times, backtest.desk, color="C1", linewidth=0.7, label="a desk's value at risk")
    top.plot(times[exceeded], loss[exceeded], "o", color="C3", markersize=4, label="exceedance")
    top.set_ylabel("loss")
    top.legend(frameon=False, ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1))

    usual = stats.binom.interval(0.95, np.arange(1, len(days) + 1), backtest.q)
    bottom.fill_between(times, *usual, color="C0", alpha=0.2, linewidth=0)
    bottom.step(times, np.cumsum(exceeded), color="C3", where="post")
    bottom.set(ylabel="exceedances so far", xlabel=canvas.plain(str(times.name or "")))
    for ax in (top, bottom):
        ax.spines[["top", "right"]].set_visible(False)
    summary = backtest.summary()
    noted = ((name, text) for name, text in summary.lines.items() if name in _NOTED)
    notes = [f"{name.rstrip('?')}: {text}." for name, text in noted]
    canvas.add_texts(figure, summary.heading, [*notes, "Band: 95% of right forecasts' counts."])
    return figure
