"""Tables for the checks of the rows, and what is read off their fits."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.estimators.samples import coupled

AB = "a", "b"
ENDS = ["tau", "lower", "upper"]


def table_of(y, seed=0, **columns):
    """The two variables, and a covariate `z` that has nothing to do with them."""
    z = np.random.default_rng([seed, 77]).normal(size=len(y))
    return pd.DataFrame(y, columns=list(AB)).assign(z=z, **columns)


def independent(n_rows, tau=0.4, seed=0):
    return table_of(coupled(np.full(n_rows, tau), seed), seed)


def series(n_rows, memory, tau=0.3, seed=0):
    shocks = coupled(np.full(n_rows + 100, tau), seed)
    return table_of(lfilter([1], [1, -memory], shocks, axis=0)[100:], seed)


def average(result):
    return result.average()[ENDS].to_numpy()[0]


def width(result):
    _, lower, upper = average(result)
    return upper - lower


def covers(result, tau):
    _, lower, upper = average(result)
    return lower <= tau <= upper
