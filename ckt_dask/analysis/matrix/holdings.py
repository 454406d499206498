"""Users' holdings, read and checked: the same on every day, or a frame with a row for each time."""

from collections.abc import Mapping
from numbers import Real

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.times import dates_in
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name, select_columns
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.risk import LEAST_VINE_Q, Portfolio
from ckt_dask.rows import columns
from ckt_dask.rows.columns import Table


def check_tails(copula: FittedCopula, what: str) -> None:
    if not copula.margins[0].tails:
        raise InputError(
            f"This copula was saved by an earlier release, which kept nothing for {what}. Refit it."
        )


def check_q(copula: FittedCopula, q: object) -> None:
    check_tails(copula, "the tails of a loss")
    least = LEAST_VINE_Q if copula.vine else 1e-6
    if not (isinstance(q, Real) and least <= float(q) < 0.5):
        raise InputError(
            f"q={q!r} is not valid. Pass the chance of a worse loss, from {least:g} to below 0.5: "
            "for the 99% value at risk, q=0.01."
        )


def portfolio_of(copula: FittedCopula, weights: object) -> Portfolio:
    """From a mapping. The holdings of a variable that is named twice are added up."""
    names = copula.matrix.variables
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(
            "weights is not a mapping. Give each variable's holding, such as "
            f"{{{names[0]!r}: 0.6, {names[1]!r}: 0.4}}."
        )
    given = [(column_name(name), holding) for name, holding in weights.items()]
    for name, holding in given:
        _check_name(copula, name)
        if not (isinstance(holding, Real) and np.isfinite(float(holding))):
            raise InputError(f"The holding of {name!r} is {holding!r}. Give a finite number.")
    holdings = np.array([[holding for _, holding in given]], float)
    return _portfolio(copula, [name for name, _ in given], holdings)


def daily_portfolio(
    copula: FittedCopula, weights: Table, rows: pd.DataFrame, time: str | None
) -> Portfolio:
    """With the holdings for each of the `rows`. Both frames may have the column `time`."""
    if not isinstance(weights, pd.DataFrame):
        names = map(column_name, getattr(weights, "column_names", weights.columns))
        (weights,) = dask.compute(select_columns(weights, list(names)))
    weights = weights.set_axis(list(map(column_name, weights.columns)), axis=1)
    if time in weights.columns:
        weights = weights.set_index(time)
    for name, column in weights.items():
        _check_name(copula, name)
        if column.dtype.kind not in "iuf":
            raise InputError(f"The holdings of {name!r} are not numbers. Give finite numbers.")
    weights = weights.iloc[_places(weights.index, rows, time)]
    holdings = weights.to_numpy(float, na_value=np.nan)
    if len(gaps := np.argwhere(~np.isfinite(holdings))):
        row, column = gaps[0]
        raise InputError(
            f"The holding of {weights.columns[column]!r} at {weights.index[row]} is "
            f"{holdings[row, column]}. Give a finite number, and 0 for what is not held."
        )
    return _portfolio(copula, list(weights.columns), holdings)


def _places(index: pd.Index, rows: pd.DataFrame, time: str | None) -> Array:
    """Each row's among the weights: by its time if their `index` has times, or by its index."""
    wanted = pd.Index(rows[time]) if time in rows.columns else rows.index
    is_named = time is not None and index.name == time
    if index.equals(wanted) or (index.equals(rows.index) and not is_named):
        return np.arange(len(rows))
    have, sought = index, wanted
    of_weights, of_rows = dates_in(index), dates_in(wanted)
    if of_weights is not None and of_rows is not None:
        have, sought = _as_days(of_weights, of_rows)
    elif of_rows is not None and dates_in(rows.index) is None and not is_named:
        wanted = sought = rows.index
    if not have.is_unique:
        raise InputError(
            f"weights has more than one row for {index[have.duplicated()][0]}. Give each time one."
        )
    places = have.get_indexer(sought)
    if (places < 0).any():
        raise InputError(
            f"weights has no row for {wanted[places.argmin()]}. Index it by the rows' times. If "
            "holdings stand until the next row, pass weights.reindex(times, method='ffill')."
        )
    return places


def _as_days(*dates: pd.Index) -> list[pd.Index]:
    """Unless all have a time zone, each is taken as its clock shows it."""
    zoned = [getattr(own, "tz", None) is not None for own in dates]
    each = zip(dates, zoned, strict=True)
    alike = (
        own.tz_localize(None) if has_zone and not all(zoned) else own for own, has_zone in each
    )
    return [pd.Index(columns.read_time(own.to_series()).values[:, 0]) for own in alike]


def _check_name(copula: FittedCopula, name: str) -> None:
    names = copula.matrix.variables
    if name not in names and np.isnan(copula.dead.get(name, np.nan)):
        raise InputError(
            f"weights names {name!r}, which is not a variable of this copula. Use some of "
            f"{list(names[:12])}{' and so on' * (len(names) > 12)}."
        )


def _portfolio(copula: FittedCopula, given: list[str], values: Array) -> Portfolio:
    """`values` is by (row, one of the `given` names)."""
    names = copula.matrix.variables
    holdings, sure = np.zeros((len(values), len(names))), np.zeros(len(values))
    for name, column in zip(given, values.T, strict=True):
        if name in names:
            holdings[:, names.index(name)] += column
        else:
            sure += column * copula.dead[name]
    if len(values) and not holdings.any():
        raise InputError(
            "weights holds nothing that varies. Give a variable a holding other than 0."
        )
    held = np.flatnonzero(holdings.any(axis=0)) if len(names) > 2 else np.arange(2)
    return Portfolio(copula, held, holdings[:, held], sure)
