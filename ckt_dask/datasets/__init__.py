"""The paper's simulations and the weather data."""

from ckt_dask.datasets.settings import SETTINGS
from ckt_dask.datasets.simulation import simulate, true_tau
from ckt_dask.datasets.weather import load_weather

__all__ = ["SETTINGS", "load_weather", "simulate", "true_tau"]
