"""How often the intervals cover the truth, and how often the constancy test rejects."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import Report, error_grid, make_model, parallel_map, parser_with_parts, run_parts
from designs import CURVES, Sample, arch, paper, trending, with_pairs
from scipy import stats
from sklearn.linear_model import LogisticRegression

from ckt_dask import ClassifierCKT


def three_levels(seed: int) -> Sample:
    """An arch, a line and a wave, on 60%, 30% and 10% of the rows."""

    def frame(z: np.ndarray, level: np.ndarray) -> tuple[Any, np.ndarray]:
        tau = np.choose(level, [arch(z), 0.2 + 0.3 * z, 0.3 * np.sin(5 * z)])
        return pd.DataFrame({"z": z, "site": np.array([*"abc"])[level]}), tau

    rng, n = np.random.default_rng(seed), designs.N_ROWS
    Z, tau = frame(rng.random(n), rng.choice(3, n, p=[0.6, 0.3, 0.1]))
    grid, truth = frame(np.tile(error_grid(), 3), np.repeat(range(3), len(error_grid())))
    return Sample(Z, designs.couple(tau, rng.normal(size=(2, n))), grid, truth)


COVERED: dict[str, Callable[[int], Sample]] = {
    "reference": paper("reference"),
    "f3": paper("f3"),
    "margins2": paper("margins2"),
    "2d-2": paper("2d-2"),
    "lognormal Z": partial(trending, stats.lognorm(1), arch),
    "heavy-tailed Z (t, 2 df)": partial(trending, stats.t(2), arch),
    **{f"rounded, ties={rule}": partial(designs.rounded, rule) for rule in ("a", "b", "drop")},
    "reference, n = 300": paper("reference", 300),
    "reference, n = 100,000": paper("reference", 100_000),
    "rows repeated, groups": designs.repeated,
    "AR(1), groups": designs.autoregressive,
    "AR(1) seasons, groups": designs.seasonal,
    "reference, all pairs": partial(with_pairs, "all", paper("reference")),
    "consecutive, n = 100,000": partial(with_pairs, "consecutive", paper("reference", 100_000)),
    "f1": paper("f1"),
}
_SHAPES = ("flat", "line", "sigmoid", "bump", "chirp", "saddle", "hill")
DATA = COVERED | {name: partial(designs.from_curve, name) for name in _SHAPES}
DATA["three levels"] = three_levels
TESTED: dict[str, Callable[[int], Sample]] = {
    "constant, uniform Z": partial(trending, stats.uniform(), CURVES["flat"]),
    "constant, lognormal Z": partial(trending, stats.lognorm(1), CURVES["flat"]),
    "constant, heavy-tailed Z": partial(trending, stats.t(2), CURVES["flat"]),
    "constant, 20 integer values": partial(trending, stats.randint(0, 20), CURVES["flat"]),
    "0.3 + 0.2 z": partial(trending, stats.uniform(), CURVES["line"]),
}
OTHERS = ("logit", "probit", "kernel", "tree", "forest", "knn", "network", "xgboost", "auto")
OTHERS += ("classifier",)


def model_of(method: str) -> Any:
    if method == "classifier":
        return ClassifierCKT(LogisticRegression(), basis="psi6")
    return make_model(method)


def cover(job: tuple[str, str, int]) -> tuple[float, float, bool]:
    method, name, seed = job
    sample, model = DATA[name](seed), model_of(method)
    sample.fit(model)
    lower, upper = model.predict_interval(sample.grid)
    low, high = model.predict_interval(sample.grid, simultaneous=True)
    inside = (lower <= sample.truth) & (sample.truth <= upper)
    return (
        inside.mean(),
        np.mean(upper - lower),
        ((low <= sample.truth) & (sample.truth <= high)).all(),
    )


def reject(job: tuple[str, int]) -> bool:
    return TESTED[job[0]](job[1]).fit(make_model("spline")).constancy_test().pvalue < 0.05


def coverage_rows(cases: list[tuple[str, str]], n_samples: int) -> list[dict[str, object]]:
    jobs = [(*case, seed) for case in cases for seed in range(n_samples)]
    means = np.reshape(list(parallel_map(cover, jobs)), (len(cases), n_samples, 3)).mean(axis=1)
    return [
        {"method": method, "data": name, "pointwise": point, "width": width, "simultaneous": whole}
        for (method, name), (point, width, whole) in zip(cases, means.tolist(), strict=True)
    ]


def spline(report: Report, options: argparse.Namespace) -> None:
    rows = coverage_rows([("spline", name) for name in COVERED], options.samples)
    report.table("Coverage of 95% intervals", rows, f"{options.samples} samples each.")


def others(report: Report, options: argparse.Namespace) -> None:
    cases = [(method, name) for method in options.methods for name in options.data]
    remark = f"{options.samples} samples each."
    report.table("Coverage of 95% intervals", coverage_rows(cases, options.samples), remark)


def test(report: Report, options: argparse.Namespace) -> None:
    n_samples = 3 * options.samples
    jobs = [(name, seed) for name in TESTED for seed in range(n_samples)]
    rates = np.reshape(list(parallel_map(reject, jobs)), (len(TESTED), -1)).mean(axis=1)
    rows = [
        {"tau": name, "rejected": rate} for name, rate in zip(TESTED, rates.tolist(), strict=True)
    ]
    report.table("The constancy test at 5%", rows, f"{n_samples} samples each.")


if __name__ == "__main__":
    parts = {"spline": spline, "test": test, "others": others}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--samples", type=int, default=200, help="three times as many for the test")
    parser.add_argument("--methods", nargs="+", choices=OTHERS, default=OTHERS, help="the others")
    parser.add_argument(
        "--data", nargs="+", choices=list(DATA), default=["reference", "f1"], help="their data"
    )
    run_parts("intervals", parts, parser.parse_args())
