"""The copulas of two variables, on pyvinecopulib, with their parameter set by tau."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ckt_dask.copulas.names import ELLIPTICAL
from ckt_dask.loops.compiled import Array

# pyvinecopulib's distribution function for Student's copula is exact for whole degrees of freedom.
_FREEDOMS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30)
# The parameters at independence, and the largest that pyvinecopulib takes.
_RANGES = {"clayton": (1e-6, 28), "gumbel": (1, 50), "frank": (1e-4, 35), "joe": (1 + 1e-6, 30)}
_MOST_CORRELATION = 0.9999


def library() -> Any:
    try:
        import pyvinecopulib
    except ImportError as error:
        raise ImportError(
            "Copulas need the package pyvinecopulib, which is an extra. Install it with "
            "pip install 'ckt-dask[copula]'. Matrices of tau work without it."
        ) from error
    return pyvinecopulib


@dataclass(frozen=True)
class Family:
    """`shape` is Student's degrees of freedom, or the rotation where tau is negative, or 0."""

    name: str
    shape: int = 0

    @classmethod
    def variants(cls, name: str) -> list["Family"]:
        shapes = {"gaussian": (0,), "frank": (0,), "student": _FREEDOMS}.get(name, (90, 270))
        return [cls(name, shape) for shape in shapes]

    @property
    def freedom(self) -> float:
        return float(self.shape) if self.name == "student" else np.inf

    @property
    def most_tau(self) -> float:
        return 1.0 if self.name in ELLIPTICAL else float(_tau_table(self.name)[0][-1])

    def parameter(self, tau: Array) -> Array:
        """The correlation, or the family's theta."""
        if self.name in ELLIPTICAL:
            return np.clip(np.sin(np.pi / 2 * tau), -_MOST_CORRELATION, _MOST_CORRELATION)
        size = np.interp(np.abs(tau), *_tau_table(self.name))
        return np.where(tau < 0, -size, size) if self.name == "frank" else size

    def rotation(self, tau: Array) -> Array:
        return np.where(tau < 0, self.shape * (self.name != "student"), 0)

    def apply(self, method: str, u: Array, tau: Array) -> Array:
        """pyvinecopulib's "pdf", "cdf" or "hinv1" at each row of `u`, with that row's tau."""
        parameters, rotations = self.parameter(tau)[:, None], self.rotation(tau)
        if self.name == "student":
            parameters = np.column_stack([parameters, np.full(len(tau), self.freedom)])
        out = np.empty(len(u))
        for rotation in np.unique(rotations).tolist():
            own, call = rotations == rotation, getattr(_bicop(self.name, rotation), method)
            out[own] = call(
                np.asfortranarray(u[own]), parameters=np.asfortranarray(parameters[own])
            )
        return out

    def cdf(self, u: Array, tau: Array) -> Array:
        """Within the bounds that hold for any copula, which makes it exact at the edges."""
        least = np.maximum(u.sum(axis=1) - 1, 0)
        return np.minimum(np.maximum(self.apply("cdf", u, tau), least), u.min(axis=1))

    def corners(self, q: float, tau: Array) -> Array:
        """By (corner, tau), the chance of the outer share q: low, high, low-high and high-low."""
        ends = (q, q), (1 - q, 1 - q), (q, 1 - q), (1 - q, q)
        low, high, one, other = (self.cdf(np.tile(u, (len(tau), 1)), tau) for u in ends)
        return np.maximum([low, 2 * q - 1 + high, q - one, q - other], 0)


def _bicop(name: str, rotation: int = 0) -> Any:
    vines = library()
    return vines.Bicop(getattr(vines.BicopFamily, name), rotation)


@cache
def _tau_table(name: str) -> tuple[Array, Array]:
    """Taus and their parameters. pyvinecopulib inverts only one tau at a time."""
    (low, high), copula = _RANGES[name], _bicop(name)
    parameters = np.minimum(low + np.expm1(np.linspace(0, np.log1p(high - low), 1500)), high)
    taus = [copula.parameters_to_tau(np.array([[value]])) for value in parameters[1:]]
    return np.array([0.0, *taus]), parameters
