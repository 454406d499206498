"""The weather data that ships with the package."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def load_weather() -> "pd.DataFrame":
    """Return the daily weather of Seattle and New York, 2012 to 2015: 2,922 rows.

    The columns are ``location``, ``date``, ``day_of_year``, ``precipitation`` (mm),
    ``temp_max`` and ``temp_min`` (degrees Celsius), and ``wind`` (m/s). Over half the days are
    dry, so ``precipitation`` has many ties.

    Source: NOAA, by way of vega-datasets. It is a work of the US government.

    Examples
    --------
    >>> from ckt_dask import datasets
    >>> len(datasets.load_weather())
    2922
    """
    import pandas as pd

    with files("ckt_dask.datasets").joinpath("weather.csv").open("rb") as stream:
        return pd.read_csv(stream, parse_dates=["date"])
