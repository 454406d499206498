"""The families, with their parameter set by tau. Most of those of two are pyvinecopulib's."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.copulas import archimedean, elliptical
from ckt_dask.copulas.names import ELLIPTICAL, SKEWED
from ckt_dask.copulas.skewed import SkewedLaw, skewed_law
from ckt_dask.extras import COPULA
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import list_couples

# pyvinecopulib's distribution function for Student's copula is exact for whole degrees of freedom.
_FREEDOMS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30)
_SKEWED_FREEDOMS, _SKEWS = (
    (4, 6, 8, 12, 20),
    (-1.0, -0.6, -0.35, -0.2, -0.1, 0.1, 0.2, 0.35, 0.6, 1.0),
)
# Student's quantiles are slow, so many rows take them from a table at these normal scores.
_NORMAL = np.linspace(-6.2, 6.2, 1241)
# The parameters at independence, and the largest that pyvinecopulib takes. Stronger dependence
# has our own formulas.
_RANGES = {"clayton": (1e-6, 28), "gumbel": (1, 50), "frank": (1e-4, 35), "joe": (1 + 1e-6, 30)}
_MOST_CORRELATION = 0.9999
# Every family's tau is above 0.9999 here.
_MOST_THETA = 1e5


def library() -> Any:
    return COPULA.load()


@dataclass(frozen=True)
class Family:
    """`shape` is Student's degrees of freedom, or the rotation where tau is negative, or 0.

    One that is `turned` is rotated by 180 degrees where tau is positive.
    """

    name: str
    shape: int = 0
    turned: bool = False
    skew: float = 0.0

    @classmethod
    def variants(cls, name: str) -> list["Family"]:
        if name == SKEWED:
            return [cls(name, df, skew=skew) for df in _SKEWED_FREEDOMS for skew in _SKEWS]
        if shapes := {"gaussian": (0,), "frank": (0,), "student": _FREEDOMS}.get(name):
            return [cls(name, shape) for shape in shapes]
        return [cls(name, shape, turned) for turned in (False, True) for shape in (90, 270)]

    @property
    def for_many(self) -> bool:
        """Whether it is a normal mixture, whose parameter is a correlation matrix."""
        return self.name in (*ELLIPTICAL, SKEWED)

    @property
    def flipped(self) -> "Family":
        """The copula of the same two variables in the other order."""
        return self if self.for_many or not self.shape else replace(self, shape=360 - self.shape)

    @property
    def freedom(self) -> float:
        return float(self.shape) if self.name in ("student", SKEWED) else np.inf

    def parameter(self, tau: Array) -> Array:
        """The correlation, or the family's theta."""
        if self.for_many:
            rho = self._law.correlation(tau) if self.skew else np.sin(np.pi / 2 * tau)
            return np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
        size = np.interp(np.abs(tau), *_tau_table(self.name))
        return np.where(tau < 0, -size, size) if self.name == "frank" else size

    def correlations(self, tau: Array) -> Array:
        """A stack of positive definite matrices, from one of taus."""
        plain = np.array([elliptical.correlation_of(own) for own in tau]).reshape(tau.shape)
        if not self.skew:
            return plain
        # The skew takes its own part out of each correlation, which must not leave them singular.
        own = elliptical.normalised(self.parameter(2 / np.pi * np.arcsin(plain)))
        return elliptical.floored(own, np.linalg.eigvalsh(plain)[:, 0] / 2)

    def rotation(self, tau: Array) -> Array:
        return np.where(tau < 0, self.shape * (not self.for_many), 180 * self.turned)

    def scores(self, u: Array) -> Array:
        """The quantiles of a normal mixture's margin; for another family, normal ones."""
        return self._law.scores(u) if self.skew else elliptical.to_scores(u, self.freedom)

    def shares(self, x: Array) -> Array:
        """The inverse of `scores`."""
        if self.skew:
            return self._law.shares(x)
        return special.ndtr(x) if np.isinf(self.freedom) else special.stdtr(self.freedom, x)

    def log_density(
        self, distance: Array, crossed: Array, ones: Array | float, width: Array | int
    ) -> Array:
        """Of a normal mixture's scores, as in `SkewedLaw.log_density`."""
        if self.skew:
            return self._law.log_density(distance, crossed, ones, width)
        return elliptical.log_density(distance, width, self.freedom)

    def pair_log_densities(self, u: Array, tau: Array) -> Array:
        """By (row, couple), as `tau` is."""
        if not self.for_many:
            return np.log(np.maximum(self.apply("pdf", u, tau[:, 0]), 1e-300))[:, None]
        scores = np.sinh(np.interp(special.ndtri(u), _NORMAL, _score_table(self)))
        margins, rho = self.log_density(scores**2, scores, 1.0, 1), self.parameter(tau)
        first, second = list_couples(u.shape[1]).T
        x, y, left = scores[:, first], scores[:, second], 1 - rho * rho
        forms = (x * x - 2 * rho * x * y + y * y) / left, (x + y) / (1 + rho), 2 / (1 + rho)
        both = self.log_density(*forms, 2) - np.log(left) / 2
        return both - margins[:, first] - margins[:, second]

    @property
    def _law(self) -> SkewedLaw:
        return skewed_law(self.freedom, self.skew)

    def apply(self, method: str, u: Array, tau: Array) -> Array:
        """The "pdf", "cdf" or "hinv1" at each row of `u`, with that row's tau."""
        if self.for_many:
            return self.by_library(method, u, tau)
        theta = np.abs(self.parameter(tau))
        strong = theta > _RANGES[self.name][1]
        if not strong.any():
            return self.by_library(method, u, tau)
        out = np.empty(len(u))
        out[~strong] = self.by_library(method, u[~strong], tau[~strong])
        # Frank's copula with a negative parameter is the same as a rotated one.
        rotation = np.where(tau < 0, 90, 0) if self.name == "frank" else self.rotation(tau)
        out[strong] = archimedean.apply(
            self.name, method, u[strong], theta[strong], rotation[strong]
        )
        return out

    def by_library(self, method: str, u: Array, tau: Array) -> Array:
        """As `apply`, for any method of pyvinecopulib's `Bicop`, and taus that it can reach."""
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
        own = self._law.cdf(u, self.parameter(tau)) if self.skew else self.apply("cdf", u, tau)
        return np.minimum(np.maximum(own, least), u.min(axis=1))

    def corners(self, q: float, tau: Array) -> Array:
        """By (corner, tau), the chance of the outer share q: low, high, low-high and high-low."""
        ends = (q, q), (1 - q, 1 - q), (q, 1 - q), (1 - q, q)
        low, high, one, other = (self.cdf(np.tile(u, (len(tau), 1)), tau) for u in ends)
        return np.maximum([low, 2 * q - 1 + high, q - one, q - other], 0)


@cache
def _score_table(family: Family) -> Array:
    return np.arcsinh(family.scores(special.ndtr(_NORMAL)))


def _bicop(name: str, rotation: int = 0) -> Any:
    vines = library()
    return vines.Bicop(getattr(vines.BicopFamily, name), rotation)


@cache
def _tau_table(name: str) -> tuple[Array, Array]:
    """Taus and their parameters. pyvinecopulib inverts only one tau at a time."""
    (low, high), copula = _RANGES[name], _bicop(name)
    parameters = np.minimum(low + np.expm1(np.linspace(0, np.log1p(high - low), 1500)), high)
    taus = [copula.parameters_to_tau(np.array([[value]])) for value in parameters[1:]]
    strong = np.geomspace(high, _MOST_THETA, 1500)[1:]
    strong_taus = archimedean.FAMILIES[name].tau(strong)
    return np.concatenate([[0.0], taus, strong_taus]), np.append(parameters, strong)
