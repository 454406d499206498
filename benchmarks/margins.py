"""Is what the margins miss in the interval, and do more rows give a better answer?

`growth` has five covariates that move the margins in ten ways. `missed` has margins that no model
follows exactly: waves, kinks, and trees that were grown on real tables. Tau is constant.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from common import Report, count, parallel_map, parser_with_parts, run_parts
from public_tables import load
from scipy import special, stats
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

import ckt_dask
from ckt_dask.loops.compiled import Array

Margin = Callable[..., Array]


def additive(a: Array, b: Array, c: Array) -> Array:
    return np.cos(1.3 * a) + 0.6 * b + 1.5 / (1 + np.exp(-3 * c))


# Each is increasing in the noise u. They are smooth down to "humps".
KINDS: dict[str, Margin] = {
    "additive": lambda u, a, b, c, d, e: additive(a, b, c) + u,
    "interacting": lambda u, a, b, c, d, e: (
        additive(a, b, c) + np.sin(a - d + e / 2) + b * np.tanh(c) + u
    ),
    "radial": lambda u, a, b, c, d, e: 2 * np.sqrt(1 + a * a + b * b + (c - d) ** 2 / 2) + u,
    "scale of two": lambda u, a, b, c, d, e: additive(a, b, c) + u * np.exp(0.6 * np.tanh(d * e)),
    "skew": lambda u, a, b, c, d, e: additive(a, b, c) + np.sinh(np.arcsinh(u) + 0.8 * np.tanh(d)),
    "tails": lambda u, a, b, c, d, e: additive(a, b, c) + u + 0.25 * (1 + np.tanh(2 * e)) * u**3,
    "humps": lambda u, a, b, c, d, e: additive(a, b, c) + u + (1 + np.tanh(d)) * np.tanh(2 * u),
    "kinks": lambda u, a, b, c, d, e: np.abs(a - b) + np.maximum(c, np.minimum(d, e)) + u,
    "steps": lambda u, a, b, c, d, e: b / 2 + (a > 0.3) + 1.5 * ((c > -0.5) & (d < 0.2)) + u,
    "moving gap": lambda u, a, b, c, d, e: additive(a, b, c) + u + np.tanh(5 * (u - np.sin(d))),
}


# Real tables: two variables, and the covariates on which their margins are learned.
REAL = {
    "weather": (("temp_max", "wind"), ("day_of_year", "temp_min", "precipitation")),
    "randhie": (("mdvis", "disea"), ("lncoins", "lpi", "fmde", "physlm")),
    "fair": (("affairs", "rate_marriage"), ("age", "yrs_married", "children", "religious", "educ")),
    "anes96": (("selfLR", "PID"), ("age", "educ", "income", "ClinLR", "DoleLR")),
    "diabetes": (("target", "bmi"), ("age", "bp", "s1", "s3", "s5", "s6")),
    "breast_cancer": (
        ("mean radius", "mean concavity"),
        ("mean texture", "mean smoothness", "mean compactness", "mean symmetry"),
    ),
}


def noise_with(tau: float, n_rows: int, rng: np.random.Generator) -> Array:
    first, second = rng.normal(size=(2, n_rows))
    return np.c_[first, np.sin(np.pi / 2 * tau) * first + np.cos(np.pi / 2 * tau) * second]


def grown(kind: str, n_rows: int, seed: int) -> dict[str, object]:
    """The bias is against the plain tau of the same rows' noise."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind), n_rows])
    Z = rng.normal(size=(n_rows, 5)) + 0.5 * rng.normal(size=(n_rows, 1))
    tau = rng.uniform(0, 0.6)
    noise = noise_with(tau, n_rows, rng)
    x, y = (KINDS[kind](own, *Z.T) for own in noise.T)
    table = pd.DataFrame(Z, columns=list("abcde")).assign(x=x, y=np.exp((y - Z[:, 1] / 3) / 2))

    start = time.perf_counter()
    result = ckt_dask.estimate(table, ("x", "y"), list("abcde"))
    middle = time.perf_counter()
    known = stats.kendalltau(*noise.T).statistic
    ratio = (middle - start) / (time.perf_counter() - middle)
    mean = result.average().iloc[0]
    return {
        "kind": kind,
        "rows": n_rows,
        "tau": tau,
        "bias": mean["tau"] - known,
        "width": mean["upper"] - mean["lower"],
        "covered": mean["lower"] <= tau <= mean["upper"],
        "constancy p": result.model.constancy_test().pvalue,
        "jumps": len(result.breaks()),
        "x kendalltau": ratio,
    }


def growth(report: Report, options: argparse.Namespace) -> None:
    lines = [grown(kind, n, options.seed) for kind in options.only for n in options.rows]
    report.table("Margins on many rows", lines)


def some_rows(rng: np.random.Generator, fewest: int, most: int) -> int:
    return int(np.exp(rng.uniform(np.log(fewest), np.log(most))))


def still(rng: np.random.Generator) -> tuple[Array, Array]:
    """Like the other kinds, it gives the covariates and both variables' locations."""
    Z = rng.normal(size=(some_rows(rng, 500, 6000), rng.integers(3, 11)))
    return Z, np.zeros((len(Z), 2))


def wave(rng: np.random.Generator, turns: tuple[float, float]) -> tuple[Array, Array]:
    """So many `turns` along each of three covariates: through all at once, or as a product."""
    Z = rng.random((some_rows(rng, 1500, 12_000), 3))
    angles = 2 * np.pi * (rng.uniform(*turns, 3) * Z + rng.random(3))
    shared = np.sin(angles.sum(axis=1)) if rng.random() < 0.5 else 2 * np.sin(angles).prod(axis=1)
    return Z, np.outer(shared, rng.uniform(0.7, 1.5, 2))


def kinks(rng: np.random.Generator) -> tuple[Array, Array]:
    Z = rng.normal(size=(some_rows(rng, 1000, 6000), rng.integers(5, 11)))
    directions = rng.normal(size=(Z.shape[1], rng.integers(1, 4))) / np.sqrt(Z.shape[1])
    shared = 0.8 * np.abs(Z @ directions).sum(axis=1) + Z[:, : rng.integers(2, 5)].max(axis=1)
    return Z, np.outer(shared, rng.uniform(0.7, 1.3, 2))


@cache
def learned(name: str, boosted: bool) -> tuple[Array, Array]:
    """What trees make of the real variables' normal scores, in units of what they leave."""
    variables, covariates = REAL[name]
    table = ckt_dask.datasets.load_weather() if name == "weather" else load(name)
    table = table.sample(min(len(table), 8000), random_state=0)
    Z = table[list(covariates)].to_numpy(float)
    trees = RandomForestRegressor(40, min_samples_leaf=15, max_features=0.6, random_state=0)
    if boosted:
        trees = HistGradientBoostingRegressor(max_iter=60, random_state=0)
    locations = []
    for variable in variables:
        scores = special.ndtri(stats.rankdata(table[variable]) / (len(table) + 1))
        fitted = trees.fit(Z, scores).predict(Z)
        locations.append(fitted / np.std(scores - fitted))
    return Z, np.transpose(locations)


def real(rng: np.random.Generator) -> tuple[Array, Array]:
    Z, locations = learned(str(rng.choice(list(REAL))), bool(rng.integers(2)))
    picked = rng.permutation(len(Z))[: some_rows(rng, 500, 8000)]
    return Z[picked], locations[picked]


MISSED = {
    "still": still,
    "a slow wave": lambda rng: wave(rng, (0.7, 1.5)),
    "a quick wave": lambda rng: wave(rng, (2, 3.5)),
    "kinks": kinks,
    "real": real,
}


def judged(job: tuple[str, int, int, bool]) -> dict[str, float]:
    kind, seed, number, by_trees = job
    rng = np.random.default_rng([seed, list(MISSED).index(kind), number])
    Z, locations = MISSED[kind](rng)
    tau = rng.choice([0, rng.uniform(0.1, 0.7)])
    noise = noise_with(tau, len(Z), rng)
    margins = HistGradientBoostingRegressor(random_state=0) if by_trees else "auto"

    start = time.process_time()
    model = ckt_dask.SplineCKT(margins=margins).fit(Z, locations + noise)
    seconds = time.process_time() - start
    lower, upper = model.predict_interval(Z[:300])
    mean = ckt_dask.Result(model).average().iloc[0]
    plain_width = 3.92 * 0.67 * (1 - tau**2) / np.sqrt(len(Z))
    return {
        "band covers": np.mean((lower <= tau) & (tau <= upper)),
        "average covers": mean["lower"] <= tau <= mean["upper"],
        "bias": abs(mean["tau"] - stats.kendalltau(*noise.T).statistic),
        "width": (mean["upper"] - mean["lower"]) / plain_width,
        "seconds": seconds,
    }


def missed(report: Report, options: argparse.Namespace) -> None:
    lines = []
    for kind in MISSED:
        jobs = [(kind, options.seed, number, options.trees) for number in range(options.samples)]
        runs = pd.DataFrame(parallel_map(judged, jobs, label=kind))
        rates = 100 * runs[["band covers", "average covers"]].mean()
        lines.append({"margins": kind, **rates, **runs[["bias", "width", "seconds"]].median()})
    words = "Rates in percent, and medians. The average's width is over that of a plain tau."
    report.table("What the margins miss", lines, words)


if __name__ == "__main__":
    parts = {"missed": missed, "growth": growth}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--samples", type=int, default=80)
    parser.add_argument("--trees", action="store_true", help="boosted trees as the locations")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--rows", type=count, nargs="+", default=[1_000_000])
    run_parts("margins", parts, parser.parse_args())
