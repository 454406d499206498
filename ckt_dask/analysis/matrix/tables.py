"""A matrix's curves as labelled tables."""

from collections.abc import Iterable, Mapping

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.matrix.couples import Couples
from ckt_dask.analysis.matrix.places import (
    curves_without_rows,
    is_far,
    locate,
    note_extrapolation,
    require_rows,
    values_of,
)
from ckt_dask.analysis.table import Places, beside, places
from ckt_dask.checks import check_choice, check_level
from ckt_dask.engine.findings import fitted_couple
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.model.matrix import FittedMatrix, points_of
from ckt_dask.model.score_tests import false_discovery_rates
from ckt_dask.rows.tables import Points

_NULLS = "constant", "zero"
# The places that an average over the rows visits.
MOST_AVERAGED = 1024
# With more couples, the default grid is coarse.
_MANY_COUPLES, _FEW_STEPS = 1000, 11


def taus_at(matrix: FittedMatrix, at: Places) -> Array:
    """As `square_at`, but a place that no rows are near is refused."""
    values = values_of(matrix.mean, at)
    points, share = locate(matrix.mean, values, MOST_AVERAGED)
    way_out = "use table(at), which has intervals"
    require_rows(matrix, values, points, share, way_out, of_every_couple=not matrix.strict)
    return square_at(matrix, at)


def square_at(matrix: FittedMatrix, at: Places) -> Array:
    """Every couple's value at one place. It is NaN for a couple that has no rows near there."""
    values = values_of(matrix.mean, at)
    points, share = locate(matrix.mean, values, MOST_AVERAGED)
    tau = mean_taus(matrix, points, share)
    if matrix.strict:
        far = is_far(matrix, values, points, share)
        tau[far | curves_without_rows(matrix, values, points, share)] = np.nan
    return matrix.square(tau)


def mean_taus(matrix: FittedMatrix, points: Points, share: Array) -> Array:
    """By curve, its mean over the points."""
    runs = (slice(i, i + 64) for i in range(0, len(points), 64))
    return np.sum([matrix.tau(points.take(run)) @ share[run] for run in runs], axis=0)


def couples_table(matrix: FittedMatrix, couples: Couples, at: Places, level: float) -> pd.DataFrame:
    steps = 100 if len(matrix.curve_of) <= _MANY_COUPLES else _FEW_STEPS
    frame, averaged = _places(matrix.mean, at, level, steps)
    if averaged:
        fits = (_curve(matrix, curve) for curve in range(len(matrix.curves)))
        values = np.stack([_averages(matrix.mean, fit, averaged, level) for fit in fits], axis=1)
        for points, share in averaged:
            note_extrapolation(matrix, points, share)
    else:
        points, complete = _points(matrix.mean, frame)
        values = np.where(complete, matrix.evaluate(points, level), np.nan)
        note_extrapolation(matrix, points.take(complete), asked=at is not None)
    return by_couple_and_place(couples, frame, values)


def by_couple_and_place(
    couples: Couples, frame: pd.DataFrame, values: Iterable[Array]
) -> pd.DataFrame:
    """The `values` are tau, lower and upper, each by (curve, one of the places in the `frame`)."""
    names = _answers(couples.common)
    columns = {name: own[couples.shared].ravel() for name, own in zip(names, values, strict=True)}
    answers = couples.frame(columns, repeats=len(frame))
    where = frame.iloc[np.arange(len(answers)) % len(frame)]
    table = beside(where.reset_index(drop=True), answers)
    return table[["first", "second", *table.columns[: frame.shape[1]], *names]]


def mean_table(matrix: FittedMatrix, at: Places, level: float) -> pd.DataFrame:
    mean = matrix.mean
    frame, averaged = _places(mean, at, level, 100)
    if averaged:
        values = _averages(mean, mean, averaged, level)
        for points, share in averaged:
            note_extrapolation(matrix, points, share)
    else:
        points, complete = _points(mean, frame)
        values = np.where(complete, mean.evaluate(points, level), np.nan)
        note_extrapolation(matrix, points.take(complete), asked=at is not None)
    return beside(frame, pd.DataFrame(dict(zip(_answers(mean), values, strict=True))))


def tests_table(matrix: FittedMatrix, couples: Couples, null: str | None) -> pd.DataFrame:
    """Couples that share a curve share its one test."""
    if matrix.curves.cells is None:
        # A matrix that an earlier release saved keeps its tests.
        null = null or "constant"
    null = null_for(matrix.mean, null)
    if null == "zero" and matrix.curves.cells is not None and not matrix.mean.covariates.columns:
        return couples.table(0.95)[["first", "second", "pvalue", "qvalue"]]
    pvalue = matrix.curves.tests[:, _NULLS.index(null), 1]
    qvalue = false_discovery_rates(pvalue)
    return couples.frame({"pvalue": pvalue[matrix.curve_of], "qvalue": qvalue[matrix.curve_of]})


def null_for(fitted: Fitted, null: str | None) -> str:
    """With nothing to vary along, a tau cannot fail to be constant."""
    if null is None:
        return "constant" if fitted.covariates.columns else "zero"
    check_choice("null", null, _NULLS)
    return null


def places_of(fitted: Fitted, at: Places, level: float) -> pd.DataFrame:
    """The covariates of a table's lines."""
    return _places(fitted, at, level, _FEW_STEPS)[0]


def _answers(fitted: Fitted) -> tuple[str, ...]:
    return fitted.measure.column, "lower", "upper"


def _places(
    fitted: Fitted, at: Places, level: float, steps: int
) -> tuple[pd.DataFrame, list[tuple[Points, Array]]]:
    """The table's covariates, and if it leaves some out, the points that each row averages over."""
    check_level(level)
    covariates = fitted.covariates
    if isinstance(at, pd.Series) and {c.name for c in covariates.columns} & set(map(str, at.index)):
        at = values_of(fitted, at)
    if at is None or (isinstance(at, Mapping) and not at and not covariates.columns):
        return covariates.decode(default_points(fitted, steps)), []
    if not isinstance(at, Mapping) or {c.name for c in covariates.columns} <= set(at):
        if isinstance(at, Mapping):
            values_of(fitted, dict.fromkeys(at, 0))
        return dask.compute(places(fitted, at))[0], []
    frame = pd.DataFrame(at if any(map(np.ndim, at.values())) else [at])
    rows = frame.to_dict("records") or [{}]
    return frame, [locate(fitted, values_of(fitted, row), MOST_AVERAGED) for row in rows]


def _points(fitted: Fitted, frame: pd.DataFrame) -> tuple[Points, Array]:
    """The points, with any value in place of a missing one, and which had none missing."""
    points = fitted.covariates.points(fitted.covariates.read(frame))
    complete = (points.level >= 0) & ~np.isnan(points.z).any(axis=1)
    return Points(points.level.clip(0), np.nan_to_num(points.z)), complete


def _curve(matrix: FittedMatrix, curve: int) -> Fitted | None:
    return fitted_couple(matrix, curve, ("", "")) if matrix.has_curve(curve) else None


def _averages(
    common: Fitted, fitted: Fitted | None, averaged: list[tuple[Points, Array]], level: float
) -> Array:
    """By (tau or lower or upper, place): a curve's mean over each place's points."""
    out = np.full((3, len(averaged)), np.nan)
    if fitted is None:
        return out
    for answer, (points, share) in zip(out.T, averaged, strict=True):
        points = points_of(fitted, common.covariates.decode(points))
        answer[0] = share @ (tau := fitted.evaluate(points, None)[0])
        if fitted.band is not None and np.isfinite(answer[0]):
            (centre,), (error,) = fitted.combine(points, tau, share[None], ())
            # Levels without pairs could have any tau.
            unknown = share @ np.isin(points.level, fitted.domain.unpaired)
            lower, upper, _ = fitted.band.of_mean(centre, error, level)
            answer[1:] = min(lower - 2 * unknown, answer[0]), max(upper + 2 * unknown, answer[0])
    return np.clip(out, -1, 1)
