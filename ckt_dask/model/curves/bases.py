"""The paper's six bases, for one covariate scaled to [0, 1]. The constant is always left out."""

import numpy as np
from numpy.typing import NDArray

# The degree of each basis's polynomial, and the order of its Fourier series.
BASES = {
    "psi1": (1, 0),
    "psi2": (4, 0),
    "psi3": (10, 0),
    "psi4": (0, 2),
    "psi5": (0, 5),
    "psi6": (4, 2),
}


def expand(basis: str, u: NDArray[np.float64], cyclic: bool = False) -> list[NDArray[np.float64]]:
    """The basis's columns, in the order of `column_names`."""
    degree, order = _sizes(basis, cyclic)
    powers = [u] if degree == 1 else [((u - 0.5) / 2) ** i for i in range(1, degree + 1)]
    waves = [wave(2 * np.pi * i * u) for i in range(1, order + 1) for wave in (np.cos, np.sin)]
    return powers + waves


def column_names(basis: str, name: str, cyclic: bool = False) -> list[str]:
    degree, order = _sizes(basis, cyclic)
    powers = [name if i == 1 else f"{name}^{i}" for i in range(1, degree + 1)]
    waves = [f"{wave}({2 * i} pi {name})" for i in range(1, order + 1) for wave in ("cos", "sin")]
    return powers + waves


def _sizes(basis: str, cyclic: bool) -> tuple[int, int]:
    degree, order = BASES[basis]
    # A polynomial would break at the seam of a circle, so waves take its place.
    return (0, order + (degree + 1) // 2) if cyclic else (degree, order)
