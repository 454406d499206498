"""The rule that a value at risk has to beat: a desk's filtered historical simulation."""

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.loops.compiled import Array

# RiskMetrics' decay, and the days after which it has left too little to matter.
_DECAY, _LAGS = 0.94, 150
# A fit keeps no history. In its place the desk starts with so many exceedances' worth of scaled
# losses from Student's law, with degrees of freedom as a book of stocks has them.
_STARTING_EXCEEDANCES, _MOST_STARTING, _FREEDOM = 2.5, 100_000, 5


def desk_value_at_risk(y: Array, holdings: Array, first: float, q: float) -> Array:
    """Each day's book's recent volatility, times the quantile of the scaled losses so far.

    `y` and `holdings` are by (day, variable), in the order of time, and a gap counts as 0. The
    volatility starts where it gives the value at risk of the `first` day.
    """
    count = int(min(_STARTING_EXCEEDANCES / q, _MOST_STARTING))
    history = special.stdtrit(_FREEDOM, (np.arange(count) + 0.5) / count)
    history *= np.sqrt(1 - 2 / _FREEDOM)
    y, age = np.nan_to_num(y), np.arange(len(y))
    size = np.linalg.norm(holdings, axis=1) / np.linalg.norm(holdings[0])
    variance = _DECAY**age * (size * first / np.quantile(history, 1 - q)) ** 2
    for lag in range(1, min(_LAGS, len(y))):
        earlier = np.einsum("dv,dv->d", y[:-lag], holdings[lag:])
        variance[lag:] += (1 - _DECAY) * _DECAY ** (lag - 1) * earlier**2
    volatility = np.sqrt(variance) + 1e-300
    scaled = np.append(history, -np.einsum("dv,dv->d", y, holdings) / volatility)
    quantiles = pd.Series(scaled).expanding().quantile(1 - q).to_numpy()
    return volatility * quantiles[count - 1 : -1]
