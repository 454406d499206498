"""The copula on one edge of a vine: a constant one, or a family whose tau varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.copulas.families import Family, library
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis

INDEPENDENCE = "indep"
# No rank is nearer to 0 or 1, as in pyvinecopulib.
LEAST_RANK = 1e-10
# Frank's family reaches no further in pyvinecopulib, and the elliptical ones go on to the last.
_MOST_TAU, _MOST_ELLIPTICAL_TAU = 0.88, 0.98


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


def bounded_tau(family: Family, fisher: Array) -> Array:
    most = _MOST_ELLIPTICAL_TAU if family.for_many else _MOST_TAU
    return np.tanh(fisher).clip(-most, most)
