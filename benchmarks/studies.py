"""What the studies on random tables share: drawing covariates and margins, and running trials."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from common import Report, parallel_map, parser_with_parts, run_parts
from designs import couple
from scipy import stats

from ckt_dask import Result, estimate
from ckt_dask.loops.compiled import Array

Trial = Callable[[np.random.Generator], dict[str, float]]
VARIABLES = "a", "b"


def covariates(rng: np.random.Generator, n_rows: int, n_columns: int) -> tuple[pd.DataFrame, Array]:
    """Correlated columns, each with a law of its own, and the standard normals behind them."""
    loadings = rng.uniform(-0.6, 0.6, n_columns)
    latent = rng.normal(size=(n_rows, 1)) * loadings
    latent += np.sqrt(1 - loadings**2) * rng.normal(size=(n_rows, n_columns))
    laws = [np.asarray, stats.norm.cdf, lambda z: np.exp(0.7 * z)]
    shown = {f"z{j}": laws[rng.integers(3)](z) for j, z in enumerate(latent.T)}
    return pd.DataFrame(shown), latent


def means(rng: np.random.Generator, kind: str, table: pd.DataFrame, latent: Array) -> Array:
    """Two related mean functions, by (row, variable), one to two times as large as the noise."""
    n_columns = latent.shape[1]
    if kind == "linear":
        parts = stats.zscore(table.to_numpy())
    elif kind == "interactions":
        i, j, k, m = rng.permutation(n_columns)[:4]
        steps = latent[:, k] > rng.normal(0, 0.5), (latent[:, m] > 0) & (latent[:, i] > 0)
        parts = np.c_[latent / 2, latent[:, i] * latent[:, j], 2 * np.transpose(steps)]
    else:
        shapes = [np.abs, np.square, np.tanh, lambda z: np.cos(2 * z), lambda z: np.exp(z / 2)]
        parts = np.transpose([shapes[rng.integers(5)](z + rng.normal(0, 0.5)) for z in latent.T])
        parts = stats.zscore(parts)
    shared = rng.uniform(0.4, 1, parts.shape[1]) * rng.choice([-1, 1], parts.shape[1])
    both = parts @ (shared[:, None] * rng.uniform(0.5, 1.5, (parts.shape[1], 2)))
    return stats.zscore(both) * rng.uniform(1, 2, 2)


def noise(rng: np.random.Generator, tau: Array) -> Array:
    return couple(tau, rng.normal(size=(2, len(tau))))


def wave(rng: np.random.Generator, z: Array, amplitude: float) -> Array:
    return amplitude * np.sin(rng.uniform(0.7, 1.5) * z + rng.uniform(0, 2 * np.pi))


def size(rng: np.random.Generator, low: int = 100, high: int = 4000) -> int:
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def fit(table: pd.DataFrame, y: Array, given: Any = None, **options: Any) -> Result:
    data = table.assign(**dict(zip(VARIABLES, y.T, strict=True)))
    return estimate(data, VARIABLES, list(table) if given is None else given, **options)


def judge(result: Result, table: pd.DataFrame, tau: Array) -> dict[str, float]:
    """The curve and its band against the truth, at about 500 of the rows."""
    step = max(len(table) // 500, 1)
    found, truth = result.table(table[::step]), tau[::step]
    return {
        "bias": np.mean(found["tau"] - truth),
        "error": 1000 * np.mean((found["tau"] - truth) ** 2),
        "coverage": np.mean((found["lower"] <= truth) & (truth <= found["upper"])),
        "width": np.median(found["upper"] - found["lower"]),
        "rejected": float(result.model.constancy_test().pvalue < 0.05),
    }


def covers(answer: pd.DataFrame, truth: Any) -> float:
    return float(np.mean((answer["lower"] <= truth) & (truth <= answer["upper"])))


def _run(job: tuple[Trial, list[int]]) -> dict[str, float]:
    return job[0](np.random.default_rng(job[1]))


class Study:
    """A table with a row per case: the means of its trial's outcomes over so many `samples`."""

    def __init__(self, title: str, cases: Mapping[str, Trial], samples: int) -> None:
        self.title, self.cases, self.samples = title, cases, samples

    def __call__(self, report: Report, options: argparse.Namespace) -> None:
        n_samples = max(round(self.samples * options.scale), 2)
        cases = [name for name in self.cases if options.only in name]
        jobs = [(self.cases[name], [options.seed, i]) for name in cases for i in range(n_samples)]
        outcomes = pd.DataFrame(parallel_map(_run, jobs, options.processes))
        table = outcomes.groupby(np.repeat(cases, n_samples), sort=False).mean()
        rows = [{"case": name, **row.dropna()} for name, row in table.iterrows()]
        report.table(self.title, rows, f"Means over {n_samples} samples each.")


def main(name: str, description: str | None, studies: Mapping[str, Study]) -> None:
    parser = parser_with_parts(description, studies)
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual samples")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the cases with these words")
    parser.add_argument("--processes", type=int, default=2, help="fits at a time")
    run_parts(name, studies, parser.parse_args())
