"""Bands, subgroups and contrasts where tau differs only a little, or only in one small label."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import Report, at_least, parallel_map, parser_with_parts, run_parts
from scipy import stats

from ckt_dask import estimate
from ckt_dask.loops.compiled import Array

# From a table of covariates, a number for each row.
Curve = Callable[[pd.DataFrame], Array]
KINDS = ["flat", "one covariate", "all covariates", "a product", "all labels", "one label"]
KINDS += ["a slope by label"]


def bend(rng: np.random.Generator, name: str) -> Curve:
    """A line, an arch, a ramp or a wave in one covariate, with a standard deviation of 1."""
    middle = rng.uniform(0.25, 0.75)
    steepness = rng.uniform(4, 11)
    shapes = [np.positive, np.square, np.tanh, np.cos]
    shape = shapes[rng.integers(len(shapes))]
    typical = shape(steepness * (np.linspace(0, 1, 100) - middle))
    scale = rng.choice([-1, 1]) * typical.std()

    def curve(table: pd.DataFrame) -> Array:
        u = stats.norm.cdf(table[name] / 1.1)
        return (shape(steepness * (u - middle)) - typical.mean()) / scale

    return curve


def change_of(kind: str, rng: np.random.Generator, names: list[str]) -> Curve:
    """Tau's change, in any unit."""
    bends = [bend(rng, name) for name in names]
    sizes = rng.normal(size=max(len(names), 10))

    def of_label(table: pd.DataFrame) -> Array:
        return sizes[table["site"].astype(int)]

    return {
        "flat": lambda table: np.zeros(len(table)),
        "one covariate": bends[0],
        "all covariates": lambda table: sizes[: len(bends)] @ [own(table) for own in bends],
        "a product": lambda table: bends[0](table) * bends[1](table),
        "all labels": of_label,
        "one label": lambda table: 1.0 * (table["site"] == "0").to_numpy(),
        "a slope by label": lambda table: of_label(table) * np.tanh(table["z0"].to_numpy()),
    }[kind]


def draw(kind: str, seed: int) -> tuple[pd.DataFrame, list[str], Curve, float]:
    """A table, its covariates, its true tau, and the standard error of a plain tau.

    The change has a standard deviation of 2 to 8 such errors, where it is hardest to follow.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n_rows = int(np.exp(rng.uniform(np.log(250), np.log(6000))))
    n_numeric = max(rng.choice([1, 1, 2, 3, 5, 8]), 1 + (kind == "a product"))
    z = rng.normal(size=(n_rows, n_numeric)) + 0.5 * rng.normal(size=(n_rows, 1))
    table = pd.DataFrame(z).add_prefix("z")
    change = change_of(kind, rng, list(table))
    if "label" in kind or rng.random() < 0.4:
        n_labels = rng.integers(2, 9)
        shares = 0.4 / n_labels + 0.6 * rng.dirichlet([1] * n_labels)
        table["site"] = rng.choice(n_labels, n_rows, p=shares).astype(str)
    given = list(table)

    error = 0.6 / np.sqrt(n_rows)
    scale = rng.uniform(2, 8) * error / max(change(table).std(), 1e-9)
    level = rng.uniform(-0.2, 0.4) - scale * change(table).mean()

    def tau_at(rows: pd.DataFrame) -> Array:
        return np.clip(level + scale * change(rows), -0.85, 0.85)

    rho = np.sin(np.pi / 2 * tau_at(table))
    a, noise = rng.normal(size=(2, n_rows))
    return table.assign(a=a, b=rho * a + np.sqrt(1 - rho**2) * noise), given, tau_at, error


def covers(answer: pd.DataFrame, truth: Array) -> float:
    return float(np.mean((answer["lower"] <= truth) & (truth <= answer["upper"])))


def trial(case: tuple[str, int]) -> dict[str, float]:
    kind, seed = case
    table, given, tau_at, error = draw(kind, seed)
    if "label" in kind:
        by, bins, member = "site", None, table["site"]
        at, versus = {by: "0"}, {by: "1"}
    else:
        by, bins = "z0", [-np.inf, -0.7, 0, 0.7, np.inf]
        member = pd.cut(table[by], bins)
        at, versus = {by: 1.0}, {by: -0.5}
    with warnings.catch_warnings(action="ignore"):
        result = estimate(table, ("a", "b"), given)
        curve = result.table(table[given])
        means = result.average(by, bins=bins)
        contrast = result.contrast(at, versus)

    tau = tau_at(table)
    true_means = pd.Series(tau).groupby(member, observed=True).mean().to_numpy()
    true_contrast = np.mean(tau_at(table.assign(**at)) - tau_at(table.assign(**versus)))
    return {
        "band covers": covers(curve, tau),
        "width": np.median(curve["upper"] - curve["lower"]) / (3.92 * error),
        "error": np.sqrt(np.mean((curve["tau"] - tau) ** 2)) / error,
        "subgroups cover": covers(means, true_means),
        "contrasts cover": covers(contrast, true_contrast),
        "their width": (contrast["upper"] - contrast["lower"])[0] / (3.92 * error),
        "their error": abs(contrast["difference"][0] - true_contrast) / error / 0.798,
    }


def bands(report: Report, options: argparse.Namespace) -> None:
    rows = []
    for kind in KINDS:
        cases = [(kind, options.seed + sample) for sample in range(options.samples)]
        means = pd.DataFrame(parallel_map(trial, cases)).mean().to_dict()
        rows.append(
            {"tau changes with": kind} | means | {"target": at_least(means["band covers"], 0.91)}
        )
    remark = "Widths and errors are multiples of those of one plain tau on all the rows."
    report.table("Faint changes", rows, remark)


if __name__ == "__main__":
    parts = {"bands": bands}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    run_parts("faint", parts, parser.parse_args())
