"""Bring a covariate to [0, 1], out of reach of wild values and, if asked, of strong skew."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array

# How closely the percentiles must follow a straight line: normal ones reach 0.97, exponential 0.9.
_STRAIGHT_ENOUGH = 0.94


@dataclass(frozen=True)
class Scaling:
    """Maps [low, high] to [0, 1] and clamps, through asinh((z - centre) / width) if width > 0."""

    low: float
    high: float
    centre: float = 0.0
    width: float = 0.0
    cyclic: bool = False

    @classmethod
    def of(cls, percentiles: Array, period: float, unskew: bool) -> "Scaling":
        if period:
            return cls(0.0, period, cyclic=True)
        centre, width = _straightener(percentiles[1:-1]) if unskew else (0.0, 0.0)
        warped = _warp(percentiles, centre, width)
        low, high, inner = warped[0], warped[-1], warped[-2] - warped[1]
        # An end further out than the middle 98% is wide is wild: go on at the last step's pace.
        if 0 < inner < warped[1] - low:
            low = 2 * warped[1] - warped[2]
        if 0 < inner < high - warped[-2]:
            high = 2 * warped[-2] - warped[-3]
        return cls(float(low), float(high), centre, width)

    def __call__(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            u = (_warp(z, self.centre, self.width) - self.low) / (self.high - self.low or 1.0)
        return np.clip(u, 0, 1)

    def invert(self, u: Array) -> Array:
        warped = self.low + u * (self.high - self.low)
        return self.centre + self.width * np.sinh(warped) if self.width else warped


def scalings(percentiles: Array, periods: Array, unskew: bool) -> tuple[Scaling, ...]:
    return tuple(Scaling.of(p, float(t), unskew) for p, t in zip(percentiles, periods, strict=True))


def _warp(z: Array, centre: float, width: float) -> Array:
    return np.arcsinh((z - centre) / width) if width else z


def _straightener(percentiles: Array) -> tuple[float, float]:
    """The mildest warp under which the percentiles are about evenly spaced."""
    distinct = np.unique(percentiles)
    if len(distinct) < 8:
        return 0.0, 0.0
    span, even = distinct[-1] - distinct[0], np.arange(len(distinct))

    def straightness(warp: tuple[float, float]) -> float:
        return np.corrcoef(_warp(distinct, *warp) / (1 if warp[1] else span), even)[0, 1]

    if straightness((0.0, 0.0)) >= _STRAIGHT_ENOUGH:
        return 0.0, 0.0
    centres = distinct[[0, len(distinct) // 2, -1]].tolist()
    warps = [(centre, float(span * 0.5**power)) for power in range(1, 30) for centre in centres]
    scores = np.array([straightness(warp) for warp in warps])
    return warps[np.argmax(scores >= scores.max() - 0.02)]
