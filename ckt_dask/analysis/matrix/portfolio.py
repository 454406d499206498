"""A copula's answers for a portfolio, and for users' later rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.backtest import Backtest
from ckt_dask.analysis.matrix.later import Later
from ckt_dask.analysis.matrix.places import decline
from ckt_dask.analysis.matrix.ranks import rows_at, rows_given
from ckt_dask.analysis.search.record import Json
from ckt_dask.copulas.densities import log_densities
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import STEP_VALUES
from ckt_dask.risk.risk import Portfolio, values_at_risk
from ckt_dask.rows.columns import read_variables
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.warning import warn

# From this shape on, a tail without a mean is within the noise of a few hundred peaks.
_WILD_SHAPE = 0.7
# With fewer peaks, so is one that a one-sided test at 5% cannot rule out.
_SHAPE_ERRORS = 1.645


def check_tails(copula: FittedCopula, what: str) -> None:
    if not copula.margins[0].tails:
        raise InputError(
            f"This copula was saved by an earlier release, which kept nothing for {what}. Refit it."
        )


def portfolio_of(copula: FittedCopula, weights: object, q: object) -> Portfolio:
    check_tails(copula, "the tails of a loss")
    names = copula.matrix.variables
    if not (isinstance(q, Real) and 1e-6 <= float(q) < 0.5):
        raise InputError(
            f"q={q!r} is not valid. Pass the chance of a worse loss, from 1e-06 to below 0.5: for "
            "the 99% value at risk, q=0.01."
        )
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(
            "weights is not a mapping. Give each variable's holding, such as "
            f"{{{names[0]!r}: 0.6, {names[1]!r}: 0.4}}."
        )
    given = {column_name(name): holding for name, holding in weights.items()}
    for name, holding in given.items():
        if name not in names and np.isnan(copula.dead.get(name, np.nan)):
            raise InputError(
                f"weights names {name!r}, which is not a variable of this copula. Use some of "
                f"{list(names[:12])}{' and so on' * (len(names) > 12)}."
            )
        if not (isinstance(holding, Real) and np.isfinite(float(holding))):
            raise InputError(f"The holding of {name!r} is {holding!r}. Give a finite number.")
    holdings = np.array([given.get(name, 0) for name in names], float)
    if not holdings.any():
        raise InputError(
            "weights holds nothing that varies. Give a variable a holding other than 0."
        )
    held = np.flatnonzero(holdings) if copula.family.for_many and len(names) > 2 else np.arange(2)
    sure = sum(given[name] * value for name, value in copula.dead.items() if name in given)
    return Portfolio(copula, held, holdings[held], float(sure))


def unbound_if_wild(portfolio: Portfolio, figures: pd.DataFrame) -> pd.DataFrame:
    """The risk figures, with no upper end for the shortfall if a held tail may have no mean."""
    copula = portfolio.copula
    for j, holding in zip(portfolio.held, portfolio.holdings, strict=True):
        margin = copula.margins[j]
        tail = margin.tails[int(holding < 0)]
        if not holding or np.isfinite(tail.bound):
            continue
        # The large-sample standard error of a Pareto shape. From a shape of 1 on there is no mean.
        error = (1 + tail.shape) / np.sqrt(margin.share * margin.n_rows)
        if tail.shape <= _WILD_SHAPE and tail.shape + _SHAPE_ERRORS * error < 1:
            continue
        if copula.matrix.strict:
            figures = figures.copy()
            figures.loc["expected_shortfall", "upper"] = np.inf
        else:
            warn(
                f"The tail of {copula.matrix.variables[j]!r} has a Pareto shape of "
                f"{tail.shape:.2f}, so it may have no mean. This copula was saved by an earlier "
                "release and keeps its figures. A refit gives the shortfall no upper end."
            )
        break
    return figures


def check_outside_masses(
    copula: FittedCopula, points: Points, share: Array, values: Json, q: float, upper: bool
) -> None:
    """Decline a tail whose edge lies within a point mass, which has rows on both sides of it."""
    if not copula.latent:
        return
    rows, cut = rows_given(copula, points, values), 1 - q if upper else q
    for name, margin in zip(copula.matrix.variables, copula.margins, strict=True):
        low, high = margin.mass_spans(rows).swapaxes(0, 1)
        if share @ ((low < cut) & (cut < high)).any(axis=0) > 0.25:
            decline(
                copula.matrix,
                f"The {cut:g} quantile of {name!r} lies within a value that many rows share, so no "
                "row shows whether it is beyond. Ask about the other tail (--tail) or another q, "
                "count the rows at that value in sample(n, at), or use cdf(u, at) for the latent "
                "variables' chance.",
            )
            return


def taus_at(copula: FittedCopula, forecaster: Forecaster | None, points: Points) -> Array:
    """The matrix's for the next time, by (point, variable, variable)."""
    matrix = copula.matrix
    if forecaster is None:
        return np.array([matrix.square(own) for own in matrix.tau(points).T])
    return _as_taus(np.concatenate([stack for _, stack in forecaster.at(matrix, points)]))


@dataclass(frozen=True)
class Days:
    """A copula along later rows. One that lacks a covariate gets no answer."""

    copula: FittedCopula
    forecaster: Forecaster | None
    later: Later

    def log_density(self) -> pd.Series:
        y, out = self._values(), np.full(len(self.later.frame), np.nan)
        for own, rows, tau in self._each():
            each = [m.spans(rows, y[own, j]) for j, m in enumerate(self.copula.margins)]
            out[own] = log_densities(self.copula.family, tau, np.dstack(each))
        return pd.Series(out, self.later.frame.index, name="log_density")

    def backtest(self, portfolio: Portfolio, q: float, time: str | None) -> Backtest:
        frame, some = self.later.frame, portfolio.holdings != 0
        loss = -self._values()[:, portfolio.held[some]] @ portfolio.holdings[some] - portfolio.sure
        at_risk, simulator = np.full(len(frame), np.nan), portfolio.daily(q)
        for own, rows, tau in self._each():
            at_risk[own] = values_at_risk(portfolio, simulator, rows, tau)
        columns = {"loss": loss, "value_at_risk": at_risk, "exceeded": loss > at_risk}
        times = pd.Index(frame[time]) if time in frame.columns else frame.index
        return Backtest(pd.DataFrame(columns, frame.index), q, times)

    def correlations(self) -> Iterator[tuple[Array, Array]]:
        """Some rows' numbers, and the copula's correlations there."""
        family = self.copula.family
        for own, _, tau in self._each():
            yield own, family.correlations(tau) if family.for_many else np.sin(np.pi / 2 * tau)

    def _values(self) -> Array:
        return read_variables(self.later.frame[list(self.copula.matrix.variables)]).values

    def _each(self) -> Iterator[tuple[Array, Rows, Array]]:
        """Some complete rows' numbers, those rows, and the copula's taus there."""
        copula, series = self.copula, self.later.series
        rows, complete = rows_at(copula.nuisance, series.points, self.later.frame)
        if self.forecaster is not None:
            along = self.forecaster.along(copula.matrix, series)
            parts = ((own[complete[own]], _as_taus(stack[complete[own]])) for own, stack in along)
        else:
            step, usable = max(STEP_VALUES // len(copula.margins) ** 2, 1), np.flatnonzero(complete)
            runs = (usable[i : i + step] for i in range(0, len(usable), step))
            parts = ((own, taus_at(copula, None, series.points.take(own))) for own in runs)
        for own, tau in parts:
            if len(own):
                yield own, rows.take(own), copula.own_taus(tau, rows.take(own))


def _as_taus(correlations: Array) -> Array:
    return 2 / np.pi * np.arcsin(correlations.clip(-1, 1))
