"""Fit a forecaster beside a matrix: refit without some rows, and let those say what holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from ckt_dask.copulas.holding_out import N_FOLDS, rows_of, units_and_folds
from ckt_dask.copulas.panels import twins_of
from ckt_dask.engine.matrix import fit_plain_matrix
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.whole.masses import MOST_TIES, tied_share
from ckt_dask.margins.whole.standard import Standardiser
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.pairs.modes import Mode
from ckt_dask.risk import tuning
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.latest import latest_rows
from ckt_dask.risk.matrices import to_student
from ckt_dask.risk.memory import STEP_VALUES, Memory, Series, surprises
from ckt_dask.risk.shrinkage import Caution, Evidence, Shrinkage
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points, Rows

_STAGE = "Holding out"
# Shrinkage is chosen on about so many rows, and the curves' part of it on so many variables.
_SAMPLE_ROWS, _REFITTED = 6000, 16
# With fewer rows the folds tell nothing, and with more the sample tells little of the whole. The
# curves then get the usual caution. Each refit costs about as much as a small matrix's own fit.
_FEWEST_ROWS, _MOST_ROWS, _REFITS = 120, 50_000, 2
# A memory's rates are chosen on so many variables, and need so many times.
_TUNED, _FEWEST_TIMES = 100, 60
# Where many couples keep under this share of their own moves, the refit for the rates needs only
# the mean curve of some of them.
_HARDLY_OWN = 0.1
# Times are those of a regular clock if this share of their gaps are equal, as days' or months' are.
_REGULAR = 0.2


class Remembering(NamedTuple):
    """A memory's `half_life`, or None to choose its rates. The rest is as in `Memory`."""

    half_life: float | None
    dated: bool
    asked: bool


@dataclass(frozen=True)
class Groundwork:
    """What a forecaster needs of the rows, taken before the matrix's own fit uses them up."""

    read: PreparedRows
    sample: Delayed
    latest: Delayed | None

    @classmethod
    def of(cls, read: PreparedRows, remembers: bool) -> "Groundwork":
        each = [read.sample(_SAMPLE_ROWS), *([latest_rows(read)] if remembers else [])]
        sample, *latest = read.runner.persist(_STAGE, each)
        return cls(read, sample, latest[0] if latest else None)


def fit_forecaster(
    ground: Groundwork,
    matrix: FittedMatrix,
    mode: Mode,
    memory: Remembering | None,
    shrunk: bool = True,
) -> Forecaster:
    read, call = ground.read, partial(ground.read.runner.call, _STAGE)
    shrinks = shrunk and len(matrix.variables) > 2
    typical = tuning.typical_of(Points(read.survey.sample.level, read.survey.sample.z))
    evidence = Evidence.of(matrix, typical)
    if not shrinks and memory is None:
        return Forecaster(evidence.plain)
    # A label too rare to list has no effect to learn.
    listed = [j for j, own in enumerate(read.reading.nuisance) if own.levels]
    nuisance = tuple(read.reading.nuisance[j] for j in listed)
    sample, regressors = (
        task(_adjusting, ground.sample, kept=listed),
        Regressors.of(read.covariates, nuisance),
    )
    standardiser, usable, tied, n_sampled = call(_survey, sample, regressors=regressors)
    tuner = _Tuner(read, mode, matrix.blocks, usable)
    shrinkage, caution = evidence.plain, None
    if shrinks:
        (scored,) = read.runner.persist(_STAGE, [task(_scored, sample, model=standardiser)])
        caution, pull = tuner.caution(scored, n_sampled), tuner.pull(scored)
        # More rows than were tried on need less.
        share = n_sampled / read.n_rows * (1 - 1 / N_FOLDS)
        shrinkage = evidence.shrunk(caution, pull * share / (1 - pull + pull * share))
    if memory is None:
        return Forecaster(shrinkage)
    latest = task(_scored, task(_adjusting, ground.latest, kept=listed), model=standardiser)
    (latest,) = read.runner.persist(_STAGE, [latest])
    if memory.half_life is not None:
        rates = tuning.Rates.of_half_life(memory.half_life, len(tied))
    else:
        try:
            rates = tuner.rates(latest, caution, tied, shrinkage.own.mean() < _HARDLY_OWN)
        except InputError:
            if memory.asked:
                raise
            # The rows are too few to choose on, so they all count about alike.
            rates = tuning.Rates.of_half_life(call(_n_times, latest), len(tied))
    factor, zeros = shrinkage.axes[:, 0].copy(), np.zeros((2, len(tied), len(tied)))
    blank = Memory(
        standardiser,
        nuisance,
        rates.half_lives,
        rates.weights,
        factor,
        offset=zeros[0],
        state=zeros,
        last=-np.inf,
        dated=memory.dated,
        asked=memory.asked,
    )
    return call(_started, latest, blank=Forecaster(shrinkage, blank), matrix=matrix, tied=tied)


@dataclass(frozen=True)
class _Tuner:
    """Works on rows of normal scores. Only the `usable` variables have scores of their own."""

    read: PreparedRows
    mode: Mode
    blocks: Sequence[str]
    usable: Array

    def pull(self, scored: Delayed) -> float:
        if len(self.usable) < 3:
            return 0.0
        return self.read.runner.call(
            _STAGE, _pull, scored, columns=self.usable, seed=self.read.seed
        )

    def caution(self, scored: Delayed, n_rows: int) -> Caution:
        columns, seed = self._some(_REFITTED), self.read.seed
        if n_rows < _FEWEST_ROWS or self.read.n_rows > _MOST_ROWS or len(columns) < 3:
            return Caution()
        side = partial(task, _side, scored, columns=columns, seed=seed)
        try:
            fits = [self._refit(side(fold=f, held=False), columns) for f in range(_REFITS)]
        except InputError:
            # Without a fold, too few rows pair.
            return Caution()
        held = [side(fold=fold, held=True) for fold in range(_REFITS)]
        pull = task(_pull, scored, columns=columns, seed=seed)
        return self.read.runner.call(_STAGE, _caution, held, pull, fits=fits)

    def rates(
        self, latest: Delayed, caution: Caution | None, tied: Array, alike: bool
    ) -> tuning.Rates:
        call, columns = partial(self.read.runner.call, _STAGE), self._some(_TUNED)
        if len(columns) < 2:
            raise InputError(
                "memory='auto' needs two variables that vary and are not copies of each other. "
                "Choose other variables, or give a half-life, such as memory=250."
            )
        start, columns = call(_halved, latest, columns=columns)
        earlier = task(_part, latest, run=slice(start), columns=columns)
        some = np.arange(len(columns))
        if alike and len(columns) > 2 * _REFITTED:
            some = np.linspace(0, len(columns) - 1, _REFITTED).round().astype(int)
        matrix = self._refit(task(_part, earlier, run=slice(None), columns=some), columns[some])
        pull = 0.0
        if caution and len(columns) > 2:
            pull = call(_pull, earlier, columns=np.arange(len(columns)), seed=self.read.seed)
        how = {"caution": caution, "pull": pull, "tied": tied[columns], "start": start}
        whole = task(_part, latest, run=slice(None), columns=columns)
        rates = call(_rates, whole, matrix=matrix, **how)
        # More variables than were tried on need as many times for each.
        return replace(rates, half_lives=rates.half_lives * [max(len(self.usable) / _TUNED, 1), 1])

    def _some(self, most: int) -> Array:
        count = min(most, len(self.usable))
        return self.usable[np.linspace(0, len(self.usable) - 1, count).round().astype(int)]

    def _refit(self, rows: Delayed, columns: Array) -> FittedMatrix:
        blocks = [self.blocks[j] for j in columns] if self.blocks else []
        return fit_plain_matrix(rows_of(self.read, rows, columns.tolist()), self.mode, blocks)


def _n_times(rows: Rows) -> int:
    assert rows.time is not None
    return len(np.unique(rows.time))


def _adjusting(rows: Rows, kept: list[int]) -> Rows:
    return rows if rows.nuisance is None else replace(rows, nuisance=rows.nuisance[:, kept])


def _survey(sample: Rows, regressors: Regressors) -> tuple[Standardiser, Array, Array, int]:
    model = Standardiser.of(sample, regressors)
    copies = [second for _, second in twins_of(sample.y)]
    usable = np.setdiff1d(np.flatnonzero(~np.isnan(model.residuals[:, 0])), copies)
    return model, usable, np.array([tied_share(y) > MOST_TIES for y in sample.y.T]), len(sample)


def _scored(rows: Rows, model: Standardiser) -> Rows:
    return replace(rows, y=model(rows), nuisance=None)


def _part(rows: Rows, run: slice | Array, columns: Array) -> Rows:
    part = replace(rows, y=rows.y[:, columns]).take(run)
    # A couple's count takes rows without gaps.
    return part.take(np.isnan(part.y).sum(axis=1) == 0) if len(columns) == 2 else part


def _side(rows: Rows, columns: Array, seed: int, fold: int, held: bool) -> Rows:
    return _part(rows, (units_and_folds(rows, seed)[1] == fold) == held, columns)


def _series(rows: Rows) -> Series:
    time = rows.position if rows.time is None else rows.time
    return Series(rows.levels, rows.z, to_student(rows.y), time, rows.weights)


def _pull(rows: Rows, columns: Array, seed: int) -> float:
    return tuning.choose_pull(to_student(rows.y[:, columns]), units_and_folds(rows, seed)[1])


def _caution(held: list[Rows], pull: float, fits: list[FittedMatrix]) -> Caution:
    return tuning.choose_caution(list(zip(fits, map(_series, held), strict=True)), pull)


def _halved(rows: Rows, columns: Array) -> tuple[int, Array]:
    """Where the later half of the times with a couple starts, and the variables before it."""
    assert rows.time is not None
    known = ~np.isnan(rows.y[:, columns])
    if len(times := np.unique(rows.time[known.sum(axis=1) > 1])) < _FEWEST_TIMES:
        raise InputError(
            f"memory='auto' has {len(times)} times to choose its rates on, and needs "
            f"{_FEWEST_TIMES}. Pass a longer series, or give a half-life, such as memory=20."
        )
    start = int(np.searchsorted(rows.time, times[len(times) // 2]))
    counts = known[:start].sum(axis=0)
    return start, columns[counts >= min(np.sort(counts)[-2], _FEWEST_TIMES)]


def _rates(
    rows: Rows, matrix: FittedMatrix, caution: Caution | None, pull: float, tied: Array, start: int
) -> tuning.Rates:
    series = _series(rows)
    times = np.unique(series.time)
    start = int(np.searchsorted(series.time, times[len(times) // 2])) if len(tied) == 2 else start
    earlier = series.take(slice(start))
    evidence = Evidence.of(matrix, tuning.typical_of(earlier.points))
    shrinkage = evidence.shrunk(caution, pull) if caution else evidence.plain
    if len(matrix.variables) < len(tied):
        shrinkage = shrinkage.widened(tuning.correlations_of(earlier.scores))
    offset = _offset(matrix, shrinkage, earlier, tied)
    return tuning.choose_rates(matrix, shrinkage, series, offset, start)


def _offset(matrix: FittedMatrix, shrinkage: Shrinkage, series: Series, tied: Array) -> Array:
    """Ties weaken tau and the scores' products by different amounts, which is no news."""
    zeros = np.zeros((len(tied), len(tied)))
    if not tied.any():
        return zeros
    some = series.take(slice(None, None, len(series) // _SAMPLE_ROWS + 1))
    step = max(STEP_VALUES // zeros.size, 1)
    parts = (some.take(slice(i, i + step)) for i in range(0, len(some), step))
    total = sum(surprises(shrinkage(matrix, own.points), own.scores, zeros).sum(0) for own in parts)
    return total / len(some) * (tied[:, None] | tied)


def _started(rows: Rows, blank: Forecaster, matrix: FittedMatrix, tied: Array) -> Forecaster:
    assert blank.memory is not None
    series = _series(rows)
    memory = replace(blank.memory, offset=_offset(matrix, blank.shrinkage, series, tied))
    started = replace(blank, memory=memory).updated(matrix, series)
    if memory.asked:
        return started
    assert started.memory is not None
    return replace(started, memory=replace(started.memory, last=_last_tick(series.time)))


def _last_tick(time: Array) -> float:
    """The last time of a regular clock. Any other is one row's own, so it is rounded down."""
    gaps = np.diff(np.unique(time))
    usual = np.median(gaps) if len(gaps) else 1.0
    n_equal = np.unique(np.round(gaps / usual, 4), return_counts=True)[1].max(initial=0)
    if n_equal >= _REGULAR * len(gaps):
        return float(time.max())
    step = 2 ** np.ceil(np.log2(usual))
    return float(time.max() // step * step)
