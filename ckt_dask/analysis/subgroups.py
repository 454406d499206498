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
from ckt_dask.rows.covariates import Covariate, Covariates
from ckt_dask.rows.support import MAX_LISTED, SHARES
from ckt_dask.rows.tables import Points

_MOST_BINS = 1000


@dataclass(frozen=True)
class Subgroups:
    """Each has a row of `labels`, its `members` among the histogram's bins, and its `rows`.

    A bin that a subgroup's edge cuts is a member by its `shares`. `asked` numbers the covariates.
    """

    labels: pd.DataFrame
    members: list[Array]
    shares: list[Array]
    rows: Array
    asked: list[int]

    @classmethod
    def of(cls, fitted: Fitted, by: Any, bins: Any) -> "Subgroups":
        histogram, covariates = required(fitted.domain.histogram, "averages"), fitted.covariates
        names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        names = list(dict.fromkeys(map(str, names)))
        asked, n_axes = numbers_of(covariates, names, "by"), len(covariates.numeric)
        cuts, points = _bins_by_name(covariates, names, bins), histogram.points
        rows, keys, binned = _rows(fitted, histogram), [], {}
        for name, number in zip(names, asked, strict=True):
            if name in cuts:
                binned[name] = _cut(fitted, histogram, number, cuts[name], rows)
            elif number >= n_axes:
                keys.append(covariates.level_codes()[points.level, number - n_axes])
            elif len(fitted.domain.support.values[number]):
                keys.append(covariates.numeric[number].shown(points.z[:, number]))
            else:
                raise InputError(
                    f"{name!r} has over {MAX_LISTED} values, or many that under five rows share: "
                    "too many to average by. Pass bins (--bins), use table() for tau along it, or "
                    "contrast() to compare two values."
                )
        table = np.column_stack([np.zeros(len(points)), *keys])
        _, first, part = np.unique(table, axis=0, return_index=True, return_inverse=True)
        found = []
        for i, row in enumerate(first):
            own = np.flatnonzero(part.ravel() == i)
            for at in product(*(range(len(labels)) for labels, _ in binned.values())):
                share = np.ones(len(own))
                for k, (axis, (_, shares)) in zip(at, binned.items(), strict=True):
                    share *= shares[k, histogram.codes[own, asked[names.index(axis)]]]
                if share @ rows[own] >= 0.5 or not binned:
                    found.append((row, at, own[share > 0], share[share > 0]))
        firsts, places, members, parts = map(list, zip(*found, strict=True))
        labels = covariates.decode(points.take(np.array(firsts)))[names]
        for j, (name, (intervals, _)) in enumerate(binned.items()):
            labels[name] = pd.Categorical.from_codes([at[j] for at in places], intervals, True)
        sizes = [share @ rows[own] for own, share in zip(members, parts, strict=True)]
        return cls(labels, members, parts, np.rint(sizes).astype(np.int64), asked)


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
    fitted: Fitted, histogram: Histogram, axis: int, bins: Any, rows: Array
) -> tuple[pd.IntervalIndex, Array]:
    """The intervals, and by (interval, code of the histogram) the share of that code's rows."""
    column, support = fitted.covariates.numeric[axis], fitted.domain.support
    alone, listed = fitted.covariates.subset([column.name])[0], support.values[axis]
    ends = np.sort(column.shown(listed))[[0, -1]] if len(listed) else support.overall[axis, [0, -1]]
    span = pd.Series(ends)
    if column.kind == "date":
        span = alone.decode(Points(np.zeros(2, np.int64), ends[:, None]))[column.name]
    intervals, low, high = _intervals(span, bins, column, alone)
    by_code = np.bincount(histogram.codes[:, axis], rows, len(histogram.centres[axis]))
    if len(listed):
        values = column.shown(listed)
        after = values >= low[:, None] if intervals.closed_left else values > low[:, None]
        before = values <= high[:, None] if intervals.closed_right else values < high[:, None]
        shares = 1.0 * (after & before)
    else:
        start = _share_under(fitted, axis, low, not intervals.closed_left)[:, None]
        stop = _share_under(fitted, axis, high, intervals.closed_right)[:, None]
        upper = np.cumsum(by_code) / by_code.sum()
        lower = upper - by_code / by_code.sum()
        overlap = np.minimum(stop, upper) - np.maximum(start, lower)
        shares = np.where(overlap > 1e-9, overlap / np.maximum(upper - lower, 1e-300), 0)
    empty = shares @ by_code < 0.5
    # A number of bins spans the rounded ends, so that an outer one may well be empty.
    if empty.any() and not isinstance(bins, Integral):
        raise InputError(
            f"The bin {intervals[empty.argmax()]} leaves a subgroup empty: {column.name!r} lies "
            f"between {span[0]} and {span[1]}, and under five rows, if any, are in that bin. Merge "
            "it with a neighbour, or leave it out."
        )
    return intervals, shares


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
