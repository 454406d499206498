"""Evaluate a fitted curve and its band on new covariates, lazily if they are a Dask collection."""

import uuid
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from ckt_dask.curves.bands import Band, Curve
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points

_BATCH = 32_768


@dataclass(frozen=True)
class Predictor:
    """Gives tau and, if `level` is set, the two ends of its interval."""

    covariates: Covariates
    curve: Curve
    band: Band | None
    level: float | None
    simultaneous: bool

    def at(self, points: Points) -> Array:
        """One row for tau, or three with the interval. NaN where a covariate is missing."""
        out = np.full((self._n_outputs, len(points)), np.nan)
        complete = np.flatnonzero((points.level >= 0) & ~np.isnan(points.z).any(axis=1))
        for start in range(0, len(complete), _BATCH):
            index = complete[start : start + _BATCH]
            some = points.take(index)
            out[0, index] = tau = np.clip(self.curve.tau(some), -1, 1)
            if self.band is not None and self.level is not None:
                out[1:, index] = self.band.interval(some, tau, self.level, self.simultaneous)
        return out

    def apply(self, Z: Any) -> list[Any]:
        if not dask.is_dask_collection(Z):
            return list(self.at(self.covariates.encode(Z)))
        import dask.array as da

        Z = self.covariates.select(Z)
        if hasattr(Z, "chunks"):
            sizes = Z.chunks[0]
            parts = (Z.rechunk({1: -1}) if Z.ndim == 2 else Z).to_delayed().ravel()
        else:
            sizes, parts = (np.nan,) * Z.npartitions, Z.to_delayed()
        # One copy of the model in the graph, however many partitions there are.
        model = dask.delayed([self], name=f"model-{uuid.uuid4().hex}", traverse=False)
        blocks = [
            da.from_delayed(dask.delayed(_predict)(model, part), (size, self._n_outputs), float)
            for part, size in zip(parts, sizes, strict=True)
        ]
        whole = da.concatenate(blocks)
        return [whole[:, output] for output in range(self._n_outputs)]

    @property
    def _n_outputs(self) -> int:
        return 1 if self.level is None else 3


def _predict(model: list[Predictor], part: Any) -> Array:
    return model[0].at(model[0].covariates.encode(part)).T
