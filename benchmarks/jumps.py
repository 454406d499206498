"""How well the default finds jumps and bursts, and what looking for them costs smooth curves."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from common import (
    Report,
    at_least,
    at_most,
    error_grid,
    paper_error,
    parallel_map,
    parser_with_parts,
    run_parts,
)
from designs import N_ROWS, Curve, couple
from scipy import signal

from ckt_dask import Result, SplineCKT, datasets
from ckt_dask.loops.compiled import Array

FINE_GRID = np.linspace(0.01, 0.99, 1000)
N_DAYS, DIP_DAYS = 7000, 260


@dataclass(frozen=True)
class Case:
    """Data on a covariate in [0, 1], its true curve, and the places of that curve's jumps."""

    Z: Array
    y: Array
    curve: Curve
    places: Array
    columns: dict[str, Array] = field(default_factory=dict)

    def fit(self, jumps: Any = "auto") -> SplineCKT:
        return SplineCKT(jumps=jumps).fit(self.Z, self.y, **self.columns)


def draw(
    rng: np.random.Generator, curve: Curve, places: Any, memory: float, n: int = N_ROWS
) -> Case:
    """With a `memory`, the covariate is time, and the noise is AR(1) with that coefficient."""
    Z = (np.arange(n) + 0.5) / n if memory else rng.random(n)
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, n + 100)))
    y = couple(curve(Z), noise[:, 100:]) + Z[:, None]
    return Case(Z, y, curve, np.array(places), {"time": Z} if memory else {})


def waves(rng: np.random.Generator, most_turns: float, height: float) -> Curve:
    turns, phases = rng.uniform(0.2, most_turns, 3), rng.uniform(0, 2 * np.pi, 3)
    heights = height * rng.dirichlet(np.ones(3))
    return lambda z: np.sin(2 * np.pi * np.outer(z, turns) + phases) @ heights


def centred(rng: np.random.Generator, curve: Curve) -> Curve:
    """The curve at a random height that keeps it within 0.85 of 0."""
    values = curve(np.linspace(0, 1, 2000))
    shift = rng.uniform(-0.85 - values.min(), 0.85 - values.max())
    return lambda z: curve(z) + shift


def gentle(seed: int, memory: float = 0.0) -> Case:
    rng = np.random.default_rng([1, seed])
    return draw(rng, centred(rng, waves(rng, 3, rng.uniform(0, 0.6))), [], memory)


def steep(seed: int, memory: float = 0.0, widths: tuple[float, float] = (0.03, 0.08)) -> Case:
    """A rise of 0.5 to 1 along tanh(z / width), or a bump whose sides are as steep."""
    rng = np.random.default_rng([2, seed])
    base, place, width = waves(rng, 1.5, 0.15), rng.uniform(0.15, 0.85), rng.uniform(*widths)
    size, bump = rng.uniform(0.5, 1) * rng.choice([-1, 1]), rng.random() < 0.4

    def curve(z: Array) -> Array:
        x = (z - place) / width
        return base(z) + size * (np.exp(-((x / 1.7) ** 2)) if bump else np.tanh(x) / 2)

    return draw(rng, centred(rng, curve), [], memory)


def weighted(seed: int) -> Case:
    weights = np.random.default_rng([5, seed]).lognormal(0, 1, N_ROWS)
    return replace(gentle(seed), columns={"sample_weight": weights})


def grouped(seed: int) -> Case:
    """Groups of ten rows share their covariate and half of their noise."""
    rng, curve, group = (
        np.random.default_rng([6, seed]),
        gentle(seed).curve,
        np.arange(N_ROWS) // 10,
    )
    Z, noise = rng.random(N_ROWS)[group], rng.normal(size=(2, 2, N_ROWS)) / np.sqrt(2)
    y = couple(curve(Z), noise[0] + noise[1][:, group])
    return Case(Z, y, curve, np.empty(0), {"groups": group})


def discrete(seed: int) -> Case:
    rng, curve = np.random.default_rng([7, seed]), steep(seed).curve
    Z = rng.integers(0, 26, N_ROWS) / 25
    return Case(Z, couple(curve(Z), rng.normal(size=(2, N_ROWS))), curve, np.empty(0))


def jumpy(seed: int, memory: float = 0.0) -> Case:
    """One to three jumps of 0.5 to 0.9, at least 0.1 apart, on gentle waves."""
    rng = np.random.default_rng([3, seed])
    count = rng.integers(1, 4)
    while True:
        base, places = waves(rng, 1.5, 0.2), np.sort(rng.uniform(0.1, 0.9, count))
        sizes = rng.uniform(0.5, 0.9, count) * rng.choice([-1, 1], count)
        curve = partial(_with_jumps, base, places, sizes)
        if np.all(np.diff(places) > 0.1) and np.ptp(curve(FINE_GRID)) < 1.6:
            return draw(rng, centred(rng, curve), places, memory)


def dip(seed: int, memory: float = 0.0) -> Case:
    rng = np.random.default_rng([4, seed])
    places, height = (
        rng.uniform(0.1, 0.85) + np.array([0, DIP_DAYS / N_DAYS]),
        rng.uniform(0.2, 0.6),
    )
    curve = partial(_with_jumps, lambda z: height + 0 * z, places, np.array([-0.5, 0.5]))
    return draw(rng, curve, places, memory, N_DAYS)


def paper(setting: str, seed: int) -> Case:
    Z, y = datasets.simulate(setting, random_state=seed)
    return Case(Z, y, partial(datasets.true_tau, setting), np.array([0.5]))


def _with_jumps(base: Curve, places: Array, sizes: Array, z: Array) -> Array:
    return base(z) + (z[:, None] > places) @ sizes


DESIGNS: dict[str, dict[str, Callable[[int], Case]]] = {
    "jumps": {
        "f1": partial(paper, "f1"),
        "f4": partial(paper, "f4"),
        "random jumps": jumpy,
        "random jumps, AR(0.7)": partial(jumpy, memory=0.7),
    },
    "smooth": {
        "gentle": gentle,
        "steep": steep,
        "gentle, AR(0.7)": partial(gentle, memory=0.7),
        "steep, AR(0.7)": partial(steep, memory=0.7),
        "gentle, AR(0.9)": partial(gentle, memory=0.9),
        "gentle, lognormal weights": weighted,
        "gentle, groups": grouped,
        "steep, on 26 values": discrete,
        "steeper": partial(steep, widths=(0.015, 0.03)),
    },
    "dip": {"dip": dip, "dip, AR(0.7)": partial(dip, memory=0.7)},
}


def measure(case: Case, model: Any, smooth: Any) -> dict[str, float]:
    table, grid, truth = Result(model).breaks(), error_grid(), case.curve(FINE_GRID)
    lower, upper = model.predict_interval(FINE_GRID, simultaneous=True)
    near = np.abs(table["at"].to_numpy()[:, None] - case.places) < 0.02
    ends = table[["lower", "upper"]].to_numpy()
    held = ((ends[:, :1] <= case.places) & (case.places <= ends[:, 1:]))[near]
    middle = case.places.mean(keepdims=True) if len(case.places) else grid[:1]
    return {
        "error": paper_error(model.predict(grid), case.curve(grid)),
        "without jumps": paper_error(smooth.predict(grid), case.curve(grid)),
        "all found": near.any(axis=0).all(),
        "a false break": (~near.any(axis=1)).any(),
        "place held": held.mean() if held.size else np.nan,
        "whole curve": ((lower <= truth) & (truth <= upper)).all(),
        "same fit": model.edf_ == smooth.edf_,
        "within 0.1": abs(model.predict(middle) - case.curve(middle))[0] < 0.1,
    }


def _trial(job: tuple[str, str, int]) -> dict[str, float]:
    case = DESIGNS[job[0]][job[1]](job[2])
    return measure(case, case.fit(), case.fit(False))


def _means(part: str, options: argparse.Namespace, columns: list[str]) -> dict[str, Any]:
    seeds, means = range(options.seed, options.seed + options.samples), {}
    for name in DESIGNS[part]:
        jobs = [(part, name, seed) for seed in seeds]
        trials = list(parallel_map(_trial, jobs, options.processes, name))
        means[name] = {c: float(np.nanmean([t[c] for t in trials])) for c in columns}
    return means


def _show(report: Report, title: str, means: dict[str, Any], verdicts: list[str]) -> None:
    rows = [{"curve": name, **row} for name, row in means.items()]
    report.table(title, rows, "\n".join(f"- {verdict}" for verdict in verdicts))


def jumps(report: Report, options: argparse.Namespace) -> None:
    columns = ["error", "without jumps", "all found", "a false break", "place held", "whole curve"]
    means = _means("jumps", options, columns)
    verdicts = [f"{n}'s error {at_most(means[n]['error'], m)}" for n, m in (("f1", 1), ("f4", 1.3))]
    for column in ("all found", "whole curve"):
        verdicts.append(f"Random jumps, {column} {at_least(means['random jumps'][column], 0.85)}")
    _show(report, "Curves with jumps", means, verdicts)


def smooth(report: Report, options: argparse.Namespace) -> None:
    columns = ["error", "without jumps", "a false break", "whole curve", "same fit"]
    means = _means("smooth", options, columns)
    verdicts = [
        f"{name}: false breaks {at_most(row['a false break'], 0.05)}; ratio of errors "
        f"{at_most(row['error'] / row['without jumps'], 1.1)}"
        for name, row in means.items()
    ]
    _show(report, "Smooth curves", means, verdicts)


def burst(report: Report, options: argparse.Namespace) -> None:
    means = _means(
        "dip", options, ["error", "without jumps", "within 0.1", "all found", "whole curve"]
    )
    _show(report, f"A dip of 0.5 for {DIP_DAYS} of {N_DAYS:,} days", means, [])


def _large_trial(job: tuple[str, int, int]) -> bool:
    Z, y = datasets.simulate(job[0], job[1], random_state=job[2])
    return not Result(SplineCKT().fit(Z, y)).breaks().empty


def large(report: Report, options: argparse.Namespace) -> None:
    """With so many rows, a step can gain by taking up what the basis fails to fit."""
    seeds, means = range(options.seed, options.seed + options.large_samples), {}
    for setting, n in product(("f3", "2d-1", "2d-2"), options.rows):
        name, jobs = f"{setting}, {n:,} rows", [(setting, n, seed) for seed in seeds]
        false = list(parallel_map(_large_trial, jobs, options.processes, name))
        means[name] = {"a false break": float(np.mean(false))}
    share = float(np.mean([row["a false break"] for row in means.values()]))
    _show(report, "Smooth settings on many rows", means, [f"False breaks {at_most(share, 0.05)}"])


if __name__ == "__main__":
    parts = {"jumps": jumps, "smooth": smooth, "dip": burst, "large": large}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--large-samples", type=int, default=5)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    parser.add_argument(
        "--seed", type=int, default=1000, help="the first; 0 to 99 set the constants"
    )
    parser.add_argument("--processes", type=int, default=2)
    run_parts("jumps", parts, parser.parse_args())
