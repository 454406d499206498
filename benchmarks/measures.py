"""The other measures, regression, censored times and detection limits, against a known truth."""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import Report
from scipy import signal, stats
from studies import VARIABLES, Study, covers, main

from ckt_dask import estimate, regress
from ckt_dask.loops.compiled import Array

N_ROWS = 2000
Outcome = dict[str, float]


def quietly(call: Any, *arguments: Any, **options: Any) -> tuple[Any, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), " ".join(str(own.message) for own in caught)


def normals(rng: np.random.Generator, tau: Array, noise: Array | None = None) -> Array:
    one, other = rng.normal(size=(2, len(tau))) if noise is None else noise
    angle = np.pi / 2 * tau
    return np.array([one, np.sin(angle) * one + np.cos(angle) * other])


def clayton(rng: np.random.Generator, tau: Array) -> Array:
    """Uniform margins, by Marshall and Olkin's frailty."""
    theta = 2 * tau / (1 - tau)
    return (1 + rng.exponential(size=(2, len(tau))) / rng.gamma(1 / theta)) ** (-1 / theta)


def random_table(
    rng: np.random.Generator, rows: str, n_numeric: int, linear: bool
) -> tuple[pd.DataFrame, Array, Array, dict[str, Any]]:
    """The table, each row's tau, its coefficients on (1, z0, arm) if `linear`, and the options."""
    fewest = max(40 + 60 * n_numeric, 300 * (rows not in ("independent", "faint")))
    n = int(np.exp(rng.uniform(np.log(fewest), np.log(4000))))
    noise, options = rng.normal(size=(3 + n_numeric, n)), {"ties": "b"}
    if rows in ("groups", "few groups"):
        count = (
            rng.integers(8, 20) if rows == "few groups" else max(n // rng.choice([3, 10, 40]), 20)
        )
        group, shared = rng.integers(count, size=n), rng.uniform(0.1, 0.2 if count < 20 else 0.7)
        effects = rng.normal(size=(len(noise), count))[:, group]
        noise, options["groups"] = np.sqrt(1 - shared) * noise + np.sqrt(shared) * effects, group
    elif rows == "series":
        memory, options["time"] = rng.uniform(0.3, 0.8), np.arange(n)
        longer = np.hstack([rng.normal(size=(len(noise), 100)), noise])
        noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], longer)[:, 100:]
    elif rows == "weights":
        options["sample_weight"] = rng.lognormal(sigma=rng.choice([0.7, 2]), size=n)
    latent, arm = noise[3:], noise[2] > rng.uniform(0, 1)
    table = pd.DataFrame({f"z{j}": [np.asarray, np.exp][j % 2](z) for j, z in enumerate(latent)})
    coef = rng.uniform([-0.3, -0.3, -0.2], [0.4, 0.3, 0.2]) * (rows != "tied")
    if not linear and rows != "faint":
        # Tau is constant, or else moves clearly.
        coef[1:] = 0.35 * (rng.random() < 0.3) * (rows != "tied"), 0
    tau, shift = np.full(n, coef[0]), np.zeros(n)
    if n_numeric:
        table["z0"], table["arm"] = stats.norm.cdf(latent[0]), np.where(arm, "b", "a")
        curve = table["z0"] if linear else np.sin(1.5 * latent[0] + rng.uniform(0, 6))
        tau = coef[0] + coef[1] * np.asarray(curve) + coef[2] * arm
        shapes = (
            np.sin(1.5 * latent) + latent / 2 if n > 200 * n_numeric + 400 else table.iloc[:, :-1].T
        )
        shift = stats.zscore(
            rng.uniform(0.3, 1, n_numeric) @ stats.zscore(np.asarray(shapes), 1) + arm
        )
    y = normals(rng, tau, noise[:2]) + rng.choice([0, 1, 1.5]) * shift * [[1], [0.8]]
    if rows == "tied":
        ties = [np.round, lambda v: 1.0 * (v > np.quantile(v, 0.7)), lambda v: np.maximum(v, 0.5)]
        y = [ties[rng.integers(3)](own) for own in y]
    return table.assign(a=y[0], b=np.exp(y[1] / 2)), tau, coef, options


def measured(measure: str, plain: bool, rows: str, rng: np.random.Generator) -> Outcome:
    n_numeric = 0 if plain else rng.choice([1, 1, 2, 3, 5])
    table, tau, _, options = random_table(rng, rows, n_numeric, linear=False)
    truth = 6 / np.pi * np.arcsin(np.sin(np.pi / 2 * tau) / 2) if measure == "spearman" else tau
    given = list(table)[:-2]
    result = quietly(estimate, table, VARIABLES, given, measure=measure, **options)[0]
    mean = result.average()
    outcome = {"bias": mean.iloc[0, 0] - truth.mean(), "mean covered": covers(mean, truth.mean())}
    return outcome | ({} if plain else {"covered": covers(result.table(table[:300]), truth[:300])})


def coefficients(rows: str, rng: np.random.Generator) -> Outcome:
    table, _, coef, options = random_table(rng, rows, rng.choice([1, 1, 2, 3, 5]), linear=True)
    found = quietly(regress, table, VARIABLES, " + ".join(table.columns[:-2]), **options)[0]
    terms = found.coefficients()
    truth = pd.Series(coef, ["Intercept", "z0", "arm[T.b]"]).reindex(terms.index, fill_value=0)
    names = {"Intercept": "intercept", "z0": "slope", "arm[T.b]": "binary"}
    each = {name: covers(terms.loc[[term]], truth[term]) for term, name in names.items()}
    return each | {"all terms": covers(terms, truth)}


def binary_term(tau: float, rng: np.random.Generator) -> Outcome:
    age, arm = rng.uniform(20, 80, N_ROWS), rng.random(N_ROWS) < 0.5
    a, b = normals(rng, tau + tau / 3 * arm) + age / 30 + arm / 2
    table = pd.DataFrame({"a": a, "b": b, "age": age, "arm": np.where(arm, "b", "a")})
    term = regress(table, VARIABLES, "I(age / 10) + arm").coefficients().loc[["arm[T.b]"]]
    return {"width": (term["upper"] - term["lower"]).iloc[0], "covered": covers(term, tau / 3)}


def rho_curve(rng: np.random.Generator) -> Outcome:
    def tau_at(z: Array) -> Array:
        return 0.4 + 0.25 * np.sin(2 * np.pi * z)

    z, grid = rng.random(N_ROWS), np.linspace(0.02, 0.98, 49)
    a, b = stats.norm.ppf(clayton(rng, tau_at(z))) * (1 + z / 2) + [3 * z, 2 * np.cos(4 * z)]
    table = pd.DataFrame({"a": np.exp(a), "b": b, "z": z})
    found = estimate(table, VARIABLES, "z", measure="spearman").table(grid)
    u, theta = (np.arange(200) + 0.5) / 200, (2 * tau_at(grid) / (1 - tau_at(grid)))[:, None, None]
    truth = 12 * np.mean((u**-theta + u[:, None] ** -theta - 1) ** (-1 / theta), axis=(1, 2)) - 3
    error = np.mean((found["rho"] - truth) ** 2)
    return {"error": 1000 * error, "root": np.sqrt(error), "covered": covers(found, truth)}


def censored(tau: float, shared: bool, role: str, rng: np.random.Generator) -> Outcome:
    """Exponential times, about 30% censored. Covariates move the times and their censoring."""
    z = rng.uniform(-1, 1, (3, 1000))
    survival = clayton(rng, np.full(1000, tau)) if tau else rng.random((2, 1000))
    effect = {"none": 0 * z[0], "given": z[0], "adjust_for": z.sum(axis=0)}[role]
    times = -np.log(survival) * np.exp(0.8 * effect)
    ends = rng.exponential(2.5, (2, 1000)) * np.exp(0.3 * effect)
    ends = ends[[0, 0]] if shared else ends
    names = ["a", "b", "seen_a", "seen_b", "z0", "z1", "z2"]
    table = pd.DataFrame(
        dict(zip(names, [*np.minimum(times, ends), *(times <= ends), *z], strict=True))
    )
    roles = {"none": {}, "given": {"given": "z0"}, "adjust_for": {"adjust_for": names[4:]}}[role]
    events = {"a": "seen_a", "b": "seen_b"}
    result = estimate(table, VARIABLES, events=events, **roles)
    is_short = "follow-up" in result.summary().heading
    mean = result.average()
    outcome = {"censored": np.mean(times > ends), "bias": mean["tau"][0] - tau}
    return outcome | {"covered": covers(mean, tau), "up to the end of follow-up": float(is_short)}


def limited(rule: str, trend: float, rng: np.random.Generator) -> Outcome:
    """A limit that falls twice: at first 60% of the values lie under it, and at last 10%."""
    year = rng.uniform(0, 30, 1500)
    values = normals(rng, 0.45 + trend * (year / 30 - 0.5))
    limit = stats.norm.ppf([0.6, 0.35, 0.1])[(year // 10).astype(int)]
    a, b = np.exp(np.maximum(values, limit))
    seen_a, seen_b = values >= limit
    table = pd.DataFrame({"a": a, "b": b, "seen_a": seen_a, "seen_b": seen_b, "year": year})
    detected = {"a": "seen_a", "b": "seen_b"}
    result = quietly(estimate, table, VARIABLES, "year", detected=detected, ties=rule)[0]
    return {"rejected": float(result.model.constancy_test().pvalue < 0.05)}


def speed(report: Report, options: argparse.Namespace) -> None:
    rng, n, lines = np.random.default_rng(options.seed), round(10_000_000 * options.scale), []
    age, arm = rng.uniform(20, 80, n), rng.integers(2, size=n)
    a, b = normals(rng, 0.1 + age / 300 + 0.1 * arm) + age / 30 + arm / 2
    table = pd.DataFrame(
        {"a": a, "b": b, "age": age, "arm": pd.Categorical.from_codes(arm, ["a", "b"])}
    )
    for given in (["age"], ["age", "arm"]):
        calls = {
            name: partial(estimate, between=VARIABLES, given=given, measure=name)
            for name in ("kendall", "spearman", "somers")
        } | {"regress": partial(regress, between=VARIABLES, formula=" + ".join(given))}
        seconds = {}
        for name, call in calls.items():
            call(table[:300_000])
            start = time.perf_counter()
            call(table)
            seconds[name] = time.perf_counter() - start
            line = {"covariates": ", ".join(given), "fit": name, "seconds": seconds[name]}
            lines.append(line | {"times the default": seconds[name] / seconds["kendall"]})
    report.table(f"Seconds on {n:,} rows", lines, "One run each, after a smaller one.")


ROWS = "independent", "tied", "weights", "groups", "few groups", "series"
MEASURES = "kendall", "spearman", "somers"
STUDIES: dict[str, Any] = {
    "plain": Study(
        "No covariate",
        {f"{m}, {rows}": partial(measured, m, True, rows) for m in MEASURES for rows in ROWS},
        100,
    ),
    "curves": Study(
        "One to five numbers and a category",
        {
            f"{m}, {rows}": partial(measured, m, False, rows)
            for m in MEASURES
            for rows in (*ROWS, "faint")
        },
        50,
    ),
    "terms": Study(
        "Coefficients covered", {rows: partial(coefficients, rows) for rows in ROWS}, 100
    ),
    "binary": Study(
        "A binary term, on 2,000 rows", {f"tau {t}": partial(binary_term, t) for t in (0, 0.3)}, 50
    ),
    "rho": Study("A wave in rho, on 2,000 rows", {"Clayton": rho_curve}, 50),
    "censored": Study(
        "Censored times, on 1,000 rows",
        {
            f"tau {tau}, {'one time' if shared else 'two times'}, {role}": partial(
                censored, tau, shared, role
            )
            for role in ("none", "given", "adjust_for")
            for shared in (True, False)
            for tau in (0, 0.45)
        },
        100,
    ),
    "limits": Study(
        "A detection limit that falls, on 1,500 rows",
        {
            f"ties {rule}, trend {trend}": partial(limited, rule, trend)
            for trend in (0, 0.4)
            for rule in ("a", "b", "drop")
        },
        200,
    ),
    "speed": speed,
}

if __name__ == "__main__":
    main("measures", __doc__, STUDIES)
