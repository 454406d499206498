"""Fit curves to rows that are scored against any partners: in one task, or over many blocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.adjusting import Margined
from ckt_dask.engine.condensing import TableTotals, condensed
from ckt_dask.engine.findings import Ground
from ckt_dask.engine.fitter import Counted, CurveFitter, SplineSettings, Tested
from ckt_dask.engine.labelling import TermColumns
from ckt_dask.engine.lots import Dealer, Lots
from ckt_dask.engine.memory import lag_correlations, long_run_ratios
from ckt_dask.engine.neighbours import steppable_widths
from ckt_dask.engine.partners import Couples, Means, Scorer
from ckt_dask.engine.sizes import SMALL_TABLE, is_small
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import Removal
from ckt_dask.model.jumps.by_axis import SEARCHED_BINS
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.matrix import CurveSet, Splines, list_couples, taus_of
from ckt_dask.model.smoother import Start
from ckt_dask.model.splines import with_indexes
from ckt_dask.pairs.modes import Mode
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points, Rows

# A step on a large table errs as far as the sample's X'WX does. Another pass is made if that would
# add this share to the coefficients' variance.
_LEAK = 0.05
_MOST_PASSES = 4
# A large table places a step only as closely as about so many bins of its tables do.
_CONDENSED_BINS = 64
# The arrays by row that a curve needs at once.
_VALUES_PER_ROW = 24
# Couples are dealt into at least so many tasks, so that a few of them use several cores.
_FEWEST_TASKS = 8

Curves = Couples | Means


class AnyPartners:
    """The rows with their margins removed, in lots. Those that were read may lose their blocks."""

    def __init__(
        self,
        read: PreparedRows,
        ground: Ground,
        margined: Margined,
        mode: Mode,
        rule: str,
        settings: SplineSettings,
        terms: TermColumns | None = None,
    ) -> None:
        """The rows also get any `terms` of a regression."""
        self.read = read
        self.ground = ground
        self.settings = settings
        self.lots = Lots.of(read, mode, partial(_changed, removal=margined.removal, terms=terms))
        self.couples = Couples(list_couples(len(read.reading.variables)), margined.doubt)
        self.scorer = scorer_for(read, margined, rule, settings)
        self.description = description_of(read, self.scorer)
        self.fitter = self._fitter(len(self.couples))

    def fit_couples(self) -> CurveSet:
        couples = self.couples
        runs = self._runs(self.fitter, len(couples))
        each = [Couples(couples.couples[run], couples.doubt[run]) for run in runs]
        return self._fit("Fitting couples" if len(couples) > 1 else "Fitting", self.fitter, each)

    def fit_means(
        self, curves: CurveSet, curve_of: Array, members: list[Array], pooled: bool
    ) -> CurveSet:
        """As `ManyCouples.fit_means`."""
        fitter = self._fitter(len(members))
        each = []
        for run in self._runs(fitter, len(members)):
            lists = [members[number] for number in run]
            # A task takes only the curves that it needs.
            needed = np.unique(curve_of[np.concatenate([[0], *lists])])
            renumbered = np.searchsorted(needed, curve_of)
            each.append(Means(lists, self.couples, curves.take(needed), renumbered, pooled))
        return self._fit("Fitting means", fitter, each)

    def first_curve(self) -> Delayed:
        """The parts of one couple's curve, as the sample alone gives it."""
        job = _Job(self.couples, self.scorer, self.fitter, self.lots.dealer)
        return task(job.own_curves, self.lots.sample)

    def _fitter(self, n_curves: int) -> CurveFitter:
        read = self.read
        n_bins = min(read.n_rows, SEARCHED_BINS) if is_small(read) else _CONDENSED_BINS
        shares = np.full(len(read.support.rows), 1 / n_bins / 12**0.5)
        blur = Blur(shares, steppable_widths(read))
        regions = self.scorer.regions
        return CurveFitter.of(read, self.ground, self.settings, regions, blur, n_curves, True)

    def _runs(self, fitter: CurveFitter, n_curves: int) -> list[Array]:
        step = fitter.per_task(min(self.read.n_rows, SMALL_TABLE), _VALUES_PER_ROW)
        n_runs = max(-(-n_curves // step), min(n_curves // 4, _FEWEST_TASKS))
        return np.array_split(np.arange(n_curves), n_runs)

    def _fit(self, stage: str, fitter: CurveFitter, each: Sequence[Curves]) -> CurveSet:
        runner = self.read.runner
        jobs = [_Job(curves, self.scorer, fitter, self.lots.dealer) for curves in each]
        if is_small(self.read):
            tasks = runner.spread(lambda job: task(job.fit, self.lots.sample), jobs)
            return CurveSet.join(runner.compute(stage, tasks))
        fitted = []
        for start in range(0, len(jobs), runner.n_threads):
            fitted += self._fit_over_blocks(stage, jobs[start : start + runner.n_threads])
        return CurveSet.join(fitted)

    def _fit_over_blocks(self, stage: str, jobs: list["_Job"]) -> list[CurveSet]:
        """Start from rough curves, and take steps on all the rows until they settle."""
        runner = self.read.runner
        samples = self.lots.sample, self.lots.pilot
        steps = runner.persist(stage, runner.spread(lambda job: task(job.start, *samples), jobs))
        tested: dict[int, Delayed] = {}
        unsettled = list(range(len(jobs)))
        for _ in range(_MOST_PASSES):
            tasks = [own for j in unsettled for own in self._pass(jobs[j], steps[j])]
            done = runner.persist(stage, tasks)
            for number, step, tests in zip(unsettled, done[::2], done[1::2], strict=True):
                steps[number] = step
                tested[number] = tests
            settled = runner.compute(stage, [task(getattr, steps[j], "settled") for j in unsettled])
            unsettled = [j for j, own in zip(unsettled, settled, strict=True) if not own]
            if not unsettled:
                break
        return runner.compute(
            stage, [task(job.finish, steps[j], tested[j]) for j, job in enumerate(jobs)]
        )

    def _pass(self, job: "_Job", last: Delayed) -> tuple[Delayed, Delayed]:
        """The step after the `last`, and the tests of its scores, which run side by side."""
        # One copy of the job and its curves goes to each worker, and not one with each task.
        shared = task(dict, job=job)
        splines = task(getattr, last, "splines")
        totals = [task(_add_up, block, shared, splines) for block in self.lots.blocks]
        if not self.read.reading.held:
            totals = self.read.runner.in_waves("Scoring rows", _sum, totals)
        sample = self.lots.sample
        counted = task(job.condense, sample, splines, combine(_sum, totals, 4))
        return task(job.step, sample, splines, counted), task(job.test, counted)


def scorer_for(
    read: PreparedRows, margined: Margined, rule: str, settings: SplineSettings
) -> Scorer:
    """Levels keep their rows to themselves unless removed margins let them share."""
    removal = margined.removal
    few_labels = not read.covariates.numeric and len(read.covariates.columns) <= 2
    by_level = (
        few_labels
        or settings.levels == "separate"
        or (not removal.margins and not read.covariates.numeric)
    )
    return Scorer.of(read, rule, removal.tied, by_level)


def description_of(read: PreparedRows, scorer: Scorer) -> str:
    if scorer.needs_like_taus:
        return "among rows of like tau"
    return "all, within each level" if read.covariates.categorical and scorer.by_level else "all"


def _changed(rows: Rows, removal: Removal, terms: TermColumns | None) -> Rows:
    return replace(removal(rows), terms=terms(rows) if terms else None)


def _add_up(
    block: Rows, shared: dict[str, "_Job"], splines: list[Splines | None]
) -> TableTotals | None:
    return shared["job"].add_up(block, splines)


def _sum(parts: list[TableTotals | None]) -> TableTotals | None:
    present = [part for part in parts if part is not None]
    return reduce(add, present) if present else None


@dataclass(frozen=True)
class _Step:
    """The curves so far, the scores behind them, and whether another pass is needless."""

    splines: list[Splines | None]
    counted: Counted
    settled: bool


@dataclass(frozen=True, repr=False)
class _Job:
    """The fit of some curves, as plain calls on rows."""

    curves: Curves
    scorer: Scorer
    fitter: CurveFitter
    dealer: Dealer

    def fit(self, rows: Rows) -> CurveSet:
        """For a small table."""
        return self.finish(self._own_fit(rows))

    def own_curves(self, rows: Rows) -> list[Splines]:
        return list(filter(None, self._own_fit(rows).splines))

    def start(self, sample: Rows, pilot: Rows | None) -> _Step:
        """Rough curves for a pass over a large table, which needs them only to be near its own.

        The pass's tables show neither how tau follows tied variables' locations, nor just where in
        a bin it steps. Where those may matter, the sample gets a whole fit of its own.
        """
        counted, starts = self._rough_fit(sample)
        splines = self.fitter.rough_splines(starts)
        curves = self.curves
        has_locations = isinstance(curves, Couples) and curves.locations(self.scorer, sample)
        if has_locations or self.fitter.suspects_steps(counted.scores, splines):
            return self._refit(sample, counted, starts)
        if pilot is None:
            return _Step(splines, counted, settled=False)

        totals = self._totals(self.dealer.of_pilot().lots(pilot), splines)
        assert totals is not None
        stands_for = self.dealer.pilot_rates / self.dealer.sampling_rates
        counted = self._condensed(sample, splines, stands_for, totals)
        starts = self.fitter.rough_fit(self._with_long_run(counted.scores, sample), starts)
        return _Step(self.fitter.rough_splines(starts), counted, settled=False)

    def add_up(self, block: Rows, splines: list[Splines | None]) -> TableTotals | None:
        return self._totals(self.dealer.lots(block), splines)

    def condense(self, sample: Rows, splines: list[Splines | None], whole: TableTotals) -> Counted:
        return self._condensed(sample, splines, 1 / self.dealer.sampling_rates, whole)

    def step(self, sample: Rows, last: list[Splines | None], counted: Counted) -> _Step:
        """Fit the sample's scores, as they were condensed around the `last` curves."""
        scores = counted.scores
        splines = self._splines(scores, sample, self.fitter.starts_from(last))
        tau = taus_of(list(filter(None, last)), scores.points)
        moved = taus_of(list(filter(None, splines)), scores.points) - tau
        chi_square = np.sum(
            scores.weight * moved**2 / scores.inflation(tau)[:, scores.region], axis=1
        )
        return _Step(splines, counted, bool(np.all(chi_square < _LEAK * len(sample))))

    def test(self, counted: Counted) -> Tested:
        return self.fitter.test(counted.scores)

    def finish(self, last: _Step, tested: Tested | None = None) -> CurveSet:
        return self.fitter.finish(last.counted, last.splines, tested)

    def _own_fit(self, rows: Rows) -> _Step:
        """Take any partners and fit roughly. If tau varies, take partners of like tau. Then fit."""
        if isinstance(self.curves, Couples) and self.scorer.needs_like_taus:
            return self._refit(rows, *self._rough_fit(rows))
        counted = self.curves.counted(self.scorer, rows, None)
        return _Step(self._splines(counted.scores, rows), counted, settled=False)

    def _rough_fit(self, rows: Rows) -> tuple[Counted, list[Start | None]]:
        """The scores against any partners, and the first turn of their fit."""
        counted = self.curves.counted(self.scorer, rows, None)
        return counted, self.fitter.rough_fit(self._with_long_run(counted.scores, rows))

    def _refit(self, rows: Rows, counted: Counted, starts: list[Start | None]) -> _Step:
        """The whole fit after a `_rough_fit`, against partners of like tau if that varies."""
        parts = list(filter(None, self.fitter.rough_splines(starts)))
        tau = taus_of(parts, Points(rows.levels, rows.z))
        if isinstance(self.curves, Couples) and any(map(self.scorer.varies, tau)):
            counted = self.curves.counted(self.scorer, rows, tau, counted.scores.points)
        return _Step(self._splines(counted.scores, rows, starts), counted, settled=False)

    def _totals(self, lots: Iterable[Rows], splines: list[Splines | None]) -> TableTotals | None:
        return _sum([TableTotals.of(self.fitter, *self._scored(lot, splines)) for lot in lots])

    def _condensed(
        self, sample: Rows, splines: list[Splines | None], stands_for: Array, totals: TableTotals
    ) -> Counted:
        """Its scores, with the `totals` of more rows. By level, a row `stands_for` so many."""
        counted, tau = self._scored(sample, splines)
        by_point = stands_for[counted.scores.points.level]
        return condensed(self.fitter, counted, by_point, tau, totals)

    def _splines(
        self, scores: Scores, rows: Rows, starts: list[Start | None] | None = None
    ) -> list[Splines | None]:
        """For each batch of levels, from the `scores` of these rows."""
        splines = self.fitter.splines(self._with_long_run(scores, rows), starts)
        if isinstance(self.curves, Means):
            return splines
        locations = self.curves.locations(self.scorer, rows)
        smoothing = self.fitter.settings.smoothing
        return [own and with_indexes(own, scores, locations, smoothing) for own in splines]

    def _with_long_run(self, scores: Scores, rows: Rows) -> Scores:
        if isinstance(self.curves, Means) or not self.fitter.wanders:
            return scores
        long_run = long_run_ratios(lag_correlations(rows), self.curves.couples)
        return replace(scores, long_run=long_run)

    def _scored(self, rows: Rows, splines: list[Splines | None]) -> tuple[Counted, Array]:
        """The scores against partners of like tau, and that tau at their points."""
        parts = list(filter(None, splines))
        tau = taus_of(parts, Points(rows.levels, rows.z))
        counted = self.curves.counted(self.scorer, rows, tau)
        return counted, tau if self.scorer.has_axes else taus_of(parts, counted.scores.points)
