"""A survey's variances as a textbook gives them: by refitting with other weights."""

import numpy as np
import pandas as pd


def signs(values):
    values = np.asarray(values, float)
    return np.sign(values[:, None] - values).astype(np.float32)


class WeightedTau:
    """Tau-b over all pairs of the rows `inside`, as a function of all the rows' weights."""

    def __init__(self, table, inside=None, between=("x", "y")):
        self.inside = table[list(between)].notna().all(axis=1).to_numpy()
        if inside is not None:
            self.inside = self.inside & np.asarray(inside)
        first, second = (signs(table[name][self.inside]) for name in between)
        self.products = first * second, first * first, second * second

    def __call__(self, weights):
        own = np.asarray(weights, np.float32)[self.inside]
        signed, first, second = (own.astype(float) @ (pairs @ own) for pairs in self.products)
        return signed / np.sqrt(first * second)


def jackknife_weights(table, strata="stratum", groups="unit", weight="weight"):
    """The stratified jackknife's replicates as a frame, and their scales by column."""
    columns, scales = {}, {}
    for stratum, rows in table.groupby(strata):
        units = rows[groups].unique()
        for unit in units:
            factor = np.where(table[groups] == unit, 0, len(units) / (len(units) - 1))
            name = f"jk {stratum} {unit}"
            columns[name] = table[weight] * np.where(table[strata] == stratum, factor, 1)
            scales[name] = (len(units) - 1) / len(units)
    return pd.DataFrame(columns), scales


def replicate_error(statistic, weights, replicates, scales):
    """The root of the scaled sum of the replicates' squared differences from the estimate."""
    whole = statistic(weights)
    differences = np.array([statistic(column) - whole for _, column in replicates.items()])
    return np.sqrt(np.sum(np.asarray(scales) * differences**2))


def jackknife_error(statistic, table, strata="stratum", groups="unit", weight="weight"):
    replicates, scales = jackknife_weights(table, strata, groups, weight)
    return replicate_error(statistic, table[weight], replicates, list(scales.values()))
