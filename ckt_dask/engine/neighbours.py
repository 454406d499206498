"""Scores from the pairs of neighbouring rows, pooled into cells: for one couple, or for many."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.adjusting import Margined
from ckt_dask.engine.findings import Ground
from ckt_dask.engine.fitter import Counted, CurveFitter, SplineSettings, runs_along_time
from ckt_dask.engine.means import MeanTerms
from ckt_dask.engine.memory import lag_correlations, long_run_ratios
from ckt_dask.engine.sizes import FEW_COUPLES, is_small
from ckt_dask.execution.runner import at_once, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, TOTAL, UNTIED
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.matrix import CurveSet, list_couples
from ckt_dask.model.splines import ExactPairs
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.compared import ComparedPairs
from ckt_dask.pairs.pooling.counting import CountedPairs, automatic_cells
from ckt_dask.pairs.pooling.couples import CouplePool, Grid
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Records

# A covariate with no more values has no jumps: any change between two of them could be gradual.
_FEW_VALUES = 12
# Every one of many couples holds all the cells, so there are only so many: by the number of axes,
# and along time.
_CELLS_OF_MANY = {1: 192, 2: 320}
_CELLS_OF_MORE_AXES = 768
_CELLS_ALONG_TIME = 512


def fit_one_couple(pairs: CountedPairs, ground: Ground, settings: SplineSettings) -> CurveSet:
    """From the pool that the paper's methods also learn from. Each batch of levels has a task."""
    blur = blur_of(pairs.pairing, len(pairs.cells))
    fitter = CurveFitter.of(pairs.rows, ground, settings, pairs.regions, blur, 1)
    exact = None
    if pairs.exact and settings.exact:
        exact = task(_exact_pairs, pairs.records(), pairs.pool)
    scores = at_once(_with_long_run, pairs.pool, _long_run(pairs.rows))
    splines = pairs.runner.spread(
        lambda number: task(fitter.fit_batch, scores, exact, number=number),
        range(len(fitter.batches)),
    )
    return pairs.runner.call("Fitting", fitter.finish, at_once(_of_pool, pairs.pool), splines)


def _long_run(rows: PreparedRows) -> Array | None:
    """By couple, as in `Scores`. A large table's curve is too slow to follow a memory's noise."""
    if rows.stretches is None or not is_small(rows) or not runs_along_time(rows):
        return None
    correlations = rows.runner.call("Surveying", lag_correlations, rows.sample())
    return long_run_ratios(correlations, list_couples(len(correlations)))


def _with_long_run(pool: Pool | CouplePool, long_run: Array | None) -> Scores:
    assert pool.scores is not None
    return replace(pool.scores, long_run=long_run)


def _exact_pairs(records: Records, pool: Pool) -> ExactPairs:
    return ExactPairs(records, pool.inflation.regions)


def _of_pool(pool: Pool) -> Counted:
    scores = pool.scores
    assert scores is not None
    totals = pool.totals[:, None]
    rows = scores.moments.by_region(scores.moments.n_rows, scores.n_regions)
    n_untied = totals[COUNT] * totals[UNTIED] / totals[TOTAL]
    return Counted(scores, rows, totals[COUNT], n_untied, scores.weight.sum(axis=1) / totals[TOTAL])


class ManyCouples:
    """The same pairs for every couple. Each variable is compared once, and a couple counts bits."""

    def __init__(
        self,
        read: PreparedRows,
        ground: Ground,
        margined: Margined,
        mode: NearbyPairs,
        rule: str,
        settings: SplineSettings,
        max_cells: int | str | None = "auto",
    ) -> None:
        """The rows lose their blocks."""
        removal = margined.removal
        rows = read.changed(removal) if removal.margins else read
        self.couples = list_couples(len(rows.reading.variables))
        self.long_run = _long_run(rows)
        n_cells = max_cells if isinstance(max_cells, int) else _n_cells(rows, len(self.couples))
        self.pairs = ComparedPairs(pair_up(mode, rows), rule, n_cells, removal.tied)
        self.description = self.pairs.pairing.description
        self.ground = ground
        self.settings = settings
        # Two tied variables' like locations can still invent this tau within their reach.
        both_tied = np.isin(self.couples, removal.tied).all(axis=1)
        self.doubt = np.hypot(margined.doubt, both_tied * self.pairs.layout.reach**2 / 10)
        self.fitter = self._fitter(len(self.couples))

    def fit_couples(self) -> CurveSet:
        def pool(some: Array) -> Delayed:
            return self.pairs.pool(self.couples[some], doubt=self.doubt[some, None])

        each = list(np.arange(len(self.couples))[:, None])
        curves, self.share = self._fit("Fitting couples", self.fitter, pool, each)
        return curves

    def fit_means(
        self, curves: CurveSet, curve_of: Array, members: list[Array], pooled: bool
    ) -> CurveSet:
        """The mean over each list of `members` among the couples, smoothed as one curve.

        Each couple has the curve that `curve_of` numbers. Couples that are `pooled` share theirs.
        """
        points = self.pairs.grid.points
        terms = MeanTerms.of(curves, curve_of, self.share, points)
        terms = terms.pooled(members, self.share) if pooled else terms
        doubt = np.hypot(terms.doubt, self.doubt[:, None].astype(np.float32))

        def pool(some: Array) -> Delayed:
            lists = [members[number] for number in some]
            index = np.concatenate(lists)
            ends = np.cumsum([len(own) for own in lists])
            doubts = np.array([doubt[own].sum(axis=0) / max(len(own), 1) for own in lists])
            means = ends, terms.tau[index], terms.factor[index]
            return self.pairs.pool(self.couples[index], *means, doubt=doubts)

        return self._fit("Fitting means", self._fitter(len(members)), pool, members)[0]

    def _fitter(self, n_curves: int) -> CurveFitter:
        pairs = self.pairs
        blur = blur_of(pairs.pairing, len(pairs.layout.cells))
        return CurveFitter.of(
            pairs.rows, self.ground, self.settings, pairs.grid.regions, blur, n_curves
        )

    def _fit(
        self,
        stage: str,
        fitter: CurveFitter,
        pool: Callable[[Array], Delayed],
        members: list[Array],
    ) -> tuple[CurveSet, Array]:
        """The curves of these couples, and by (curve, cell) their share of all pairs' weight."""
        n_curves = len(members)
        layout = self.pairs.layout
        step = fitter.per_task(len(layout.cells), max(layout.n_units, 24))
        runs = np.array_split(np.arange(n_curves), -(-n_curves // step))
        fit = _PoolFit(fitter, self.pairs.grid)

        def fit_run(some: Array) -> Delayed:
            long_run = None
            if self.long_run is not None:
                each = [self.long_run[members[curve]] for curve in some]
                long_run = np.array([own.mean() if len(own) else 1 for own in each])
            return task(fit, pool(some), long_run=long_run)

        tasks = self.pairs.runner.spread(fit_run, runs)
        curves, shares = zip(*self.pairs.runner.compute(stage, tasks), strict=True)
        return CurveSet.join(curves), np.concatenate(shares)


@dataclass(frozen=True, repr=False)
class _PoolFit:
    fitter: CurveFitter
    grid: Grid

    def __call__(self, pool: CouplePool, long_run: Array | None) -> tuple[CurveSet, Array]:
        scores = _with_long_run(pool, long_run)
        grid = self.grid
        n_pairs = scores.count.sum(axis=1)
        weight_per_pair = grid.load.sum() / grid.n_pairs.sum()
        to_tau_a = scores.weight.sum(axis=1) / weight_per_pair / n_pairs.clip(1)
        curves = self.fitter(Counted(scores, pool.rows, n_pairs, pool.n_untied, to_tau_a))
        return curves, (scores.weight / grid.load).astype(np.float32)


def _n_cells(rows: PreparedRows, n_couples: int) -> float:
    if n_couples <= FEW_COUPLES:
        return automatic_cells(rows)
    n_cells = _CELLS_OF_MANY.get(len(rows.periods), _CELLS_OF_MORE_AXES)
    n_cells *= np.sqrt(len(rows.support.rows))
    if rows.stretches is not None or any(own.kind == "date" for own in rows.covariates.numeric):
        n_cells = max(n_cells, _CELLS_ALONG_TIME)
    return min(n_cells, rows.n_rows / 4)


def steppable_widths(rows: PreparedRows, widths: Array | float = 0.0) -> Array:
    """As `Blur.widths`, which is infinite along an axis that may have no steps."""
    few = np.array([0 < len(values) <= _FEW_VALUES for values in rows.support.values])
    return np.where(few, np.inf, widths)


def blur_of(pairing: Pairing, n_cells: int) -> Blur:
    """Each part is the standard deviation of a row's distance from the record that it counts in."""
    rows = pairing.rows
    reach = pairing.reach
    level_rows = np.maximum(rows.support.rows, 1)
    power = 1 / max(np.isfinite(steppable_widths(rows)).sum(), 1)
    shares = level_rows / rows.n_rows
    if all(len(values) for values in rows.support.values):
        # Discrete values leave most of the cells unused, and those that they take have no width.
        n_cells = max(n_cells, 1024)
    in_cell = np.minimum(1 / (n_cells * shares), 1) ** power
    if reach.widths is not None:
        return Blur(in_cell / 12**0.5, steppable_widths(rows, reach.widths / 20**0.5))
    stratum_rows = level_rows * rows.survey.stratum_rows / (level_rows @ shares)
    in_pair = np.minimum(reach.k / stratum_rows, 1) ** power
    variance = (in_cell**2 + in_pair**2) / 12 + reach.jitter**2 / 6
    return Blur(np.sqrt(variance), steppable_widths(rows))
