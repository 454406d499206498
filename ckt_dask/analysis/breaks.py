"""The jumps of a fitted curve, in the user's own covariates and labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ckt_dask.analysis.grid import level_name
from ckt_dask.checks import check_level
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.jumps.steps import Change
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points

EVERY_LEVEL = "all"
# Over so many days, a time of day would only clutter the table.
_MANY_DAYS = 200


@dataclass(frozen=True)
class Jump:
    """`places` are the estimate and the ends of its interval, in the units of the `axis`."""

    axis: int
    levels: Array
    places: Array
    size: float
    period: float

    @property
    def intervals(self) -> Array:
        """The interval as rows of (low, high): two of them if it wraps around."""
        _, low, high = self.places
        return np.array([(low, high)] if low <= high else [(low, self.period), (0, high)])


def jumps_of(fitted: Fitted, level: float = 0.95) -> list[Jump]:
    """In order along each axis."""
    jumps = [_jump(fitted, change, level) for change in fitted.jumps]
    return sorted(jumps, key=lambda jump: (jump.axis, jump.places[0]))


def jumps_along(fitted: Fitted, axis: int, level: int, confidence: float = 0.95) -> list[Jump]:
    """Those of one level's curve along one axis."""
    jumps = jumps_of(fitted, confidence)
    return [jump for jump in jumps if jump.axis == axis and level in jump.levels]


def breaks(fitted: Fitted, level: float) -> pd.DataFrame:
    check_level(level)
    required(fitted.domain.histogram, "jumps")
    covariates, rows = fitted.covariates, []
    for jump in jumps_of(fitted, level):
        places = _values(covariates, jump.axis, jump.places)
        rows += [(*places, jump.size, places.name, where) for where in _names(fitted, jump.levels)]
    table = pd.DataFrame(rows, columns=["at", "lower", "upper", "size", "covariate", "level"])
    if not rows:
        kind = _values(covariates, 0, np.empty(0)).dtype if len(covariates.numeric) == 1 else float
        table = table.astype({"at": kind, "lower": kind, "upper": kind, "size": float})
    unneeded = {"covariate": len(covariates.numeric) < 2, "level": not covariates.categorical}
    return table.drop(columns=[name for name, drop in unneeded.items() if drop])


def _jump(fitted: Fitted, change: Change, level: float) -> Jump:
    step, axis = change.step, change.step.axis
    places = step.scaling.invert(np.append(step.place, change.interval(level)))
    column = fitted.covariates.numeric[axis]
    if column.kind == "date" and np.ptp(fitted.domain.support.overall[axis]) > _MANY_DAYS:
        ends = np.round(places[1:], 6)
        places = np.array([np.ceil(places[0]), np.floor(ends[0]), np.ceil(ends[1])])
    levels = np.intersect1d(step.levels, np.flatnonzero(fitted.domain.support.rows))
    places = places % column.period if column.period else places
    return Jump(axis, levels, places, fitted.measure.unit * change.size, column.period)


def _values(covariates: Covariates, axis: int, places: Array) -> pd.Series:
    z = np.tile(places[:, None], len(covariates.numeric))
    return covariates.decode(Points(np.zeros(len(z), np.int64), z))[covariates.numeric[axis].name]


def _names(fitted: Fitted, levels: Array) -> list[str]:
    """The fewest names for some levels: all of them, whole labels, and then single ones."""
    covariates, seen = fitted.covariates, fitted.domain.support.rows > 0
    if len(levels) == len(np.setdiff1d(np.flatnonzero(seen), fitted.domain.unpaired)):
        return [EVERY_LEVEL]
    names, left = [], np.isin(np.arange(len(seen)), levels)
    for j, codes in enumerate(covariates.level_codes().T):
        labels = tuple((level[j],) for level in covariates.levels)
        category = Covariates((covariates.categorical[j],), covariates.named, labels)
        for code in np.unique(codes[left]):
            if left[own := seen & (codes == code)].all():
                names.append(level_name(category, int(own.argmax())))
                left &= ~own
    return names + [level_name(covariates, level) for level in np.flatnonzero(left).tolist()]
