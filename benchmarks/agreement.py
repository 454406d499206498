"""Do a fit's answers hold and agree: its band, its tests, its contrasts, and a matrix's couples?"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import Report
from designs import couple
from studies import Study, covers, fit, judge, main, noise

from ckt_dask import estimate, estimate_matrix

# Three months each: the first day and the last.
STRETCHES = {
    "autumn 2008": ("2008-09-15", "2008-12-15"),
    "summer 2011": ("2011-08-01", "2011-10-31"),
    "spring 2020": ("2020-02-20", "2020-05-20"),
    "autumn 2017": ("2017-09-01", "2017-11-30"),
}


def surface(rng: np.random.Generator) -> dict[str, float]:
    """An interval is lopsided if its estimate lies outside its middle third."""
    table = pd.DataFrame(rng.random((2000, 2)), columns=["u", "v"])
    u, v = table.to_numpy().T
    tau = 0.35 + 0.2 * np.sin(2 * np.pi * u) + 0.3 * (v - 0.5) + 0.3 * (u - 0.5) * (v - 0.5)
    result = fit(table, noise(rng, tau))
    found = result.table(table)
    width = found["upper"] - found["lower"]
    return {
        "root mean squared error": np.sqrt(np.mean((found["tau"] - tau) ** 2)),
        "coverage": covers(found, tau),
        "mean width": width.mean(),
        "lopsided": np.mean(np.abs((found["tau"] - found["lower"]) / width - 0.5) > 1 / 6),
    }


def few_groups(swing: float, between: bool, rng: np.random.Generator) -> dict[str, float]:
    """With a swing there are 14 groups, and else 8 to 20. The covariate may vary `between` them."""
    n_groups, shared = 14 if swing else rng.integers(8, 21), rng.uniform(0, 0.3)
    group = rng.integers(n_groups, size=4000)
    z = rng.normal(size=4000) * (0.3 if between else 1) + between * rng.normal(size=n_groups)[group]
    tau = 0.6 + swing * np.sin(1.5 * z + rng.uniform(0, 6))
    shocks = np.sqrt(1 - shared) * rng.normal(size=(2, 4000))
    shocks += np.sqrt(shared) * rng.normal(size=(2, n_groups))[:, group]
    result = fit(table := pd.DataFrame({"z": z}), couple(tau, shocks), groups=group)
    return judge(result, table, tau) | {
        "rejected at 0.01": float(result.model.constancy_test().pvalue < 0.01),
        "tau = 0 rejected at 0.001": float(result.model.independence_test().pvalue < 0.001),
    }


def contrast(kind: str, size: float, rng: np.random.Generator) -> dict[str, float]:
    """One effect of this size, on 1,500 rows with three numbers and a category."""
    table = pd.DataFrame(rng.uniform(-1, 1, (1500, 3)), columns=["x", "u", "v"])
    table = table[["x"]] if rng.random() < 0.5 else table
    table = table.assign(site=rng.choice([*"abc"], 1500))
    effect, at, versus = {
        "slope": (lambda t: t["x"] / 1.6, {"x": 0.8}, {"x": -0.8}),
        "bend": (lambda t: np.cos(np.pi * t["x"] / 1.6), {"x": 0}, {"x": 0.8}),
        "label": (lambda t: t["site"] == "a", {"site": "a"}, {"site": "b"}),
        "interaction": (
            lambda t: t["x"] / 1.6 * (t["site"] == "a"),
            {"x": 0.8, "site": "a"},
            {"x": -0.8, "site": "a"},
        ),
    }[kind]
    result = fit(table, noise(rng, np.asarray(0.2 + size * effect(table))))
    answer = result.contrast(at, versus)
    return {
        "coverage": covers(answer, size),
        "width": float(answer["upper"][0] - answer["lower"][0]),
        "found at 5%": float(answer["pvalue"][0] < 0.05),
    }


def among_six(jump: float, n_covariates: int, rng: np.random.Generator) -> dict[str, float]:
    """Three of the couples, in the matrix and by themselves."""
    table = pd.DataFrame(rng.random((3000, n_covariates))).add_prefix("z")
    given, z, names = list(table), table[["z0"]].to_numpy(), [*"abcdef"]
    wave = 0.12 * np.sin(rng.uniform(2, 7, 6) * z + rng.uniform(0, 6, 6))
    load = 0.8 + wave - jump * (z > rng.uniform(0.3, 0.7))
    y = load * rng.normal(size=(3000, 1)) + np.sqrt(1 - load**2) * rng.normal(size=(3000, 6))
    table[names] = y + z
    matrix, near, same, widths = estimate_matrix(table, names, given), [], [], []
    for two in (("a", "b"), ("c", "d"), ("e", "f")):
        both = matrix[two], estimate(table, two, given)
        ours, alone = (result.table(table[given][:300]) for result in both)
        near.append(np.mean(np.abs(ours["tau"] - alone["tau"]) < 0.02))
        same.append(len(both[0].breaks()) == len(both[1].breaks()))
        widths.append(np.mean((ours["upper"] - ours["lower"]) / (alone["upper"] - alone["lower"])))
    return {"within 0.02": np.mean(near), "same jumps": np.mean(same), "widths": np.mean(widths)}


def crises(report: Report, options: argparse.Namespace) -> None:
    from skfolio.datasets import load_sp500_dataset

    returns = load_sp500_dataset().pct_change().loc["2000":]
    names, table, rows = list(returns), returns.assign(date=returns.index), []
    with warnings.catch_warnings(action="ignore"):
        matrix = estimate_matrix(table, names, "date", time="date")
    for name, (first, last) in STRETCHES.items():
        days = returns.loc[first:last]
        own = days.corr("kendall").to_numpy()[np.triu_indices(len(names), 1)].mean()
        curve = matrix.mean_curve(days.index).mean(numeric_only=True)
        rows.append({"stretch": name, "its own mean tau": own, **curve})
    report.table("The mean curve of twenty stocks, given the date", rows)


STUDIES = {
    "surface": Study("A smooth surface, on 2,000 rows", {"the default": surface}, 60),
    "groups": Study(
        "Few groups, on 4,000 rows",
        {
            "14 groups, tau swings by 0.3": partial(few_groups, 0.3, False),
            "8 to 20 groups, flat": partial(few_groups, 0.0, False),
            "the same, a covariate of the group": partial(few_groups, 0.0, True),
        },
        200,
    ),
    "contrasts": Study(
        "Contrasts at every strength",
        {
            f"{kind} of {size}": partial(contrast, kind, size)
            for kind in ("slope", "bend", "label", "interaction")
            for size in (0, 0.06, 0.12, 0.2, 0.35)
        },
        100,
    ),
    "couples": Study(
        "A couple among six variables, beside its own fit",
        {
            "smooth": partial(among_six, 0.0, 1),
            "with a jump": partial(among_six, 0.6, 1),
            "two covariates": partial(among_six, 0.0, 2),
        },
        20,
    ),
    "crises": crises,
}

if __name__ == "__main__":
    main("agreement", __doc__, STUDIES)
