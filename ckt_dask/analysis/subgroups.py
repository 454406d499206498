"""Subgroups of the rows, by some covariates' values or bins: their shares of the histogram."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.table import typed
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.subgroups import Selection
from ckt_dask.model.tables import LEVELS
from ckt_dask.rows.covariates import Covariate, Covariates
from ckt_dask.rows.support import MAX_LISTED, SHARES
from ckt_dask.rows.tables import Points

_MOST_BINS = 1000


@dataclass(frozen=True)
class Subgroups:
    """Each has a row of `labels`, its `members` among the histogram's bins, and its `rows`.

    A bin that a subgroup's edge cuts is a member by its `shares`. `asked` numbers the covariates,
    and the `selections` say the same to the tables of residuals.
    """

    labels: pd.DataFrame
    members: list[Array]
    shares: list[Array]
    rows: Array
    asked: list[int]
    selections: list[Selection]

    @classmethod
    def of(cls, fitted: Fitted, by: Any, bins: Any, may_be_empty: bool = False) -> "Subgroups":
        """A bin with no rows is refused, unless it `may_be_empty`. Then it is left out."""
        histogram = required(fitted.domain.histogram, "averages")
        covariates = fitted.covariates
        names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        names = list(dict.fromkeys(map(str, names)))
        asked = numbers_of(covariates, names, "by")
        cuts = _bins_by_name(covariates, names, bins)
        rows = _rows(fitted, histogram)
        binned = {
            number: _cut(fitted, histogram, number, cuts[name], rows, may_be_empty)
            for name, number in zip(names, asked, strict=True)
            if name in cuts
        }
        by_value = [number for number in asked if number not in binned]
        keys = [np.zeros(len(rows)), *(_values(fitted, histogram, number) for number in by_value)]
        _, part, sizes = np.unique(
            np.column_stack(keys), axis=0, return_inverse=True, return_counts=True
        )
        bins_by_value = np.split(np.argsort(part.ravel(), kind="stable"), np.cumsum(sizes)[:-1])

        # The tables also have the combinations of labels that never occur.
        level_codes = covariates.completed().level_codes()
        codes = {LEVELS: histogram.level} | dict(enumerate(histogram.codes.T))
        n_codes = {LEVELS: len(level_codes)} | dict(enumerate(map(len, histogram.centres)))
        by_code = {side: np.bincount(codes[side], rows, n_codes[side]) for side in codes}
        firsts, places, members, shares, selections = [], [], [], [], []
        for own in bins_by_value:
            row = own[0]
            alike = _alike(histogram, level_codes, len(covariates.numeric), by_value, row)
            for place in product(*(range(len(intervals)) for intervals, _ in binned.values())):
                inside = {axis: binned[axis][1][k] for axis, k in zip(binned, place, strict=True)}
                share = np.prod(
                    [np.ones(len(own)), *(inside[a][codes[a][own]] for a in inside)], axis=0
                )
                if share @ rows[own] >= 0.5 or not binned:
                    firsts.append(row)
                    places.append(place)
                    members.append(own[share > 0])
                    shares.append(share[share > 0])
                    selections.append(Selection(asked, by_code, alike | inside))

        labels = covariates.decode(histogram.points.take(np.array(firsts)))[names]
        for j, (axis, (intervals, _)) in enumerate(binned.items()):
            name = covariates.numeric[axis].name
            labels[name] = pd.Categorical.from_codes(
                [place[j] for place in places], intervals, True
            )
        n_rows = [share @ rows[own] for own, share in zip(members, shares, strict=True)]
        return cls(labels, members, shares, np.rint(n_rows).astype(np.int64), asked, selections)

    def take(self, numbers: Array) -> "Subgroups":
        return Subgroups(
            labels=self.labels.iloc[numbers].reset_index(drop=True),
            members=[self.members[number] for number in numbers],
            shares=[self.shares[number] for number in numbers],
            rows=self.rows[numbers],
            asked=self.asked,
            selections=[self.selections[number] for number in numbers],
        )


def _values(fitted: Fitted, histogram: Histogram, number: int) -> Array:
    """By bin of the histogram: a category's label, or the value of a covariate that has few."""
    covariates = fitted.covariates
    n_axes = len(covariates.numeric)
    if number >= n_axes:
        return covariates.level_codes()[histogram.level, number - n_axes]
    column = covariates.numeric[number]
    if not len(fitted.domain.support.values[number]):
        raise InputError(
            f"{column.name!r} has over {MAX_LISTED} values, or many that under five rows share: "
            "too many to average by. Pass bins (--bins), use table() for tau along it, or "
            "contrast() to compare two values."
        )
    return column.shown(histogram.points.z[:, number])


def _alike(
    histogram: Histogram, level_codes: Array, n_axes: int, numbers: list[int], row: int
) -> dict[int, Array]:
    """As `Selection.inside`: what has the same values of these covariates as one bin has."""
    inside = {}
    for axis in (number for number in numbers if number < n_axes):
        inside[axis] = 1.0 * (np.arange(len(histogram.centres[axis])) == histogram.codes[row, axis])
    if categories := [number - n_axes for number in numbers if number >= n_axes]:
        labels = level_codes[:, categories]
        inside[LEVELS] = (labels == labels[histogram.level[row]]).all(axis=1)
    return inside


def numbers_of(covariates: Covariates, names: list[str], parameter: str) -> list[int]:
    """Each covariate's number, with the numeric ones first."""
    known = [column.name for column in covariates.numeric + covariates.categorical]
    if strays := [name for name in names if name not in known]:
        remedy = f"Use one of {known}." if known else "Fit again with it in given (--given)."
        raise InputError(f"{parameter} names {strays[0]!r}, which tau does not vary with. {remedy}")
    return [known.index(name) for name in names]


def _bins_by_name(covariates: Covariates, names: list[str], bins: Any) -> dict[str, Any]:
    if bins is None:
        return {}
    numeric = [column.name for column in covariates.numeric if column.name in names]
    if isinstance(bins, Mapping) and {*map(str, bins)} <= {*numeric}:
        return {str(name): own for name, own in bins.items()}
    if len(numeric) != 1 or isinstance(bins, Mapping):
        raise InputError(
            f"bins are for a numeric covariate in by, which has {numeric or 'none'}. Name one in "
            "by, or map each of several to its bins, as in {'age': [20, 40, 60]}."
        )
    return {numeric[0]: bins}


def _rows(fitted: Fitted, histogram: Histogram) -> Array:
    """The user's rows that each bin stands for."""
    by_level, n_rows = fitted.domain.support.rows, fitted.counts.n_rows
    # Rare levels are sampled more densely, and copies for counts stand for different numbers.
    sampled = np.bincount(histogram.level, histogram.count, len(by_level))
    rows = histogram.count * (by_level / np.maximum(sampled, 1e-300))[histogram.level]
    rows = histogram.weight.astype(float) if n_rows > by_level.sum() else rows
    return rows * n_rows / rows.sum()


def _cut(
    fitted: Fitted, histogram: Histogram, axis: int, bins: Any, rows: Array, may_be_empty: bool
) -> tuple[pd.IntervalIndex, Array]:
    """The intervals, and by (interval, code of the histogram) the share of that code's rows."""
    column = fitted.covariates.numeric[axis]
    support = fitted.domain.support
    alone = fitted.covariates.subset([column.name])[0]
    listed = support.values[axis]
    ends = np.sort(column.shown(listed))[[0, -1]] if len(listed) else support.overall[axis, [0, -1]]
    if column.start:
        ends = np.array([column.start, column.start + column.period])
    span = pd.Series(ends)
    if column.kind == "date":
        span = alone.decode(Points(np.zeros(2, np.int64), ends[:, None]))[column.name]
    intervals, low, high = _intervals(span, bins, column, alone)
    by_code = np.bincount(histogram.codes[:, axis], rows, len(histogram.centres[axis]))

    shares = np.zeros((len(intervals), len(by_code)))
    for start, stop in _as_held(column, low, high):
        if len(listed):
            values = column.shown(listed)
            after = values >= start[:, None] if intervals.closed_left else values > start[:, None]
            before = values <= stop[:, None] if intervals.closed_right else values < stop[:, None]
            shares += after & before
        else:
            below = _share_under(fitted, axis, start, not intervals.closed_left)
            up_to = _share_under(fitted, axis, stop, intervals.closed_right)
            shares += _overlaps(below, up_to, by_code)
    empty = shares @ by_code < 0.5
    if (
        fitted.residuals is not None
        and rows.sum() > 1.5 * histogram.count.sum()
        and not len(listed)
    ):
        # The sample of a large table may have missed a thin tail, whose rows the ends still show.
        used = np.flatnonzero(by_code)
        for end, is_beyond in ((used[0], low < ends[0]), (used[-1], high > ends[1])):
            missed = (
                empty
                & is_beyond
                & (high > ends[0])
                & (low < ends[1])
                & (not isinstance(bins, Integral))
            )
            shares[missed, end] = 1 / by_code[end]
            empty &= ~missed
    # A number of bins spans the rounded ends, so that an outer one may well be empty.
    if empty.any() and not (may_be_empty or isinstance(bins, Integral)):
        raise InputError(
            f"The bin {intervals[empty.argmax()]} leaves a subgroup empty: {column.name!r} lies "
            f"between {span[0]} and {span[1]}, and under five rows, if any, are in that bin. Merge "
            "it with a neighbour, or leave it out."
        )
    return intervals, shares


def _as_held(column: Covariate, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """The bins' ends as the fit holds the covariate, in two pieces if it has wrapped its values."""
    if not column.start:
        return [(low, high)]
    # One turn of the cycle, as near to the rows' own as holds the bins.
    first = np.clip(column.start, *sorted([low.min(), high.max() - column.period]))
    low, high = (np.clip(end, first, first + column.period) for end in (low, high))
    turns = np.floor(first / column.period) + np.arange(2)
    return [(low - turn * column.period, high - turn * column.period) for turn in turns]


def _overlaps(start: Array, stop: Array, by_code: Array) -> Array:
    """By (interval, code): the share of the code's rows between these shares of all the rows."""
    upper = np.cumsum(by_code) / by_code.sum()
    lower = upper - by_code / by_code.sum()
    overlap = np.minimum(stop[:, None], upper) - np.maximum(start[:, None], lower)
    return np.where(overlap > 1e-9, overlap / np.maximum(upper - lower, 1e-300), 0)


def _intervals(
    span: pd.Series, bins: Any, column: Covariate, alone: Covariates
) -> tuple[pd.IntervalIndex, Array, Array]:
    """As pandas.cut names them, and their exact ends as the fit holds the covariate."""
    try:
        if not isinstance(bins, Integral | pd.IntervalIndex):
            bins = pd.Index(typed(pd.Series(list(bins)), column))
        if not 1 <= (int(bins) if isinstance(bins, Integral) else len(bins)) <= _MOST_BINS:
            raise ValueError(f"from 1 to {_MOST_BINS} are allowed")
        cut, edges = pd.cut(span, bins, retbins=True)
        if not len(intervals := cut.cat.categories):
            raise ValueError("one edge makes no bin")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"bins are not valid for {column.name!r} ({error}). Pass their number, or their edges "
            "in increasing order, as for pandas.cut."
        ) from None
    ends = (
        (edges.left, edges.right) if isinstance(bins, pd.IntervalIndex) else (edges[:-1], edges[1:])
    )
    low, high = (
        alone.read(pd.Series(own)).values[:, 0] if column.kind == "date" else np.asarray(own, float)
        for own in ends
    )
    return intervals, low, high


def _share_under(fitted: Fitted, axis: int, edges: Array, inclusive: bool) -> Array:
    """The share of the rows below each edge, or at most at it."""
    if not fitted.domain.ladders:
        return np.interp(edges, fitted.domain.support.overall[axis], SHARES)
    values, shares = fitted.domain.ladders[axis]
    return np.append(0, shares)[np.searchsorted(values, edges, "right" if inclusive else "left")]
