"""Choose a vine's trees with pyvinecopulib, by Dissmann's method, and with our fit on each edge.

This module imports pyvinecopulib, which is an extra.
"""

import hashlib
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from pyvinecopulib import DVineStructure, FitControlsVinecop
from pyvinecopulib.core import BicopBase, NonSimplifiedContext, VinecopBase
from pyvinecopulib.utils import wdm
from scipy import special

from ckt_dask.copulas.elliptical import normalised
from ckt_dask.copulas.vines.edge_fit import EdgeFit, EdgeRows, fit_edge
from ckt_dask.copulas.vines.pairs import LEAST_RANK, VaryingPair
from ckt_dask.copulas.vines.strays import WithStrays
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors

# The second vine must win by so many standard errors. On few rows it often wins by luck.
_CLEARLY = 2.0


def select_vine(u: Array, x: Array, weight: Array, unit: Array, regressors: Regressors) -> Vine:
    """From the ranks `u`, with NaN for a gap, and the covariates `x` that `regressors` describe.

    The strongest taus may join two variables that only share their neighbours. So a first tree of
    the strongest partial correlations is tried too, and kept if Vuong's test prefers its vine.
    """
    fits: dict[bytes, EdgeFit] = {}
    strays = float(1 / weight.sum())

    def fitted(tree: int, edge: int, pair: Array, x: Array | None = None) -> _Pair:
        """Here `x` has the ranks of the conditioning variables, and then the covariates."""
        x = pair[:, :0] if x is None else x
        # Both vines have many edges in common.
        if (key := hashlib.sha256(np.hstack([pair, x]).tobytes()).digest()) not in fits:
            kinds = (np.pad(own, (tree, 0)) for own in regressors.kinds)
            rows = EdgeRows(pair.clip(LEAST_RANK, 1 - LEAST_RANK), x, weight, unit)
            fits[key] = fit_edge(rows, *kinds)
        return _Pair(fits[key], x, strays)

    weights = weight if np.ptp(weight) else weight[:0]
    by_tau, by_partial = FitControlsVinecop(weights=weights), FitControlsVinecop(weights=weights)
    by_partial.tree_criterion = "custom"
    by_partial.tree_criterion_function = _partial_then_tau(u)
    given = x if x.shape[1] else None
    both = [
        _Vine(u.shape[1]).select(u, own, x=given, fit_edge=fitted) for own in (by_tau, by_partial)
    ]
    usual, other = (Vine(u.shape[1], _edges_of(found, u), strays) for found in both)
    gain = sum(edge.scores[0] for edge in other.edges) - sum(edge.scores[0] for edge in usual.edges)
    by_row = np.array([found.logpdf(u, x=given) for found in both])
    # A row that lacks a variable has none.
    (gaps,) = np.diff(by_row[:, np.isfinite(by_row).all(axis=0)], axis=0)
    return other if len(gaps) and gain > _CLEARLY * gaps.std() / np.sqrt(len(gaps)) else usual


def _partial_then_tau(u: Array) -> Callable[..., float]:
    """The strength of two columns: of two variables' own ranks, their partial correlation."""
    normal = np.nan_to_num(special.ndtri(u.clip(LEAST_RANK, 1 - LEAST_RANK)))
    precision = np.linalg.inv(np.corrcoef(normal.T) + 1e-6 * np.eye(u.shape[1]))
    partial = np.abs(normalised(precision[None])[0])
    # The library passes only the ranks, of the rows that have both.
    known = 1 - np.isnan(u)
    first_rows = [np.argmax(known * own[:, None], axis=0) for own in known.T]
    variable_with = {rank: j for j, rows in enumerate(first_rows) for rank in u[rows, j]}

    def strength(pair: Array, x: Array | None = None) -> float:
        first, second = (variable_with.get(rank) for rank in pair[0])
        if first is not None and second is not None:
            return float(partial[first, second])
        return float(abs(wdm(pair[:, 0], pair[:, 1], "tau")))

    return strength


def _edges_of(found: "_Vine", u: Array) -> tuple[Edge, ...]:
    width = u.shape[1]
    matrix = np.array(found.structure.matrix, int) - 1
    edges = []
    for tree in range(width - 1):
        for slot in range(width - 1 - tree):
            ends = int(matrix[width - 1 - slot, slot]), int(matrix[tree, slot])
            conditioning = tuple(sorted(matrix[:tree, slot].tolist()))
            edges.append(found.get_pair_copula(tree, slot).edge(ends, conditioning, u))
    return tuple(edges)


class _Pair(BicopBase):
    """An edge's fit, as pyvinecopulib wants it. It keeps the `inputs` that it was fitted on."""

    supports_covariates = True

    def __init__(self, found: EdgeFit, x: Array, strays: float) -> None:
        self.found = found
        self.inputs = x[:, list(found.pair.inputs)]
        self.strays = strays
        self.is_flipped = False

    def edge(self, ends: tuple[int, int], conditioning: tuple[int, ...], u: Array) -> Edge:
        """With its inputs numbered as the vine's. The library keeps their order to itself."""
        pair, tree = self.found.pair, len(conditioning)

        def number(column: int, values: Array) -> int:
            if column >= tree:
                return u.shape[1] + column - tree
            return min(conditioning, key=lambda own: np.nansum(np.abs(u[:, own] - values)))

        if isinstance(pair, VaryingPair):
            pair = replace(pair, inputs=tuple(map(number, pair.inputs, self.inputs.T)))
        first, second = ends[::-1] if self.is_flipped else ends
        return Edge(first, second, conditioning, pair, *self.found[1:])

    def _flip_raw(self) -> "_Pair":
        flipped = copy(self)
        flipped.is_flipped = not self.is_flipped
        return flipped

    def _pdf_raw(self, u: Array, *, x: Array | None = None) -> Array:
        return self._apply("pdf", "pdf", u, x)

    def _hfunc1_raw(self, u: Array, *, x: Array | None = None) -> Array:
        return self._apply("hfunc1", "hfunc2", u, x)

    def _hfunc2_raw(self, u: Array, *, x: Array | None = None) -> Array:
        return self._apply("hfunc2", "hfunc1", u, x)

    def _apply(self, method: str, if_flipped: str, u: Array, x: Array | None) -> Array:
        pair, known = self.found.pair, ~np.isnan(u).any(axis=1)
        if self.is_flipped:
            method, u = if_flipped, u[:, ::-1]
        x = u[:, :0] if x is None else x[:, list(pair.inputs)]
        out = np.full(len(u), np.nan)
        if known.any():
            out[known] = WithStrays(pair, self.strays).apply(method, u[known], x[known])
        return out


class _Vine(VinecopBase):
    supports_covariates = True

    def __init__(self, width: int) -> None:
        self._bind_vine(DVineStructure(list(range(1, width + 1))), NonSimplifiedContext())

    def get_pair_copula(self, tree: int, edge: int) -> Any:
        return self.pairs[tree][edge]

    def set_pair_copulas(self, pair_copulas: Any) -> None:
        self.pairs = pair_copulas
