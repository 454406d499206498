"""Surveys drawn at random, and the standard errors behind a fit's intervals."""

import numpy as np
import pandas as pd
from scipy import stats

XY = "x", "y"
WEIGHTED = {"sample_weight": "weight"}
DESIGN = WEIGHTED | {"strata": "stratum", "groups": "unit"}


def survey(n_strata=30, n_units=2, n_rows=20, apart=0.7, together=0.4, seed=0):
    """Sorted by stratum and unit, whose labels repeat. The strata differ in their means and tau.

    A unit's rows share an effect on both variables, and one on their correlation.
    """
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(n_strata * n_units), n_rows)
    stratum = unit // n_units
    correlation = rng.uniform(-0.3, 0.7, n_strata)[stratum]
    correlation += together * rng.uniform(-0.6, 0.6, unit.max() + 1)[unit]
    correlation = correlation.clip(-0.95, 0.95)
    first, other = rng.normal(size=(2, len(unit)))
    shared = apart * rng.normal(size=n_strata)[stratum]
    shared += together * rng.normal(size=unit.max() + 1)[unit]
    columns = {
        "x": shared + first,
        "y": shared + correlation * first + np.sqrt(1 - correlation**2) * other,
        "third": shared + rng.normal(size=len(unit)),
        "age": rng.random(len(unit)),
        "income": rng.random(len(unit)),
        "sex": rng.choice(["F", "M"], len(unit)),
        "region": np.array(["north", "south"])[stratum % 2],
        "weight": np.rint(1000 * rng.lognormal(0, 0.4, len(unit))),
        "stratum": stratum,
        "unit": unit % n_units,
    }
    return pd.DataFrame(columns)


def half_width(answer, row=0):
    return (answer["upper"].iloc[row] - answer["lower"].iloc[row]) / 2


def error_of(answer, degrees_of_freedom, row=0):
    return half_width(answer, row) / stats.t.ppf(0.975, degrees_of_freedom)
