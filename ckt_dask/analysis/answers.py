"""Numbers to publish: averages over the rows, contrasts, and the covariates' importance."""

import warnings
from collections.abc import Collection, Mapping
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.table import beside, typed
from ckt_dask.checks import check_level
from ckt_dask.curves.domain import FEW_ROWS
from ckt_dask.curves.fitted import Fitted, required
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.support import MAX_LISTED
from ckt_dask.rows.tables import Points, concatenate

# The most bins of the histogram that one average visits. The error of that is in its interval.
_MOST_BINS = 8192


def average(fitted: Fitted, by: Any, level: float) -> pd.DataFrame:
    check_level(level)
    histogram = required(fitted.domain.histogram, "averages")
    names = [] if by is None else [str(n) for n in (by if pd.api.types.is_list_like(by) else [by])]
    asked = _numbers_of(fitted.covariates, names, "by")
    points, keys = histogram.points, []
    for name, number in zip(names, asked, strict=True):
        if number >= len(fitted.covariates.numeric):
            keys.append(
                fitted.covariates.level_codes()[
                    points.level, number - len(fitted.covariates.numeric)
                ]
            )
        elif len(fitted.domain.support.values[number]):
            keys.append(fitted.covariates.numeric[number].shown(points.z[:, number]))
        else:
            raise InputError(
                f"{name!r} has over {MAX_LISTED} values, too many to average by. Use table() for "
                "tau along it, or contrast() to compare two of its values."
            )
    table = np.column_stack([np.zeros(len(points)), *keys])
    _, first, part = np.unique(table, axis=0, return_index=True, return_inverse=True)
    rows = [
        _mean(fitted, np.flatnonzero(part.ravel() == i), [(1.0, {})], asked, level)
        for i in range(len(first))
    ]
    answers = pd.DataFrame(rows, columns=["tau", "lower", "upper", "pvalue"])
    return beside(fitted.covariates.decode(points.take(first))[names], answers)


def contrast(fitted: Fitted, at: Any, versus: Any, level: float) -> pd.DataFrame:
    check_level(level)
    histogram = required(fitted.domain.histogram, "contrasts")
    sides, asked = [], set()
    for sign, name, values in ((1.0, "at", at), (-1.0, "versus", versus)):
        if not isinstance(values, Mapping) or any(
            np.ndim(v) or pd.isna(v) for v in values.values()
        ):
            raise InputError(
                f"{name}={values!r} is not valid. Pass a dict with one value for each of some "
                "covariates, such as {'age': 40}."
            )
        sides.append((sign, {str(key): value for key, value in values.items()}))
        asked |= {*_numbers_of(fitted.covariates, list(sides[-1][1]), name)}
    answer = _mean(fitted, np.arange(len(histogram.level)), sides, asked, level)
    return pd.DataFrame([answer], columns=["difference", "lower", "upper", "pvalue"])


def importance(fitted: Fitted) -> pd.DataFrame:
    share, pvalue = required(fitted.tests.importance, "the covariates' importance")
    covariates = fitted.covariates
    names = [column.name for column in covariates.numeric + covariates.categorical]
    table = pd.DataFrame({"share": share, "pvalue": pvalue}, pd.Index(names, name="covariate"))
    return table.loc[[column.name for column in covariates.columns]]


def _numbers_of(covariates: Covariates, names: list[str], parameter: str) -> list[int]:
    """Each covariate's number, with the numeric ones first."""
    known = [column.name for column in covariates.numeric + covariates.categorical]
    if strays := [name for name in names if name not in known]:
        raise InputError(
            f"{parameter} names {strays[0]!r}, which tau does not vary with. Use one of {known}."
        )
    return [known.index(name) for name in names]


def _mean(
    fitted: Fitted,
    bins: Array,
    sides: list[tuple[float, dict[str, Any]]],
    asked: Collection[int],
    level: float,
) -> list[float]:
    """The mean over some bins of a signed sum of taus, each with some covariates set to values.

    Returns the estimate, the ends of its interval, and the p-value of a mean of 0.
    """
    histogram, fitted = required(fitted.domain.histogram, "averages"), fitted.portable()
    step = ceil(len(bins) / _MOST_BINS)
    bins = bins[::step]
    weight, squares = histogram.weight[bins].astype(float), histogram.squares[bins].astype(float)
    share, rows = weight / weight.sum(), histogram.points.take(bins)
    moved = [_moved(fitted, rows, values, share) for _, values in sides]
    points, signs = concatenate(moved), np.array([sign for sign, _ in sides])
    tau = fitted.evaluate(points, None)[0]
    each = signs @ tau.reshape(len(sides), -1)
    estimate = float(share @ each)
    if asked and _borrows(fitted, moved, share):
        warnings.warn(
            f"Some of these rows are in a level with under {FEW_ROWS} rows, whose tau is mostly "
            "borrowed from the other levels. Its interval is that of its own few rows. Merge such "
            "levels, or use levels='separate' for their own tau.",
            stacklevel=4,
        )
    if fitted.band is None:
        return [estimate, np.nan, np.nan, np.nan]
    (centre,), (error,) = fitted.combine(points, tau, np.outer(signs, share).reshape(1, -1), asked)
    # Other rows would have had other covariates, and so would other bins.
    sampling = (
        (squares + (step - 1) * weight**2) / step @ (each - estimate) ** 2 / weight.sum() ** 2
    )
    error = np.sqrt(error**2 + sampling)
    answer, most = fitted.band.of_mean if len(sides) == 1 else fitted.band.of_sum, len(sides)
    lower, upper, pvalue = answer(centre, error, level)
    lower, upper = np.clip([min(lower, estimate), max(upper, estimate)], -most, most)
    return [estimate, float(lower), float(upper), pvalue]


def _borrows(fitted: Fitted, sides: list[Points], share: Array) -> bool:
    borrowed = fitted.domain.borrowed
    return borrowed is not None and any(share @ (borrowed[s.level] > 0) > 0.5 for s in sides)


def _moved(fitted: Fitted, rows: Points, values: dict[str, Any], share: Array) -> Points:
    """The rows, with some of their covariates set to these values."""
    if not values:
        return rows
    covariates = fitted.covariates
    frame = covariates.decode(rows)
    for column in covariates.columns:
        if column.name in values:
            frame[column.name] = typed(pd.Series([values[column.name]]), column).iloc[0]
    points = covariates.points(covariates.read(frame))
    if (far := share @ fitted.extrapolated(points)) > 0.5:
        warnings.warn(
            f"With {values}, {far:.0%} of the rows would lie where no row does, so tau there is "
            "extrapolated. Compare values that the data have.",
            stacklevel=5,
        )
    return points
