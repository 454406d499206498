"""A band from the spread between refits on random halves of the rows."""

from dataclasses import replace

import numpy as np

from ckt_dask.curves.anchors import Anchored, AnchoredSpread
from ckt_dask.curves.bands import Band
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array


def band_of_refits(taus: Array, blank: Anchored, freedom: float, seed: int) -> Band:
    """`taus` is by (anchor of `blank`, refit), with NaN where a refit had no pairs in the level.

    Halves drawn without replacement vary about as much as whole new samples would.
    """
    n_refits = np.isfinite(taus).sum(axis=1)
    mean = np.nansum(taus, axis=1) / np.maximum(n_refits, 1)
    errors = np.nan_to_num(taus - mean[:, None]) / np.sqrt(np.maximum(n_refits - 1, 1))[:, None]
    error = np.where(n_refits > 1, np.linalg.norm(errors, axis=1), np.nan)
    spread = AnchoredSpread(replace(blank, values=error), root=errors)
    return Band(spread, draw_maxima(errors, seed), float(freedom))
