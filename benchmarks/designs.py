"""Simulated data beyond the paper's settings, each with its true curve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from common import error_grid
from scipy import signal, stats

from ckt_dask import datasets
from ckt_dask.loops.compiled import Array

Curve = Callable[..., Array]
N_ROWS = 3000

CURVES: dict[str, Curve] = {
    "flat": lambda z: 0.4 + 0 * z,
    "line": lambda z: 0.3 + 0.2 * z,
    "square root": lambda z: 0.8 * np.sqrt(z) - 0.2,
    "decay": lambda z: -0.85 * np.exp(-4 * z),
    "kink": lambda z: 0.7 - 1.2 * np.abs(z - 0.37),
    "sigmoid": lambda z: 0.5 * np.tanh(15 * (z - 0.3)),
    "bump": lambda z: 0.1 + 0.6 * np.exp(-(((z - 0.7) / 0.06) ** 2)),
    "chirp": lambda z: 0.5 * np.sin(14 * z**2),
    "stairs": lambda z: -0.3 + 0.3 * np.floor(3.7 * z),
    "wave with a jump": lambda z: 0.25 * np.cos(5 * z) + 0.45 * (z > 0.81),
    "pulse": lambda z: -0.2 + 0.7 * ((z > 0.23) & (z < 0.41)),
    "saddle": lambda a, b: 2.4 * (a - 0.5) * (b - 0.5),
    "hill": lambda a, b: 0.7 * np.exp(-8 * ((a - 0.5) ** 2 + (b - 0.5) ** 2)) - 0.1,
    "corner": lambda a, b: 0.6 * ((a > 0.4) & (b > 0.55)),
}


@dataclass(frozen=True)
class Sample:
    """Data, the true tau on a grid, and what else the fit and the estimator are to be given."""

    Z: Array
    y: Array
    grid: Array
    truth: Array
    groups: Array | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    def fit(self, model: Any) -> Any:
        return model.set_params(**self.parameters).fit(self.Z, self.y, groups=self.groups)


def arch(u: Array) -> Array:
    return 3 * u * (1 - u)


def couple(tau: Array, noise: Array) -> Array:
    """Two standard normal columns with this tau, from two independent rows of noise."""
    rho = np.sin(np.pi / 2 * tau)
    return np.column_stack([noise[0], rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]])


def from_paper(setting: str, seed: int, n: int | None = None) -> Sample:
    Z, y = datasets.simulate(setting, n, random_state=seed)
    grid = error_grid(Z.ndim)
    return Sample(Z, y, grid, datasets.true_tau(setting, grid))


def from_curve(name: str, seed: int) -> Sample:
    """A Gaussian copula on uniform covariates. Both margins trend with the first."""
    rng, curve = np.random.default_rng(seed), CURVES[name]
    Z = rng.random((N_ROWS, curve.__code__.co_argcount))
    grid = error_grid(Z.shape[1]).reshape(-1, Z.shape[1])
    return Sample(
        Z, couple(curve(*Z.T), rng.normal(size=(2, N_ROWS))) + Z[:, :1], grid, curve(*grid.T)
    )


def trending(law: Any, curve: Curve, seed: int) -> Sample:
    """Each variable is Z plus noise, and tau is a curve of Z's rank."""
    rng = np.random.default_rng(seed)
    Z, grid = law.rvs(N_ROWS, random_state=rng).astype(float), law.ppf(error_grid())
    y = couple(curve(law.cdf(Z)), rng.normal(size=(2, N_ROWS))) + Z[:, None]
    return Sample(Z, y, grid, curve(law.cdf(grid)))


def rounded(rule: str, seed: int) -> Sample:
    """The reference curve, with standard normal variables rounded to whole numbers."""
    rng = np.random.default_rng(seed)
    Z = rng.random(N_ROWS)
    y = np.round(couple(arch(Z), rng.normal(size=(2, N_ROWS))))
    truth = np.array([_rounded_tau(float(tau), rule) for tau in arch(error_grid())])
    return Sample(Z, y, error_grid(), truth, parameters={"ties": rule})


def _rounded_tau(tau: float, rule: str) -> float:
    """From the table of the two rounded variables' joint probabilities."""
    rho, fine = np.sin(np.pi / 2 * tau), np.arange(-550, 550) / 100 + 0.005
    below = stats.norm.cdf((np.arange(-5.5, 6) - rho * fine[:, None]) / np.sqrt(1 - rho**2))
    table = (stats.norm.pdf(fine)[:, None] * np.diff(below) / 100).reshape(11, 100, 11).sum(axis=1)
    sign = np.sign(np.subtract.outer(np.arange(11), np.arange(11)))
    signed, untied = (np.sum(table * (s @ table @ s.T)) for s in (sign, np.abs(sign)))
    return float(signed / {"a": 1, "b": 1 - np.sum(table.sum(axis=1) ** 2), "drop": untied}[rule])


def repeated(seed: int) -> Sample:
    """Every row of the reference setting five times, slightly jittered, as one group."""
    rng, base = np.random.default_rng(seed), from_paper("reference", seed)
    rows = np.repeat(np.arange(N_ROWS), 5)
    Z, y = base.Z[rows] + rng.normal(0, 1e-3, len(rows)), base.y[rows]
    return Sample(Z, y + rng.normal(0, 0.02, y.shape), base.grid, base.truth, rows)


def autoregressive(seed: int) -> Sample:
    """The covariate and both noises are AR(1) with coefficient 0.7. Groups are 50 rows long."""
    series = _ar1(seed, 3, N_ROWS)
    Z = stats.norm.cdf(series[0])
    y = couple(arch(Z), series[1:]) + Z[:, None]
    return Sample(Z, y, error_grid(), arch(error_grid()), np.arange(N_ROWS) // 50)


def seasonal(seed: int) -> Sample:
    """Four years of AR(1) days, by the time of year. So few fortnights inform each point."""

    def curve(turn: Array) -> Array:
        return 0.35 * np.cos(2 * np.pi * turn) - 0.1

    day = np.arange(1461)
    Z = day / 365.25 % 1
    y = couple(curve(Z), _ar1(seed, 2, len(day))) + np.sin(2 * np.pi * Z)[:, None]
    return Sample(Z, y, error_grid(), curve(error_grid()), day // 14, {"cyclic": {0: 1.0}})


def _ar1(seed: int, n_series: int, length: int) -> Array:
    shocks = np.random.default_rng(seed).normal(size=(n_series, length + 100))
    return signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], shocks)[:, 100:]


def with_pairs(pairs: str, design: Callable[[int], Sample], seed: int) -> Sample:
    sample = design(seed)
    sample.parameters["pairs"] = pairs
    return sample


def paper(setting: str, n: int | None = None) -> Callable[[int], Sample]:
    return partial(from_paper, setting, n=n)
