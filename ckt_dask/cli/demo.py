"""ckt demo: how temperature and rain go together through the year, in two cities."""

from argparse import Namespace

import pandas as pd

from ckt_dask.analysis.estimate import estimate
from ckt_dask.cli.outputs import check_paths, tell_written
from ckt_dask.datasets import load_weather


def run(args: Namespace) -> None:
    check_paths([], figure=args.plot)
    print("Are warm days wet or dry? Daily weather in Seattle and New York, 2012 to 2015.\n")
    weather = load_weather()
    # One day's weather resembles the next, so the independent units are blocks of time.
    weather["fortnight"] = (weather["date"] - weather["date"].min()).dt.days // 14
    result = estimate(
        weather,
        between=("temp_max", "precipitation"),
        given=["day_of_year", "location"],
        groups="fortnight",
        cyclic={"day_of_year": 365.25},
        ties="b",
    )
    print(result.summary())
    print(
        "\nTau in the middle of the month, with its 95% interval; above 0, warm days are wetter:\n"
    )
    days = pd.date_range("2013-01-01", periods=6, freq="2MS") + pd.Timedelta(days=14)
    table = result.table(at=days.dayofyear)
    table["month"] = table["day_of_year"].map(
        dict(zip(days.dayofyear, days.month_name(), strict=True))
    )
    table["text"] = [f"{r.tau:+.2f} ({r.lower:+.2f} to {r.upper:+.2f})" for r in table.itertuples()]
    wide = table.pivot(index="month", columns="location", values="text").loc[days.month_name()]
    print(wide.rename_axis(index=None, columns=None).to_string(), end="\n\n", flush=True)
    result.plot(args.plot)
    tell_written("figure", args.plot)
