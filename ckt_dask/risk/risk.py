"""A portfolio's value at risk and expected shortfall under a fitted copula."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.copulas.blend import BlendLaw
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.law import Law
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.copulas.tail_counts import THEIR_SUM
from ckt_dask.copulas.vines.law import VineLaw
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.doubts import Doubt, rival_spread
from ckt_dask.risk.flexible import BlendScenarios, VineScenarios
from ckt_dask.risk.scenarios import Grid, Losses, Scenarios, Simulator
from ckt_dask.risk.volatility.model import Scales
from ckt_dask.rows.tables import Points, Rows

# The draws of one question, as powers of two: their values in all, and their most and fewest. The
# most give a value at risk to about 0.2%, and a day of a backtest gives it to about 1%.
_VALUES, _MOST_DRAWS, _FEWEST_DRAWS, _DAILY_DRAWS = 21, 16, 10, 12
# A vine's draws hardly favour large losses, so so many of them lie beyond the value at risk, on a
# day of a backtest or for one question. That bounds q from below.
_VINE_LOSSES_DAILY, _VINE_LOSSES, LEAST_VINE_Q = 150, 300, 5e-4
# The draws tell nothing of a loss that is rarer than this.
_LEAST_CHANCE = 1e-6
# A robust estimate of a log scale has so many times the error that normal noise would leave, and
# one of a location so many.
_SCALE_ERROR, _LOCATION_ERROR = 1.3, 1.1
# A body that changes its shape has about so many times the variance of one that does not.
_FLEXIBLE = 2.5
# A Pareto tail and a smooth scale are approximations. Where a threshold or a penalty balances the
# two, the squared bias is about half of the variance.
_WITH_BIAS = 1.5**0.5


@dataclass(frozen=True)
class Portfolio:
    """The `holdings` of the variables that are `held`, and the `sure` gain of constant columns.

    Both have a first axis, with one entry for all rows or with one for each.
    """

    copula: FittedCopula
    held: Array
    holdings: Array
    sure: Array

    def on(self, rows: Array | slice) -> "Portfolio":
        if len(self.sure) == 1:
            return self
        return replace(self, holdings=self.holdings[rows], sure=self.sure[rows])

    def losses(self, y: Array) -> Array:
        """For each row of all the variables' values. Only a held one's gap makes it NaN."""
        gains = np.where(self.holdings == 0, 0, y[:, self.held] * self.holdings)
        return -gains.sum(axis=1) - self.sure

    def gains(self, rows: Rows, scales: Scales, ranks: Array) -> Array:
        """By (row, held variable, rank)."""
        ranks, margins = np.tile(ranks, (len(rows), 1)), self.copula.margins
        each = [scales.applied(margins[j].values(rows, ranks), j) for j in self.held]
        return np.stack(each, axis=1) * self.holdings[:, :, None]

    def scenarios(self, law: Law, q: float, power: int, vine_losses: int) -> Scenarios:
        """For laws like this one. A family gets two to this `power` of draws at each place."""
        if isinstance(law, BlendLaw):
            families = law.blend.families
            return BlendScenarios([Simulator(own, self.held, q, 2**power) for own in families])
        if isinstance(law, VineLaw):
            n_draws = 2 ** int(np.ceil(np.log2(max(vine_losses / q, 2**power))))
            count = max(n_draws >> int(np.log2(len(law.share))), 2**power)
            return VineScenarios(law.vine, self.held, law.x, n_draws, count)
        assert isinstance(law, Mixture)
        return Simulator(law.family, self.held, q, 2**power)

    def daily(self, points: Points, q: float) -> Scenarios:
        """For days at these points, each of which takes all the draws."""
        law = self.copula.law(points, np.empty((len(points), 0, 0)), share=np.ones(1))
        return self.scenarios(law, q, _DAILY_DRAWS, _VINE_LOSSES_DAILY)


def daily_figures(
    portfolio: Portfolio, scenarios: Scenarios, rows: Rows, scales: Scales, tau: Array, q: float
) -> Array:
    """By (row, value at risk or expected shortfall). Each row has its own taus."""
    ranks, out = scenarios.grid.ranks, []
    step = max(2_000_000 // (len(portfolio.held) * len(ranks)), 1)
    for run in (slice(i, i + step) for i in range(0, len(rows), step)):
        some = rows.take(run)
        law = portfolio.copula.law(Points(some.levels, some.z), tau[run])
        gains = portfolio.on(run).gains(some, scales.take(run), ranks)
        out += [losses.figures(q) for losses in scenarios.each(law, gains)]
    return np.array(out) - portfolio.sure[:, None]


def risk_figures(
    portfolio: Portfolio, law: Law, rows: Rows, scales: Scales, doubt: Doubt, q: float, level: float
) -> Array:
    """By (value at risk or expected shortfall, estimate or lower or upper)."""
    size = np.log2(len(rows) * len(portfolio.held))
    power = int(np.clip(_VALUES - np.ceil(size), _FEWEST_DRAWS, _MOST_DRAWS))

    def simulated(law: Law) -> tuple[Grid, Array, Losses]:
        scenarios = portfolio.scenarios(law, q, power, _VINE_LOSSES)
        gains = portfolio.gains(rows, scales, scenarios.grid.ranks)
        return scenarios.grid, gains, Losses.mixed(list(scenarios.each(law, gains)), law.share)

    grid, gains, losses = simulated(law)
    estimate, critical = losses.figures(q), special.ndtri((1 + level) / 2)
    middle = np.searchsorted(grid.ranks, 0.5)
    centre = -law.share @ gains[:, :, middle].sum(axis=1)
    error = _Errors(portfolio, law, rows, doubt, q, grid, gains, losses)(estimate, centre)
    rivals = rival_spread(
        portfolio.copula, law, lambda own: simulated(own)[2].figures(q) - estimate
    )
    half = critical * np.hypot(_WITH_BIAS * error, rivals)
    # A tail's error is a factor on its distance from the middle.
    distance = np.maximum(estimate - centre, half.max(axis=0) / 2 + 1e-300)
    ends = estimate + distance * np.expm1(np.array([[-1], [1]]) * half / distance)
    moved = (
        losses.figures(np.clip(q / _misfit(portfolio, law, rows, q), _LEAST_CHANCE, 0.5)) - estimate
    )
    ends += [np.minimum(moved, 0), np.maximum(moved, 0)]
    reach = (
        -gains[:, :, [0, -1]].max(axis=(0, 2)).sum(),
        -gains[:, :, [0, -1]].min(axis=(0, 2)).sum(),
    )
    ends = np.clip(ends, *reach)
    if portfolio.copula.matrix.strict:
        # A shortfall is never below its value at risk. An earlier release's fit keeps its ends.
        ends = np.maximum.accumulate(ends, axis=1)
    return np.column_stack([estimate, *ends]) - portfolio.sure


def _misfit(portfolio: Portfolio, law: Law, rows: Rows, q: float) -> float:
    """How many times as often as expected the rows' sums fall in the tail that makes the losses.

    It is 1 unless they contradict the copula. Over two variables held on both sides have no such
    tail.
    """
    copula, is_long = portfolio.copula, portfolio.holdings[0][portfolio.holdings[0] != 0] > 0
    counts = copula.counts
    if counts is None or len(is_long) < 2 or (counts.width > 2 and len(set(is_long)) > 1):
        return 1.0
    tail = int(not is_long[0]) + 2 * int(is_long[0] != is_long[-1])
    x = copula.covariates(Points(rows.levels, rows.z))
    for count in counts.near(x, law.share, tail, q, THEIR_SUM):
        if count.contradicted:
            return count.observed / (count.expected + 1e-300)
    return 1.0


@dataclass(frozen=True)
class _Errors:
    """Standard errors by the delta method, with the draws standing in for the sample's rows.

    A row moves each margin's quantiles, its location and scale near the place, and the taus. Its
    moves are added before they are squared, since dependent variables' errors go together.
    """

    portfolio: Portfolio
    law: Law
    rows: Rows
    doubt: Doubt
    q: float
    grid: Grid
    gains: Array
    losses: Losses

    def __call__(self, estimate: Array, centre: float) -> Array:
        losses, q = self.losses, self.q
        low, high = losses.value_at_risk(1.5 * q), losses.value_at_risk(0.6 * q)
        near, beyond = (low <= losses.loss) & (losses.loss <= high), losses.loss >= estimate[0]
        each = zip((near, beyond), estimate - centre, strict=True)
        return np.array([self._error(np.flatnonzero(own), distance) for own, distance in each])

    def _error(self, draws: Array, distance: float) -> float:
        """Of a figure that is the mean loss of these draws."""
        ranks, gains, chance = self.grid.ranks, self.gains, self.losses.chance
        nearest, normal = np.rint(self.losses.place).astype(np.int64), special.ndtri(ranks)
        weight, variable = np.zeros(gains.shape), np.arange(gains.shape[1])
        at = draws[:, None] // (len(chance) // len(gains)), variable, nearest[draws]
        np.add.at(weight, at, chance[draws, None] / (chance[draws].sum() + 1e-300))
        pull = np.sum(weight * np.gradient(gains, axis=2), axis=0) / np.gradient(ranks)
        of_quantiles = (pull @ ranks)[:, None] - np.cumsum(pull[:, ::-1], axis=1)[:, ::-1]
        low, middle, high = np.searchsorted(normal, [-1, 0, 1])
        spread = self.law.share @ (gains[:, :, high] - gains[:, :, low]) / 2
        outward = np.sum(weight * (gains - gains[:, :, [middle]]), axis=(0, 2))
        of_place = _LOCATION_ERROR * np.outer(spread, normal)
        of_place += _SCALE_ERROR * np.outer(outward, (normal**2 - 1) / 2)
        pooled, local = self._variances()
        of_taus = -distance * self._of_taus(normal[nearest])
        moves = [
            (of_quantiles * np.sqrt(pooled)[:, None])[variable, nearest].sum(axis=1),
            (of_place * np.sqrt(local)[:, None])[variable, nearest].sum(axis=1),
        ]
        everywhere = min(self.doubt.per_row, pooled.mean())
        moves[0] += of_taus * np.sqrt(everywhere)
        moves[1] += of_taus * np.sqrt(self.doubt.per_row - everywhere)
        of_volatility = outward * self.doubt.volatility[self.portfolio.held]
        # The squares of normal variables have the square of their correlation.
        variance = of_volatility @ self._correlation**2 @ of_volatility
        return float(np.sqrt(variance + sum(chance @ move**2 for move in moves)))

    def _variances(self) -> tuple[Array, Array]:
        """By variable, over a single row's: that of the pooled quantiles, and what a place adds."""
        pooled, local = [], []
        for margin in (self.portfolio.copula.margins[j] for j in self.portfolio.held):
            assert margin.plain is not None
            each = (1 if margin.is_plain else _FLEXIBLE) / margin.n_rows
            leverage = self.law.share @ margin.plain.leverage(self.rows)
            pooled.append(each)
            local.append(each * max(leverage - 1, 0) * self.doubt.local)
        return np.array(pooled), np.array(local)

    def _of_taus(self, normal: Array) -> Array:
        """Each draw's influence on the log of the portfolio's spread, through the correlations."""
        exposure = self.grid.exposures(self.gains.mean(axis=0))
        shares = exposure * (self._correlation @ exposure)
        return ((normal @ exposure) ** 2 - normal**2 @ shares) / (2 * abs(shares.sum()) + 1e-300)

    @property
    def _correlation(self) -> Array:
        """Of the held variables, over all the places."""
        held = self.portfolio.held
        tau = np.tensordot(self.law.share, self.law.tau, 1)[np.ix_(held, held)]
        return np.sin(np.pi / 2 * np.nan_to_num(tau))
