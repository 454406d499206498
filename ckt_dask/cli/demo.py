"""ckt demo: how temperature and rain go together through the year, in two cities."""

from argparse import Namespace
from functools import partial

import pandas as pd

from ckt_dask.analysis.estimate import estimate
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.table import Tabulator
from ckt_dask.cli.outputs import check_paths, figure_path, write
from ckt_dask.datasets import load_weather
from ckt_dask.estimators.base import fitted_of
from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import check_outputs
from ckt_dask.plots.canvas import save_figure
from ckt_dask.plots.fit import plot_fit

_MONTHS = pd.date_range("2013-01-01", periods=12, freq="MS")


def run(args: Namespace) -> None:
    check_paths(args)
    check_outputs([figure_path(args)])
    print("Are warm days wet or dry? Daily weather in Seattle and New York, 2012 to 2015.\n")
    weather = load_weather()
    result = estimate(
        weather,
        between=("temp_max", "precipitation"),
        given=["day_of_year", "location"],
        time="date",
        cyclic={"day_of_year": 365.25},
    )
    print(result.summary())
    print("\nTau in mid-month, with its 95% interval. Above 0, warmer days are wetter.\n")
    print(_by_month(result), end="\n\n", flush=True)
    write("figure", figure_path(args), partial(_draw, result))


def _by_month(result: Result) -> str:
    months = _MONTHS[::2]
    cities = {
        city: [f"{r.tau:+.2f} ({r.lower:+.2f} to {r.upper:+.2f})" for r in rows.itertuples()]
        for city, rows in result.table(at=months.day_of_year + 14).groupby("location")
    }
    return pd.DataFrame(cities, index=months.month_name()).to_string()


def _draw(result: Result, path: PathLike) -> None:
    figure = plot_fit(Tabulator(fitted_of(result.model), 0.95), at=None, in_pyplot=False)
    figure.suptitle("Warm days are wet in early winter, and dry in spring and summer")
    (ax,) = figure.axes
    ax.set_xticks(_MONTHS.day_of_year, _MONTHS.month_name().str[:3])
    ax.set(xlabel="", ylabel="Kendall's tau-b of temperature and precipitation")
    save_figure(figure, path)
