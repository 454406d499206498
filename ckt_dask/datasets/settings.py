"""The settings of section 4 of Derumigny and Fermanian (2019), by name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.datasets import copulas
from ckt_dask.datasets.copulas import FloatArray, Scores
from ckt_dask.errors import InputError

Copula = Callable[[FloatArray, FloatArray, FloatArray], Scores]


@dataclass(frozen=True)
class Setting:
    """A law of (Z, X1, X2). The defaults are the paper's reference setting.

    Here Z has one row per covariate, and ``z`` is its first row.
    """

    covariates: Callable[[FloatArray], FloatArray] = lambda uniforms: uniforms
    tau: Callable[..., FloatArray] = lambda z: 3 * z * (1 - z)
    copula: Copula = lambda z, tau, uniforms: copulas.gaussian(tau, uniforms)
    margins: Callable[[FloatArray, FloatArray, FloatArray], Scores] = lambda z, a, b: (z + a, z + b)
    n_covariates: int = 1
    n_rows: int = 3000


def _same_for_all_z(sampler: Callable[[FloatArray, FloatArray], Scores]) -> Copula:
    return lambda z, tau, uniforms: sampler(tau, uniforms)


def _student_varying(z: FloatArray, tau: FloatArray, uniforms: FloatArray) -> Scores:
    return copulas.student(tau, uniforms, degrees=2 + 1 / z)


def _oscillating_mean(z: FloatArray, first: FloatArray, second: FloatArray) -> Scores:
    return np.cos(10 * np.pi * z) + first, z + second


def _moving_support(z: FloatArray, first: FloatArray, second: FloatArray) -> Scores:
    return -special.log_ndtr(-first) / z, z + special.ndtr(second)


def _moving_variance(z: FloatArray, first: FloatArray, second: FloatArray) -> Scores:
    return z * first, z * special.ndtr(second)


def _dependent_normal_and_uniform(uniforms: FloatArray) -> FloatArray:
    first, second = copulas.gaussian(0.5, uniforms)
    return np.stack([first, 2 * special.ndtr(second) - 1])


def _exponential_and_normal(uniforms: FloatArray) -> FloatArray:
    return np.stack([-np.log(uniforms[0]), special.ndtri(uniforms[1])])


_SETTINGS = {
    "reference": Setting(),
    "gaussian": Setting(),
    "student4": Setting(copula=_same_for_all_z(copulas.student)),
    "student-varying": Setting(copula=_student_varying),
    "clayton": Setting(copula=_same_for_all_z(copulas.clayton)),
    "gumbel": Setting(copula=_same_for_all_z(copulas.gumbel)),
    "frank": Setting(copula=_same_for_all_z(copulas.frank)),
    "margins1": Setting(),
    "margins2": Setting(margins=_oscillating_mean),
    "margins3": Setting(margins=_moving_support),
    "margins4": Setting(margins=_moving_variance),
    "f1": Setting(tau=lambda z: np.where(z < 0.5, 0.9, 0.1)),
    "f2": Setting(),
    "f3": Setting(tau=lambda z: 0.5 + 0.4 * np.sin(4 * np.pi * z)),
    "f4": Setting(tau=lambda z: 0.1 + 1.6 * np.where(z < 0.5, z, z - 0.5)),
    "2d-1": Setting(
        _dependent_normal_and_uniform, tau=lambda z1, z2: z2 * np.tanh(z1), n_covariates=2
    ),
    "2d-2": Setting(
        _dependent_normal_and_uniform, tau=lambda z1, z2: np.tanh((z1 + z2) / 2), n_covariates=2
    ),
    "2d-3": Setting(
        _exponential_and_normal, tau=lambda z1, z2: np.exp(-z1 * np.abs(z2)), n_covariates=2
    ),
    "n1000": Setting(n_rows=1000),
    "n2000": Setting(n_rows=2000),
    "n5000": Setting(n_rows=5000),
    "n8000": Setting(n_rows=8000),
    # As many consecutive pairs as 3000 rows have pairs in all.
    "consecutive-9M": Setting(n_rows=3000 * 2999),
}

SETTINGS = tuple(_SETTINGS)


def find_setting(name: str) -> Setting:
    """Return the setting of that name."""
    if name not in SETTINGS:
        raise InputError(f"Unknown setting {name!r}. Choose one of: {', '.join(SETTINGS)}.")
    return _SETTINGS[name]
