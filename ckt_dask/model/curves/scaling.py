"""Bring a covariate to [0, 1], out of reach of wild values and, if asked, of strong skew."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array

# How closely the percentiles must follow a straight line: normal ones reach 0.97, exponential 0.9.
_STRAIGHT_ENOUGH = 0.94
# In widths of a warp: far beyond the end of any scaling, and small enough to be squared.
_FARTHEST = 1e150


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
    return _arcsinh((z - centre) / width) if width else z


def _arcsinh(x: Array) -> Array:
    """NumPy's own takes three times as long, to keep digits near 0 that a scaling loses anyway."""
    size = np.minimum(np.abs(x), _FARTHEST)
    return np.copysign(np.log(size + np.sqrt(size * size + 1)), x)


def _straightener(percentiles: Array) -> tuple[float, float]:
    """The mildest warp under which the percentiles are about evenly spaced."""
    distinct = np.unique(percentiles)
    if len(distinct) < 8:
        return 0.0, 0.0
    span = distinct[-1] - distinct[0]
    if _straightness(distinct / span) >= _STRAIGHT_ENOUGH:
        return 0.0, 0.0
    centres = distinct[[0, len(distinct) // 2, -1]]
    widths = span * 0.5 ** np.arange(1, 30)
    # By (width, centre, percentile), so the mildest warps come first.
    warped = _arcsinh((distinct - centres[:, None]) / widths[:, None, None])
    scores = _straightness(warped)
    first_good = int(np.argmax(scores >= scores.max() - 0.02))
    width, centre = divmod(first_good, len(centres))
    return float(centres[centre]), float(widths[width])


def _straightness(values: Array) -> Array:
    """The correlation of the values with their places along the last axis."""
    even = np.arange(values.shape[-1]) - (values.shape[-1] - 1) / 2
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred @ even / np.sqrt(np.sum(centred**2, axis=-1) * (even @ even))
