"""The methods' errors on curves that are not in the paper: named ones, and random ones."""

import argparse
from collections.abc import Callable

import numpy as np
from common import (
    Report,
    error_grid,
    make_model,
    paper_error,
    parallel_map,
    parser_with_parts,
    run_parts,
)
from designs import CURVES, N_ROWS, Curve, Sample, couple, from_curve

from ckt_dask.loops.compiled import Array

CLASSIC = ("logit", "probit", "tree", "forest", "knn", "network")
METHODS = (*CLASSIC, "spline", "auto")
Shape = Callable[[np.random.Generator], Curve]


def waves(rng: np.random.Generator) -> Curve:
    """A draw from a smooth Gaussian process, with from half a turn to about three."""
    speed, phase = rng.normal(0, rng.uniform(2, 12), 12), rng.uniform(0, 2 * np.pi, 12)
    return lambda z: np.cos(z[:, None] * speed + phase).sum(axis=1)


def rough(rng: np.random.Generator) -> Curve:
    """Waves whose sizes fall off only as a power of their speed."""
    speed, phase = np.arange(1, 41) * rng.uniform(2, 4), rng.uniform(0, 2 * np.pi, 40)
    size = rng.normal(size=40) / speed ** rng.uniform(1.2, 2)
    return lambda z: np.cos(z[:, None] * speed + phase) @ size


def bumps(rng: np.random.Generator) -> Curve:
    n = rng.integers(1, 4)
    place, width, size = rng.random(n), rng.uniform(0.04, 0.25, n), _sizes(rng, n)
    return lambda z: np.exp(-(((z[:, None] - place) / width) ** 2)) @ size


def ramps(rng: np.random.Generator) -> Curve:
    n = rng.integers(1, 3)
    place, slope, size = rng.uniform(0.1, 0.9, n), rng.uniform(4, 40, n), _sizes(rng, n)
    return lambda z: np.arctan((z[:, None] - place) * slope) @ size


def kinks(rng: np.random.Generator) -> Curve:
    knots = np.r_[0, np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 4))), 1]
    heights = rng.normal(size=len(knots))
    return lambda z: np.interp(z, knots, heights)


def power(rng: np.random.Generator) -> Curve:
    exponent, side = np.exp(rng.uniform(-1.2, 1.6)), rng.integers(2)
    return lambda z: np.abs(z - side) ** exponent


def steps(rng: np.random.Generator, ripple: float = 0.03) -> Curve:
    """Up to three jumps, on a ripple that keeps any step function from holding them exactly."""
    n, smooth = rng.integers(1, 4), waves(rng)
    place, size = rng.uniform(0.1, 0.9, n), _sizes(rng, n)
    return lambda z: (z[:, None] > place) @ size + ripple * smooth(z) / np.sqrt(6)


def broken_waves(rng: np.random.Generator) -> Curve:
    return steps(rng, ripple=0.4)


def _sizes(rng: np.random.Generator, n: int) -> Array:
    return rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n)


SHAPES: tuple[Shape, ...] = (waves, rough, bumps, ramps, kinks, power, steps, broken_waves)


def random_curve(number: int) -> Curve:
    """The shapes in turn, each stretched over a random range of tau within [-0.85, 0.85]."""
    rng = np.random.default_rng([number, 0])
    shape, span = SHAPES[number % len(SHAPES)](rng), rng.uniform(0.3, 1.1)
    values, low = shape(np.linspace(0, 1, 2001)), rng.uniform(-0.85, 0.85 - span)
    return lambda z: low + span * (shape(z) - values.min()) / np.ptp(values)


def from_random_curve(number: int, seed: int) -> Sample:
    rng, curve = np.random.default_rng([number, 1, seed]), random_curve(number)
    Z = rng.random(N_ROWS)
    y = couple(curve(Z), rng.normal(size=(2, N_ROWS))) + Z[:, None]
    return Sample(Z, y, error_grid(), curve(error_grid()))


def errors(job: tuple[str | int, int]) -> list[float]:
    curve, seed = job
    sample = from_curve(curve, seed) if isinstance(curve, str) else from_random_curve(curve, seed)
    fits = [sample.fit(make_model(method)) for method in METHODS]
    return [paper_error(fit.predict(sample.grid), sample.truth) for fit in fits]


def mean_errors(
    curves: list[str] | list[int], n_samples: int, processes: int
) -> tuple[Array, Array]:
    """By (curve, method): the errors, and their ratios to the best of the paper's six."""
    jobs = [(curve, seed) for curve in curves for seed in range(n_samples)]
    by_job = list(parallel_map(errors, jobs, processes))
    means = np.reshape(by_job, (len(curves), n_samples, -1)).mean(axis=1)
    return means, means / means[:, : len(CLASSIC)].min(axis=1, keepdims=True)


def table_rows(lines: dict[str, Array], ratios: Array) -> list[dict[str, object]]:
    overall = {"geometric mean ratio": geometric_mean(ratios), "worst ratio": ratios.max(axis=0)}
    return [
        {"curve": label, **dict(zip(METHODS, line.tolist(), strict=True))}
        for label, line in (lines | overall).items()
    ]


def geometric_mean(ratios: Array) -> Array:
    return np.exp(np.log(ratios).mean(axis=0))


def named(report: Report, options: argparse.Namespace) -> None:
    means, ratios = mean_errors(list(CURVES), options.samples, options.processes)
    rows = table_rows(dict(zip(CURVES, means, strict=True)), ratios)
    remark = f"{options.samples} samples each. Ratios are to the best of the first six on each."
    report.table("1000 x mean squared error", rows, remark)


def random(report: Report, options: argparse.Namespace) -> None:
    numbers = options.first + np.arange(options.curves)
    ratios = mean_errors(numbers.tolist(), options.samples_per_curve, options.processes)[1]
    lines = {
        SHAPES[kind].__name__: geometric_mean(ratios[numbers % len(SHAPES) == kind])
        for kind in np.unique(numbers % len(SHAPES))
    }
    remark = f"{options.curves} curves, with {options.samples_per_curve} samples each."
    report.table("Error over the best of the first six", table_rows(lines, ratios), remark)


if __name__ == "__main__":
    parts = {"named": named, "random": random}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--samples", type=int, default=30, help="of each named curve")
    parser.add_argument("--curves", type=int, default=48, help="random ones")
    parser.add_argument("--samples-per-curve", type=int, default=3, help="of each random curve")
    parser.add_argument("--first", type=int, default=1000, help="Auto was tuned on those below")
    parser.add_argument("--processes", type=int, default=2, help="fits at a time")
    run_parts("curves", parts, parser.parse_args())
