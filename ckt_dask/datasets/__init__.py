"""The paper's simulations and the weather data."""
