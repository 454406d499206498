"""A portfolio's value at risk and expected shortfall under a fitted copula."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.doubts import Doubt, rival_spread
from ckt_dask.risk.scenarios import Losses, Simulator
from ckt_dask.rows.tables import Rows

# The draws of one question, as powers of two: their values in all, and their most and fewest. The
# most give a value at risk to about 0.2%, and a day of a backtest gives it to about 1%.
_VALUES, _MOST_DRAWS, _FEWEST_DRAWS, _DAILY_DRAWS = 21, 16, 10, 12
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
    """The `holdings` of the variables that are `held`, and the `sure` gain of constant columns."""

    copula: FittedCopula
    held: Array
    holdings: Array
    sure: float

    def gains(self, rows: Rows, ranks: Array) -> Array:
        """By (row, held variable, rank)."""
        ranks = np.tile(ranks, (len(rows), 1))
        each = [self.copula.margins[j].values(rows, ranks) for j in self.held]
        return np.stack(each, axis=1) * self.holdings[:, None]

    def parameters(self, family: Family, tau: Array) -> Array:
        """What a simulator takes, for the held variables."""
        own = tau[:, self.held][:, :, self.held]
        return family.correlations(own) if family.for_many else own

    def simulator(self, family: Family, q: float, power: int) -> Simulator:
        return Simulator(family, len(self.held), q, 2**power)

    def daily(self, q: float) -> Simulator:
        return self.simulator(self.copula.family, q, _DAILY_DRAWS)


def values_at_risk(portfolio: Portfolio, simulator: Simulator, rows: Rows, tau: Array) -> Array:
    """One for each row, with its own taus."""
    out, step = [], max(2_000_000 // (len(portfolio.held) * len(simulator.ranks)), 1)
    for run in (slice(i, i + step) for i in range(0, len(rows), step)):
        parameters = portfolio.parameters(simulator.family, tau[run])
        each = zip(parameters, portfolio.gains(rows.take(run), simulator.ranks), strict=True)
        out += [simulator(*day).value_at_risk(simulator.q) for day in each]
    return np.array(out) - portfolio.sure


def risk_figures(
    portfolio: Portfolio, mixture: Mixture, rows: Rows, doubt: Doubt, q: float, level: float
) -> Array:
    """By (value at risk or expected shortfall, estimate or lower or upper)."""
    size = np.log2(len(rows) * len(portfolio.held))
    power = int(np.clip(_VALUES - np.ceil(size), _FEWEST_DRAWS, _MOST_DRAWS))

    def simulated(family: Family) -> tuple[Simulator, Array, Losses]:
        simulator = portfolio.simulator(family, q, power)
        gains = portfolio.gains(rows, simulator.ranks)
        each = list(map(simulator, portfolio.parameters(family, mixture.tau), gains))
        chance = np.outer(mixture.share, each[0].chance).ravel()
        loss, place = (np.concatenate([getattr(own, n) for own in each]) for n in ("loss", "place"))
        return simulator, gains, Losses(loss, chance, place)

    simulator, gains, losses = simulated(mixture.family)
    estimate, critical = losses.figures(q), special.ndtri((1 + level) / 2)
    middle = np.searchsorted(simulator.ranks, 0.5)
    centre = -mixture.share @ gains[:, :, middle].sum(axis=1)
    error = _Errors(portfolio, mixture, rows, doubt, simulator, gains, losses)(estimate, centre)
    rivals = rival_spread(portfolio.copula, lambda own: simulated(own)[2].figures(q) - estimate)
    half = critical * np.hypot(_WITH_BIAS * error, rivals)
    # A tail's error is a factor on its distance from the middle.
    distance = np.maximum(estimate - centre, half.max(axis=0) / 2 + 1e-300)
    ends = estimate + distance * np.expm1(np.array([[-1], [1]]) * half / distance)
    reach = (
        -gains[:, :, [0, -1]].max(axis=(0, 2)).sum(),
        -gains[:, :, [0, -1]].min(axis=(0, 2)).sum(),
    )
    return np.column_stack([estimate, *np.clip(ends, *reach)]) - portfolio.sure


@dataclass(frozen=True)
class _Errors:
    """Standard errors by the delta method, with the draws standing in for the sample's rows.

    A row moves each margin's quantiles, its location and scale near the place, and the taus. Its
    moves are added before they are squared, since dependent variables' errors go together.
    """

    portfolio: Portfolio
    mixture: Mixture
    rows: Rows
    doubt: Doubt
    simulator: Simulator
    gains: Array
    losses: Losses

    def __call__(self, estimate: Array, centre: float) -> Array:
        losses, q = self.losses, self.simulator.q
        low, high = losses.value_at_risk(1.5 * q), losses.value_at_risk(0.6 * q)
        near, beyond = (low <= losses.loss) & (losses.loss <= high), losses.loss >= estimate[0]
        each = zip((near, beyond), estimate - centre, strict=True)
        return np.array([self._error(np.flatnonzero(own), distance) for own, distance in each])

    def _error(self, draws: Array, distance: float) -> float:
        """Of a figure that is the mean loss of these draws."""
        ranks, gains, chance = self.simulator.ranks, self.gains, self.losses.chance
        nearest, normal = np.rint(self.losses.place).astype(np.int64), special.ndtri(ranks)
        weight, variable = np.zeros(gains.shape), np.arange(gains.shape[1])
        at = draws[:, None] // self.simulator.count, variable, nearest[draws]
        np.add.at(weight, at, chance[draws, None] / (chance[draws].sum() + 1e-300))
        pull = np.sum(weight * np.gradient(gains, axis=2), axis=0) / np.gradient(ranks)
        of_quantiles = (pull @ ranks)[:, None] - np.cumsum(pull[:, ::-1], axis=1)[:, ::-1]
        low, middle, high = np.searchsorted(normal, [-1, 0, 1])
        spread = self.mixture.share @ (gains[:, :, high] - gains[:, :, low]) / 2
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
        return float(np.sqrt(sum(chance @ move**2 for move in moves)))

    def _variances(self) -> tuple[Array, Array]:
        """By variable, over a single row's: that of the pooled quantiles, and what a place adds."""
        pooled, local = [], []
        for margin in (self.portfolio.copula.margins[j] for j in self.portfolio.held):
            assert margin.plain is not None
            each = (1 if margin.is_plain else _FLEXIBLE) / margin.n_rows
            leverage = self.mixture.share @ margin.plain.leverage(self.rows)
            pooled.append(each)
            local.append(each * max(leverage - 1, 0) * self.doubt.local)
        return np.array(pooled), np.array(local)

    def _of_taus(self, normal: Array) -> Array:
        """Each draw's influence on the log of the portfolio's spread, through the correlations."""
        held, exposure = self.portfolio.held, self.simulator.exposures(self.gains.mean(axis=0))
        tau = np.tensordot(self.mixture.share, self.mixture.tau, 1)[np.ix_(held, held)]
        shares = exposure * (np.sin(np.pi / 2 * np.nan_to_num(tau)) @ exposure)
        return ((normal @ exposure) ** 2 - normal**2 @ shares) / (2 * abs(shares.sum()) + 1e-300)
