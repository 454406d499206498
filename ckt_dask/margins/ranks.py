"""Conditional ranks: where each row lies in its variable's distribution given the covariates.

They are the probability-scale residuals, with midranks for tied values.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import count_below
from ckt_dask.margins.learning.location import latent_cuts
from ckt_dask.rows.tables import Rows

# Ranks are told apart to one part in so many, which moves rho by about its inverse square.
_MOST_CLASSES = 1000
# So that two untied rows' ranks differ by 1 in the mean square, as their signs do.
RANK_SCALE = 6**0.5


@dataclass(frozen=True)
class Ranks:
    """One variable's classes end at its `edges`. An untied score has one rank in each class.

    A tied variable's classes end at `cuts` in its location plus standard normal noise.
    """

    edges: Array
    middles: Array
    cuts: Array | None

    @classmethod
    def of(cls, y: Array, weight: Array, location: Array | None) -> "Ranks":
        edges = np.unique(y)[:-1]
        if len(edges) >= _MOST_CLASSES:
            at = np.sort(y)[np.arange(1, _MOST_CLASSES) * len(y) // _MOST_CLASSES]
            # With the value below each, so that a common one is a class of its own.
            below = edges[np.maximum(np.searchsorted(edges, at[1:][at[1:] == at[:-1]]) - 1, 0)]
            edges = np.union1d(at[at < y.max()], below)
        label = np.searchsorted(edges, y)
        shares = np.bincount(label, weight) / weight.sum()
        middles = np.cumsum(shares) - shares / 2
        if location is None:
            return cls(edges, middles, None)
        return cls(edges, middles, np.r_[-np.inf, latent_cuts(label, location, weight), np.inf])

    def __call__(self, y: Array, location: Array | None) -> Array:
        label = count_below(np.ascontiguousarray(y), self.edges)
        if self.cuts is None:
            return self.middles[label]
        low, high = (special.ndtr(self.cuts[end] - location) for end in (label, label + 1))
        return (low + high) / 2


@dataclass(frozen=True)
class Ranking:
    """Turns the variables, as their margins leave them, into conditional ranks. Gaps stay."""

    ranks: tuple[Ranks | None, ...]

    @classmethod
    def of(cls, rows: Rows, y: Array, locations: Array, tied: Array) -> "Ranking":
        # Within a label only differences count, and a location without its effect would bend them.
        by_location = tied & (rows.match is None)
        ranks = []
        for values, location, located in zip(y.T, locations.T, by_location, strict=True):
            known = ~np.isnan(values)
            at = location[known] if located else None
            ranks.append(Ranks.of(values[known], rows.weights[known], at) if known.any() else None)
        return cls(tuple(ranks))

    def __call__(self, rows: Rows, y: Array, locations: Array | None) -> tuple[Array, None]:
        ranked = np.full(y.shape, np.nan)
        for j, own in enumerate(self.ranks):
            if own is not None:
                ranked[:, j] = own(y[:, j], None if locations is None else locations[:, j])
        ranked[np.isnan(y)] = np.nan
        return RANK_SCALE * ranked, None
