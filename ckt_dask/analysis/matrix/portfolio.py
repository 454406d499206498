"""A copula's answers for a portfolio, and for users' later rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.backtest import Backtest
from ckt_dask.analysis.matrix.later import Later
from ckt_dask.analysis.matrix.places import decline
from ckt_dask.analysis.matrix.ranks import rows_given
from ckt_dask.analysis.search.record import Json
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.desk import desk_value_at_risk
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import STEP_VALUES
from ckt_dask.risk.risk import Portfolio, daily_figures
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.warning import warn

# From this shape on, a tail without a mean is within the noise of a few hundred peaks.
_WILD_SHAPE = 0.7
# With fewer peaks, so is one that a one-sided test at 5% cannot rule out.
_SHAPE_ERRORS = 1.645


def unbound_if_wild(portfolio: Portfolio, figures: pd.DataFrame) -> pd.DataFrame:
    """The risk figures, with no upper end for the shortfall if a held tail may have no mean."""
    copula = portfolio.copula
    for j, holding in zip(portfolio.held, portfolio.holdings[0], strict=True):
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
        later, out = self.later, np.full(len(self.later.frame), np.nan)
        y = later.scales.removed(later.rows.y)
        for own, rows, tau in self._each():
            each = [m.spans(rows, y[own, j]) for j, m in enumerate(self.copula.margins)]
            law = self.copula.law(later.series.points.take(own), tau)
            out[own] = law.log_densities(np.dstack(each))
        return pd.Series(out, later.frame.index, name="log_density")

    def backtest(self, portfolio: Portfolio, q: float, time: str | None) -> Backtest:
        """Some row has all its covariates."""
        later, frame = self.later, self.later.frame
        figures = np.full((len(frame), 2), np.nan)
        scenarios = portfolio.daily(later.series.points.take(later.rows.complete), q)
        for own, rows, tau in self._each():
            scales = later.scales.take(own)
            figures[own] = daily_figures(portfolio.on(own), scenarios, rows, scales, tau, q)
        figures[later.warming_up] = np.nan
        loss, (at_risk, shortfall) = portfolio.losses(later.rows.y), figures.T
        columns = {"loss": loss, "value_at_risk": at_risk, "exceeded": loss > at_risk}
        days = pd.DataFrame(columns | {"expected_shortfall": shortfall}, frame.index)
        times = pd.Index(frame[time]) if time in frame.columns else frame.index

        holdings = np.broadcast_to(portfolio.holdings, (len(frame), len(portfolio.held)))
        order = np.argsort(later.series.time, kind="stable")
        order = order[(holdings.any(axis=1) & ~np.isnan(loss + at_risk))[order]]
        desk, sure = np.empty(0), portfolio.on(order).sure
        if len(order):
            y, first = later.rows.y[np.ix_(order, portfolio.held)], at_risk[order[0]] + sure[0]
            desk = desk_value_at_risk(y, holdings[order], first, q) - sure
        return Backtest(days, q, times, order, desk, int(later.warming_up.sum()))

    def correlations(self) -> Iterator[tuple[Array, Array]]:
        """Some rows' numbers, and the copula's correlations there."""
        # A blend has no one parameter for each couple.
        family = Family("gaussian") if self.copula.blend else self.copula.family
        for own, _, tau in self._each():
            yield own, family.correlations(tau) if family.for_many else np.sin(np.pi / 2 * tau)

    def _each(self) -> Iterator[tuple[Array, Rows, Array]]:
        """Some complete rows' numbers, those rows, and the copula's taus there."""
        copula, series, rows = self.copula, self.later.series, self.later.rows
        complete = rows.complete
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
