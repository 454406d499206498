import pytest

from ckt_dask import datasets, estimate


@pytest.fixture(scope="session")
def weather():
    days = datasets.load_weather()
    return days.assign(month=days["date"].dt.month)


@pytest.fixture(scope="session")
def seasons(weather):
    return estimate(
        weather,
        ("temp_max", "precipitation"),
        ["day_of_year", "location"],
        ties="b",
        cyclic={"day_of_year": 365.25},
    )
