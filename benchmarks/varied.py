"""Tables to be timed. A fit's time depends on its margins and on how its covariates lie."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ckt_dask import datasets
from ckt_dask.datasets.copulas import DRAWS, gaussian, gumbel
from ckt_dask.loops.compiled import Array

Shape = tuple[int, int]


def _correlated(rng: np.random.Generator, shape: Shape) -> Array:
    return rng.normal(size=shape) + rng.normal(size=(shape[0], 1))


def _clustered(rng: np.random.Generator, shape: Shape) -> Array:
    centres = 3 * rng.normal(size=(4, shape[1]))
    return rng.normal(size=shape) + centres[rng.integers(len(centres), size=shape[0])]


# Each gives the covariates, by (row, covariate).
LAWS: dict[str, Callable[[np.random.Generator, Shape], Array]] = {
    "uniform": lambda rng, shape: rng.random(shape),
    "correlated": _correlated,
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "clustered": _clustered,
    "rounded": lambda rng, shape: rng.gamma(4, 10, shape).round(),
}


def _index(scores: Array) -> Array:
    """A direction that takes in every covariate."""
    return scores.sum(axis=1) / np.sqrt(scores.shape[1])


def _curved(noise: Array, scores: Array) -> Array:
    return np.cos(2 * scores[:, 0]) + np.tanh(2 * scores[:, -1]) + noise


def _interacting(noise: Array, scores: Array) -> Array:
    return np.sin(1.5 * _index(scores)) + scores[:, 0] * np.tanh(scores[:, -1]) + noise


def _spreading(noise: Array, scores: Array) -> Array:
    return scores[:, 0] + noise * np.exp(np.tanh(_index(scores)))


def _skewed(noise: Array, scores: Array) -> Array:
    return scores[:, 0] + np.sinh(np.arcsinh(noise) + np.tanh(scores[:, -1]))


def _wild(noise: Array, scores: Array) -> Array:
    """The noise has Cauchy's law."""
    return _index(scores) + np.tan(np.pi * (special.ndtr(noise) - 0.5))


# Each gives a variable from its normal noise, in which it rises, and the covariates' normal scores.
MARGINS: dict[str, Callable[[Array, Array], Array]] = {
    "still": lambda noise, scores: noise,
    "linear": lambda noise, scores: _index(scores) + noise,
    "curved": _curved,
    "interacting": _interacting,
    "spreading": _spreading,
    "skewed": _skewed,
    "wild": _wild,
}


def varied_table(
    margin: str, law: str, shape: Shape, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Tau follows the first two covariates. The second variable takes them in reverse."""
    Z = LAWS[law](rng, shape)
    scores = np.column_stack([_normal_scores(column) for column in Z.T])
    tau = 0.4 + 0.25 * np.tanh(scores[:, :2]).mean(axis=1)
    first, second = gumbel(tau, rng.random((DRAWS, len(Z))))
    variable = MARGINS[margin]
    return Z, np.column_stack([variable(first, scores), variable(second, scores[:, ::-1])])


def _normal_scores(column: Array) -> Array:
    _, same, counts = np.unique(column, return_inverse=True, return_counts=True)
    midranks = np.cumsum(counts) - counts / 2
    return special.ndtri(midranks / len(column))[same]


def crowded(n_rows: int) -> tuple[Array, Array]:
    """The reference setting's tau, with 90% of z at its lowest value."""
    uniform, *noise = np.random.default_rng(0).random((3, n_rows))
    z = np.maximum(10 * (uniform - 0.9), 0)
    scores = gaussian(datasets.true_tau("reference", z), np.array(noise))
    return z, np.column_stack(scores) + z[:, None]
