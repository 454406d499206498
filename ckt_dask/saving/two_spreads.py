"""Bands of format 3, which had a second spread for contrasts and for a simultaneous band."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bands import Band, LinearSpread, Spread, SteppedSpread
from ckt_dask.model.curves.shapes import ByLevel, LinearCurve
from ckt_dask.model.matrix import Splines


@dataclass(frozen=True)
class TwoSpreadBand(Band):
    """`spread` holds on average over the covariates, and `unshrunk`, if any, at each place."""

    unshrunk: Spread | None = None

    def spread_for(self, each_place: bool) -> Spread:
        return self.unshrunk if each_place and self.unshrunk else self.spread

    def for_curve(self, band: Band, parts: Sequence[Any], index: int) -> Band:
        assert isinstance(band.spread, ByLevel)
        unshrunk = list(band.spread.parts)
        for part in parts:
            spread = part.unshrunk_spread(index)
            for level in part.levels.tolist():
                unshrunk[level] = unshrunk[level] and spread
        return replace(self, **vars(band), unshrunk=ByLevel(tuple(unshrunk)))


@dataclass(frozen=True, kw_only=True)
class TwoSpreadSplines(Splines):
    """`unshrunk` has the second roots, and `stepped` both spreads of each curve with steps.

    In format 2 there is neither, and the bands have a `centre` apart from the curves.
    """

    centre: Array
    unshrunk: Array | None = None
    stepped: dict[int, tuple[SteppedSpread, SteppedSpread]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.own.update({index: both[0] for index, both in self.stepped.items()})

    @property
    def centres(self) -> Array:
        return self.centre

    def unshrunk_spread(self, index: int) -> LinearSpread | SteppedSpread:
        if index in self.stepped:
            return self.stepped[index][1]
        if self.unshrunk is None:
            return self.spread(index)
        centre = LinearCurve(self.basis, "logit", self.centre[index])
        return LinearSpread(centre, self.unpacked(self.unshrunk[[index]])[0])
