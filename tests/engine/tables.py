"""Tables with a known tau, for the tests of the one engine."""

import numpy as np
import pandas as pd

from tests.estimators.samples import coupled

AB = "a", "b"
ENDS = ["tau", "lower", "upper"]


def table_of(n_rows=600, n_numbers=5, n_labels=3, seed=0, shift=0.5):
    """Tau follows the first number, and the margins follow them all. Also the covariates' names."""
    rng = np.random.default_rng([seed, 28])
    table = pd.DataFrame(rng.normal(size=(n_rows, n_numbers))).add_prefix("z")
    tau = 0.3 + 0.25 * np.tanh(table["z0"])
    y = coupled(tau, seed) + shift * table.to_numpy().sum(axis=1, keepdims=True)
    if n_labels:
        table["site"] = rng.integers(n_labels, size=n_rows).astype(str)
    return table.assign(a=y[:, 0], b=y[:, 1], true=tau), list(table)


def with_noise(table, n_columns, seed=0):
    """With so many more variables, and all the variables' names."""
    noise = np.random.default_rng([seed, 29]).normal(size=(len(table), n_columns))
    noise = pd.DataFrame(noise, index=table.index).add_prefix("noise")
    return table.join(noise), [*AB, *noise]


def covers(answer, truth):
    return np.asarray((answer["lower"] <= truth) & (truth <= answer["upper"]))


def width(answer):
    return np.asarray(answer["upper"] - answer["lower"])
