"""Tables of many variables, and couples' values from pandas."""

import numpy as np
import pandas as pd

# Up to 20 variables have curves, and more have only their means at first.
FEW, MANY = 5, 24


def panel(n_variables, n_rows=120, gaps=0.0, seed=0):
    """Variables with a common factor, one of them rounded, and one flipped in the arm "b"."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, n_rows)
    arm = rng.permutation(np.arange(n_rows) % 2).astype(bool)
    y = rng.normal(size=(n_rows, n_variables)) + 0.7 * rng.normal(size=(n_rows, 1))
    y[:, 1] = np.where(arm, -1, 1) * y[:, 0] + 0.4 * rng.normal(size=n_rows)
    y[:, 2] = np.round(y[:, 2])
    y[rng.random(y.shape) < gaps] = np.nan
    names = [f"v{number}" for number in range(n_variables)]
    table = pd.DataFrame(y, columns=names).assign(arm=np.where(arm, "b", "a"), age=age)
    return table, names


def upper(square):
    """A value for each couple, in the order of a matrix's tables."""
    return np.asarray(square)[np.triu_indices(len(square), 1)]
