"""Choose a vine's trees with pyvinecopulib, by Dissmann's method, and with our fit on each edge.

This module imports pyvinecopulib, which is an extra.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from pyvinecopulib import DVineStructure, FitControlsVinecop
from pyvinecopulib.core import BicopBase, NonSimplifiedContext, VinecopBase

from ckt_dask.copulas.vines.edge_fit import EdgeFit, EdgeRows, fit_edge
from ckt_dask.copulas.vines.pairs import LEAST_RANK, VaryingPair
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors


def select_vine(u: Array, x: Array, weight: Array, unit: Array, regressors: Regressors) -> Vine:
    """From the ranks `u`, with NaN for a gap, and the covariates `x` that `regressors` describe."""
    width = u.shape[1]

    def fitted(tree: int, edge: int, pair: Array, x: Array | None = None) -> _Pair:
        """Here `x` has the ranks of the conditioning variables, and then the covariates."""
        x = pair[:, :0] if x is None else x
        kinds = (np.pad(own, (tree, 0)) for own in regressors.kinds)
        rows = EdgeRows(pair.clip(LEAST_RANK, 1 - LEAST_RANK), x, weight, unit)
        return _Pair(fit_edge(rows, *kinds), x)

    controls = FitControlsVinecop(weights=weight if np.ptp(weight) else weight[:0])
    found = _Vine(width).select(u, controls, x=x if x.shape[1] else None, fit_edge=fitted)
    matrix = np.array(found.structure.matrix, int) - 1
    edges = []
    for tree in range(width - 1):
        for slot in range(width - 1 - tree):
            ends = int(matrix[width - 1 - slot, slot]), int(matrix[tree, slot])
            conditioning = tuple(sorted(matrix[:tree, slot].tolist()))
            edges.append(found.get_pair_copula(tree, slot).edge(ends, conditioning, u))
    return Vine(width, tuple(edges))


class _Pair(BicopBase):
    """An edge's fit, as pyvinecopulib wants it. It keeps the `inputs` that it was fitted on."""

    supports_covariates = True

    def __init__(self, found: EdgeFit, x: Array) -> None:
        self.found = found
        self.inputs = x[:, list(found.pair.inputs)]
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
            out[known] = pair.apply(method, u[known], x[known])
        return out


class _Vine(VinecopBase):
    supports_covariates = True

    def __init__(self, width: int) -> None:
        self._bind_vine(DVineStructure(list(range(1, width + 1))), NonSimplifiedContext())

    def get_pair_copula(self, tree: int, edge: int) -> Any:
        return self.pairs[tree][edge]

    def set_pair_copulas(self, pair_copulas: Any) -> None:
        self.pairs = pair_copulas
