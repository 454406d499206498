"""The kernel's window, which all pairs and consecutive pairs share."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import KERNELS, kernel_weights
from ckt_dask.pairs.modes import AllPairs, ConsecutivePairs
from ckt_dask.pairs.pairing import Pairing, Reach, show_lag, show_widths
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import Sample
from ckt_dask.rows.tables import Points, Rows

# Slabs per bandwidth, on many rows and on few. With m, the kernel is off by about 1 / (3 m^2).
_SLABS = 6, 16
_CONSECUTIVE = 2.0
# With groups or time, so many pairs are visited in a moment, and each keeps its own weight.
_FEW_PAIRS = 3e6


@dataclass(frozen=True)
class Window:
    """The rows are sorted by the covariate `axis`. Slabs of it are `slab` wide, from `origin`."""

    bandwidth: Array
    kernel: int
    min_lag: int
    periods: Array
    axis: int = 0
    origin: float = 0.0
    slab: float = 0.0

    @property
    def reach(self) -> float:
        return float(self.bandwidth[self.axis])

    @property
    def period(self) -> float:
        return float(self.periods[self.axis])

    @property
    def margin(self) -> float:
        """How far from a block its partners' rows are taken: whole slabs, and some for rounding."""
        return 1.001 * (self.reach + self.slab)

    def slabs(self, key: Array) -> Array:
        return np.floor((key - self.origin) / self.slab)

    def slab_starts(self, key: Array) -> Array:
        return self.origin + self.slab * self.slabs(key)

    def weigh(self, rows: Rows, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Those of the candidates that are pairs, with their kernel weights."""
        weight = kernel_weights(rows.z, self.periods, self.bandwidth, self.kernel, first, second)
        keep = weight > 0
        if self.min_lag:
            keep &= np.abs(rows.position[first] - rows.position[second]) > self.min_lag
        for bar in rows.bars:
            keep &= bar[first] != bar[second]
        return first[keep], second[keep], weight[keep]

    def guess_pairs(self, sample: Sample) -> tuple[float, float]:
        """About how many pairs are within reach along the sorted axis, and along every axis."""
        candidates = pairs = 0.0
        for _, index in Points(sample.strata, sample.z).by_level():
            own = sample.take(index)
            z = own.z[np.argsort(own.z[:, self.axis])]
            key, index = z[:, self.axis], np.arange(len(z))
            later = np.searchsorted(key, key + self.reach, "right") - index - 1
            partner = index + np.ceil(later * (index * 0.618 % 1)).astype(np.int64)
            close = kernel_weights(z, self.periods, self.bandwidth, self.kernel, index, partner) > 0
            candidates += later.sum() * own.stands_for[0] ** 2
            pairs += later[close].sum() * own.stands_for[0] ** 2
        return candidates, pairs


class WindowPairing(Pairing):
    """A pair mode whose pairs are weighted by a kernel."""

    def __init__(self, mode: AllPairs | ConsecutivePairs, rows: PreparedRows, name: str) -> None:
        super().__init__(rows)
        survey, bandwidth = rows.survey, _bandwidth(mode, rows)
        min_lag = int(getattr(mode, "min_lag", 0))
        axis = int(np.argmax(survey.spreads() / bandwidth))
        slab = 0.0
        if len(bandwidth) == 1 and not min_lag:
            per_bandwidth = int(np.clip(6 * (2e6 / rows.n_rows) ** 0.5, *_SLABS))
            slab = min(bandwidth[0] / per_bandwidth, survey.spreads()[0] / 50)
        origin = rows.support.overall[axis, 50] + OFF_GRID * slab
        kernel = KERNELS.index(mode.kernel)
        self.window = Window(bandwidth, kernel, min_lag, rows.periods, axis, origin, slab)
        self.reach = Reach(bandwidth)
        widths = show_widths(bandwidth)
        self.description = f"{name}, {mode.kernel} kernel, bandwidth {widths}{show_lag(min_lag)}"
        self.n_candidates, self.n_pairs = self.window.guess_pairs(survey.sample)
        if rows.dependent and self.n_candidates < _FEW_PAIRS:
            self.window = replace(self.window, slab=0.0)

    @property
    def remedy(self) -> str:
        return f"raise bandwidth from {show_widths(self.window.bandwidth)}, or use pairs='nearby'"


def _bandwidth(mode: AllPairs | ConsecutivePairs, rows: PreparedRows) -> Array:
    periods = rows.periods
    if isinstance(mode.bandwidth, str) and isinstance(mode, ConsecutivePairs):
        # A window that is h wide keeps only a share h of the pairs, so the best one is wider.
        rate = rows.survey.stratum_rows ** (-1 / (4 + 2 * len(periods)))
        bandwidth = _CONSECUTIVE * rate * rows.survey.spreads()
    elif isinstance(mode.bandwidth, str):
        bandwidth = rows.survey.scott() / (3 if len(periods) == 1 else 1)
    else:
        bandwidth = rows.covariates.per_axis("bandwidth", mode.bandwidth)
        if ((periods > 0) & (bandwidth > periods / 2)).any():
            raise InputError(
                f"bandwidth={show_widths(bandwidth)} is more than half the period of a cyclic "
                "covariate, so the window would overlap itself. Lower it to half or less."
            )
    # Just under half a period, or rounding would find opposite points both ways round.
    return np.where(periods > 0, np.minimum(bandwidth, 0.499999998 * periods), bandwidth)
