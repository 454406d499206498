"""A mixture of families whose weights follow the covariates: tails that change at the same tau."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ckt_dask.copulas.families import Family
from ckt_dask.copulas.law import Decline, draw_places
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis

# No weight's logit lies further out, so that the rows can still move it.
MOST_LOGIT = 6.0


@dataclass(frozen=True)
class Blend:
    """Each of the `families` after the first takes a share of the weight from all those before it.

    That share's logit is the `basis` of the covariates times a column of `coef`. `roots` has the
    root of each column's covariance. On held-out rows, the blend's score is higher than that of the
    best single family by `gain`, with this standard `error`.
    """

    families: tuple[Family, ...]
    basis: MarginBasis
    coef: Array
    roots: Array
    gain: float
    error: float

    def __post_init__(self) -> None:
        # These may come from a file.
        size, count = self.basis.roughness().shape[1], len(self.families) - 1
        if (self.coef.shape, self.roots.shape) != ((size, count), (count, size, size)):
            raise ValueError("the weights do not fit the families")

    def weights(self, x: Array, errors: Array | float = 0.0) -> Array:
        """By (row, family). Each logit may be moved by so many of its standard `errors`."""
        columns = self.basis.columns(x)
        moves = np.linalg.norm(columns @ self.roots, axis=2).T * errors
        logits = (columns @ self.coef).clip(-MOST_LOGIT, MOST_LOGIT) + moves
        weights = np.ones((len(x), 1))
        for share in special.expit(logits).T[:, :, None]:
            weights = np.hstack([weights * (1 - share), share])
        return weights


@dataclass(frozen=True)
class BlendLaw:
    """A `Law`, at places with the covariates `x`. `errors` is as in `Blend.weights`."""

    blend: Blend
    x: Array
    tau: Array
    share: Array
    decline: Decline
    errors: Array | float = 0.0

    @cached_property
    def weights(self) -> Array:
        return self.blend.weights(self.x, self.errors)

    @cached_property
    def parts(self) -> list[Mixture]:
        """Each family alone, at the places where it applies."""
        shares = self.share * self.weights.T
        each = zip(self.blend.families, shares, strict=True)
        return [Mixture(family, self.tau, own / own.sum(), self.decline) for family, own in each]

    def cdf(self, u: Array) -> Array:
        return self.share @ self.weights @ np.array([part.cdf(u) for part in self._lenient])

    def joint_tail(self, q: float, upper: bool, least: int) -> float:
        each = [part.joint_tail(q, upper, least) for part in self._lenient]
        return float(self.share @ self.weights @ each)

    def log_densities(self, spans: Array) -> Array:
        each = np.column_stack([part.log_densities(spans) for part in self.parts])
        return special.logsumexp(each, axis=1, b=self.weights)

    def draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return draw_places(self, n, generator)

    def weigh(self, place: Array, u: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        return u, special.logsumexp(self._log_weights(place, u, generator), axis=1)

    def complete(self, place: Array, u: Array, generator: np.random.Generator) -> Array:
        # The largest of the log weights plus Gumbel's noise is a draw from the weights.
        log_weights = self._log_weights(place, u, generator)
        chosen = np.argmax(log_weights + generator.gumbel(size=log_weights.shape), axis=1)
        out = np.empty(u.shape)
        for number, part in enumerate(self.parts):
            own = chosen == number
            out[own] = part.complete(place[own], u[own], generator)
        return out

    def _log_weights(self, place: Array, u: Array, generator: np.random.Generator) -> Array:
        """By (row, family), given the ranks that are known."""
        densities = np.column_stack([part.weigh(place, u, generator)[1] for part in self.parts])
        return np.log(self.weights[place]) + densities

    @property
    def _lenient(self) -> list[Mixture]:
        """A family with little weight, or in which the event is the rarer, need not be precise."""
        leading = (self.share @ self.weights).argmax()
        each = enumerate(self.parts)
        return [own if i == leading else replace(own, decline=lambda _: None) for i, own in each]
