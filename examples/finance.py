"""Do two stock indices move together more on turbulent days?

Section 5 of Derumigny and Fermanian (2019) asks this of MSCI indices, which are not public. This
asks it of the S&P 500 and the NASDAQ, which come with the arch package, as does the VIX:

    pip install '.[examples]'
    python examples/finance.py finance.png

The first two rows of the figure follow the paper, and condition on the same day's turbulence. But
the returns themselves move that: a wide range means that the index went far, up or down, and both
indices' large moves agree in sign more often than small ones. So those curves describe such days
and forecast nothing. The last row conditions on the previous day's range, which is known in
advance, and lets `time` allow for the dependence between days.
"""

import argparse

import pandas as pd
from arch.data import nasdaq, sp500, vix
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ckt_dask import AllPairs, estimate

PERIODS = {
    "European debt crisis": ("2009-03-18", "2012-08-26"),
    "After the crisis": ("2012-08-26", "2018-03-02"),
}
COVARIATES = {
    "range": "same day's S&P 500 (high - low) / close, in %",
    "vix_change": "same day's change in the VIX",
    "previous_range": "previous day's S&P 500 (high - low) / close, in %",
}
PAPER_METHODS = ("logit", "probit", "tree", "forest", "knn", "network")
# Trading days: about a month.
LAG = 20


def load_days() -> pd.DataFrame:
    """One row per trading day. The VIX starts in 2014."""
    index = sp500.load()
    days = pd.DataFrame(
        {
            "sp500": index["Close"].pct_change(),
            "nasdaq": nasdaq.load()["Close"].pct_change(),
            "range": 100 * (index["High"] - index["Low"]) / index["Close"],
        }
    )
    days["vix_change"] = vix.load()["vix"].dropna().diff()
    days["previous_range"], days["date"] = days["range"].shift(), days.index
    days["block"] = pd.RangeIndex(len(days)) // LAG
    return days


def analyse(ax: Axes, days: pd.DataFrame, covariate: str) -> None:
    """Print the default method's summary, and draw its curve over those of the paper's methods."""
    settings = {"between": ("sp500", "nasdaq"), "given": covariate}
    if covariate == "previous_range":
        settings |= {"time": "date"}
    else:
        # The paper's pairs: all but those close in time, with the margins left in. The days still
        # depend on each other, so the intervals take blocks of them as groups.
        settings |= {"groups": "block", "pairs": AllPairs(min_lag=LAG), "margins": None}
    result = estimate(days, **settings)
    print(result.summary(), end="\n\n")
    curve = result.table()
    z = curve[covariate]
    ax.fill_between(z, curve["lower"], curve["upper"], color="0.88", label="95% intervals")
    ax.plot(z, curve["tau"], color="black", linewidth=2.5, zorder=3, label="spline")
    for method in PAPER_METHODS:
        other = estimate(days, method=method, **settings)
        ax.plot(z, other.table(at=z)["tau"], linewidth=1, label=method)


def main(path: str) -> None:
    days = load_days()
    figure = Figure(figsize=(11, 10.5), layout="constrained")
    axes = figure.subplots(len(COVARIATES), len(PERIODS), sharey=True)
    for row, (covariate, label) in zip(axes, COVARIATES.items(), strict=True):
        row[0].set_ylabel("Kendall's tau")
        for ax, (period, (start, end)) in zip(row, PERIODS.items(), strict=True):
            some = days.loc[start:end].dropna(subset=covariate)
            if some.empty:
                print(f"{period}: no data for the {label}.\n")
                ax.text(0.5, 0.5, "no data", ha="center", transform=ax.transAxes)
                ax.set(title=period, xlabel=label, xticks=[])
                continue
            title = f"{period}, {some.index[0]:%Y-%m-%d} to {some.index[-1]:%Y-%m-%d}"
            print(title)
            ax.set(title=title, xlabel=label)
            analyse(ax, some, covariate)
    axes[0, 0].set_ylim(0, 1)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.suptitle(
        "Daily returns of the S&P 500 and the NASDAQ\n"
        "The returns themselves move the same day's covariates: only the last row is a forecast"
    )
    figure.savefig(path, dpi=130)
    print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", default="finance.png")
    main(parser.parse_args().figure)
