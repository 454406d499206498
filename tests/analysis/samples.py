"""Small frames for the tests of the analysis and the command."""

import pandas as pd

from ckt_dask import datasets

RAIN = ("temp_max", "precipitation")
X = ("x1", "x2")


def simulated(setting="reference", n=3000):
    Z, y = datasets.simulate(setting, n)
    covariates = {"z": Z} if Z.ndim == 1 else {"z1": Z[:, 0], "z2": Z[:, 1]}
    return pd.DataFrame(covariates | {"x1": y[:, 0], "x2": y[:, 1]})
