"""A matrix's correlations with their labels: plain, shrunk, and for later rows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.later import Later, required_forecaster
from ckt_dask.analysis.matrix.places import locate, require_rows, values_of
from ckt_dask.analysis.matrix.tables import MOST_AVERAGED, mean_taus
from ckt_dask.analysis.table import Places
from ckt_dask.copulas.elliptical import correlation_of
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.shrinkage import as_tau
from ckt_dask.warning import warn

_MOST_PLACES = 128
_WAYS_OUT = "use table(at), which has intervals, or forecast(rows), which carries the curves on"


def check_kendall(of_rho: bool, what: str) -> None:
    if of_rho:
        raise InputError(f"{what} rests on Kendall's tau. Fit without measure='spearman'.")


def correlation_at(
    matrix: FittedMatrix, forecaster: Forecaster | None, at: Places, shrunk: bool | None
) -> Array:
    """With None for `shrunk`, they are shrunk unless an earlier release saved the fit."""
    if shrunk is False:
        return _plain_correlation(matrix, forecaster, at)
    # Format 2 has no shrinkage, and format 3 has none that holds for rho.
    can_shrink = forecaster is not None and forecaster.shrinkage.measure == matrix.mean.measure.name
    if shrunk is None and not matrix.strict and len(matrix.variables) > 2:
        warn(
            "This matrix was saved by an earlier release, so its correlations are the unshrunk "
            f"ones that it gave then. {'shrunk=True' if can_shrink else 'A refit'} shrinks them."
        )
    if shrunk is None:
        shrunk = matrix.strict
    if not shrunk:
        return _plain_correlation(matrix, forecaster, at)
    forecaster = required_forecaster(forecaster if can_shrink else None, "shrinkage")
    return _shrunk_correlation(matrix, forecaster, at)


def _plain_correlation(matrix: FittedMatrix, forecaster: Forecaster | None, at: Places) -> Array:
    values = values_of(matrix.mean, at)
    points, share = locate(matrix.mean, values, MOST_AVERAGED)
    require_rows(matrix, values, points, share, _WAYS_OUT)
    tau = as_tau(matrix, matrix.square(mean_taus(matrix, points, share)))
    out = np.eye(len(matrix.variables))
    live = forecaster.live if forecaster else np.arange(len(out))
    among_live = np.ix_(live, live)
    out[among_live] = correlation_of(tau[among_live])
    return out


def _shrunk_correlation(matrix: FittedMatrix, forecaster: Forecaster, at: Places) -> Array:
    values = values_of(matrix.mean, at)
    points, share = locate(matrix.mean, values, _MOST_PLACES)
    if not forecaster.only_forecasts:
        require_rows(matrix, values, points, share, _WAYS_OUT)
    out, live = np.eye(len(matrix.variables)), forecaster.live
    each = (np.tensordot(share[own], stack, 1) for own, stack in forecaster.at(matrix, points))
    out[np.ix_(live, live)] = sum(each)
    np.fill_diagonal(out, 1)
    return out


def forecast_table(matrix: FittedMatrix, forecaster: Forecaster, later: Later) -> pd.DataFrame:
    check_kendall(matrix.mean.measure.graded, "A forecast")
    parts, live = forecaster.along(matrix, later.series), forecaster.live
    return stacked(parts, later.frame.index, list(matrix.variables), live)


def stacked(
    parts: Iterable[tuple[Array, Array]], index: pd.Index, names: list[str], live: Array
) -> pd.DataFrame:
    """Rows' matrices of the `live` variables, one above another. A row without one gets NaN."""
    out = np.full((len(index), len(names), len(names)), np.nan)
    for own, stack in parts:
        if len(live) == len(names):
            out[own] = stack
        else:
            out[own] = np.eye(len(names))
            out[np.ix_(own, live, live)] = stack
    levels = [index.get_level_values(i).repeat(len(names)) for i in range(index.nlevels)]
    each = pd.Index(names).take(np.tile(np.arange(len(names)), len(index)))
    labels = pd.MultiIndex.from_arrays([*levels, each], names=[*index.names, None])
    return pd.DataFrame(out.reshape(-1, len(names)), labels, names, copy=False)
