"""The copula on one edge of a vine: a constant one, or a family whose tau varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.copulas.families import Family, library
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis

INDEPENDENCE = "indep"
# No rank is nearer to 0 or 1, as in pyvinecopulib.
LEAST_RANK = 1e-10
# Frank's family reaches no further in pyvinecopulib, and the elliptical ones go on to the last.
_MOST_TAU, _MOST_ELLIPTICAL_TAU = 0.88, 0.98
# pyvinecopulib inverts these by bisection, which takes five times as long as Newton's steps. So
# many of those are taken, until the chance's normal score is this near.
_SLOW_TO_INVERT, _MOST_STEPS, _NEAR = ("frank", "bb1", "bb7", "bb8", "tawn"), 6, 1e-4


@dataclass(frozen=True)
class ConstantPair:
    """Any of pyvinecopulib's copulas. The `parameters` of "tll" are a grid of its density."""

    name: str
    rotation: int
    parameters: Array

    @classmethod
    def of(cls, bicop: Any) -> "ConstantPair":
        return cls(bicop.family.name, int(bicop.rotation), np.array(bicop.parameters))

    @property
    def inputs(self) -> tuple[int, ...]:
        return ()

    def apply(self, method: str, u: Array, x: Array) -> Array:
        """The method of that name of pyvinecopulib's `Bicop`."""
        if method.startswith("hinv") and self.name in _SLOW_TO_INVERT:
            return _inverse(self._bicop, method, u)
        return getattr(self._bicop, method)(np.asfortranarray(u))

    def tau(self, x: Array) -> Array:
        return np.full(len(x), self._bicop.tau)

    @property
    def _bicop(self) -> Any:
        vines = library()
        family = vines.BicopFamily[self.name]
        if self.name == INDEPENDENCE:
            return vines.Bicop(family)
        return vines.Bicop(family, self.rotation, np.asfortranarray(self.parameters))


@dataclass(frozen=True)
class VaryingPair:
    """On Fisher's scale, tau is the `basis` of some `inputs` times `coef`.

    An input's number is that of a conditioning variable or, after all the variables, a covariate's.
    The methods' `x` has just the inputs' columns.
    """

    family: Family
    inputs: tuple[int, ...]
    basis: MarginBasis
    coef: Array

    @property
    def name(self) -> str:
        return self.family.name

    def apply(self, method: str, u: Array, x: Array) -> Array:
        return self.family.by_library(method, u, self.tau(x))

    def tau(self, x: Array) -> Array:
        return bounded_tau(self.family, self.basis.columns(x) @ self.coef)


Pair = ConstantPair | VaryingPair


def _inverse(bicop: Any, method: str, u: Array) -> Array:
    """As the `method`, "hinv1" or "hinv2", by Newton's steps between normal scores.

    There it is nearly straight. A row that does not settle is left to the library.
    """
    sought = 2 - int(method[-1])
    forward, rho = getattr(bicop, method.replace("inv", "func")), np.sin(np.pi / 2 * bicop.tau)
    target, given = special.ndtri(u[:, [sought, 1 - sought]]).T
    score, left = rho * given + np.sqrt(1 - rho**2) * target, np.arange(len(u))
    for _ in range(_MOST_STEPS):
        trial = np.asfortranarray(u[left])
        trial[:, sought] = special.ndtr(score[left])
        reached = special.ndtri(forward(trial).clip(LEAST_RANK, 1 - LEAST_RANK))
        slope = bicop.pdf(trial) * np.exp((reached**2 - score[left] ** 2) / 2)
        miss = target[left] - reached
        score[left] += np.clip(miss / (slope + 1e-300), -1, 1)
        if not len(left := left[np.abs(miss) > _NEAR]):
            return special.ndtr(score)
    out = special.ndtr(score)
    out[left] = getattr(bicop, method)(np.asfortranarray(u[left]))
    return out


def bounded_tau(family: Family, fisher: Array) -> Array:
    most = _MOST_ELLIPTICAL_TAU if family.for_many else _MOST_TAU
    return np.tanh(fisher).clip(-most, most)
