"""Allow for rows that follow each other: take their order as the time, and measure its memory.

A quick regression holds the covariates fixed for a first look. What it misses of their effects
looks like memory in a table that is sorted by them, so the real margins confirm whatever it finds.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins
from ckt_dask.margins.midranks import standardised
from ckt_dask.margins.removal import batches_of, can_fit, present
from ckt_dask.rows.checks import serial
from ckt_dask.rows.checks.quick_fit import (
    Projection,
    additive_columns,
    dependence_scores,
    means_by,
    normal_scores,
    scaled,
)
from ckt_dask.rows.checks.sortedness import is_series, is_sorted_by_a_variable, traces_of_sorting
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

_STAGE = "Surveying"
# The rows that are looked at, or fewer for so many values in all.
_SAMPLE_ROWS, _SAMPLE_VALUES = 24_000, 1_000_000
# A time makes a large fit several times as slow, so a sample so many times as large must agree.
_SECOND_LOOK = 8
# Fewer rows, or fewer values of a clock, show no order.
_FEWEST_TIMES = 16
# The chance that the order of independent rows is allowed for, which costs them width. With less,
# the memory that goes unseen costs coverage. Set on benchmarks/defaults.py.
_LEVEL = 0.06
# The order of independent rows moves their estimates with only this chance. A fainter sign of
# memory only widens the intervals.
_CLEAR_LEVEL = 0.001
# The same for a test of independence, whose own scores show a memory far sooner. Set on
# benchmarks/independence.py.
_LEVEL_OF_SCORES = 0.002
# Once an order is allowed for, this is the chance of taking a level spectrum for a drift, in each
# halving of the waves. The same trade set it.
_LEVEL_OF_WAVES = 0.2
# Of many variables, so many are looked at: those that remember the most.
_MOST_VARIABLES = 16
# A variable's own memory is clear from so many standard errors.
_CLEAR = 3
# The course of a drifting series leaves less than this share of its variance. With more, tables
# that are sorted by a label are taken for series. Set on benchmarks/defaults.py and public tables.
_LEFT_BY_COURSE = 0.25
# The quick regression's own misfit can be this share, and then hides any memory.
_LEFT_BY_MISFIT = 0.04
# A spectrum is taken as level up to this part of its half-power frequency, which leaves the
# variance 13% short. Less costs degrees of freedom. Set on benchmarks/defaults.py.
_LEVEL_PART = 0.7
# A smaller correlation from one stretch to the next takes no wave away.
_NOTABLE = 0.25
# A correlation near 1 is estimated about 4 over the number of stretches too low (Marriott and Pope
# 1954), and a product of two by twice that.
_BIAS = 8
# Series wander if their slowest waves have this share of their variance, and they have this memory
# from one time to the next. AR(0.9) seldom shows as much, even on a hundred rows.
_WANDERING_SHARE, _WANDERING_MEMORY = 0.5, 0.965
# Series take turns if neighbours share their labels at most this often, relative to chance. Two
# series with a row each at every date do so half as often.
_TAKING_TURNS = 0.75
# Neighbours reach so far that this many share their labels by chance, which then falls that short
# once in a thousand tables. But they reach over at most this part of a turn.
_SHARING_BY_CHANCE = 150
_PART_OF_TURN = 0.1
# Relative to its size, a time is moved by less than this: ten milliseconds, for a date.
_HAIR = 5e-12
# Consecutive pairs are refused if their rows correlate so much, and by so many standard errors.
_PAIRED_CORRELATION, _PAIRED_ERRORS = 0.05, 3.5


class Clock(NamedTuple):
    """An order of the rows: that of a column of `Reading.covariate_values`, or else the input's."""

    column: int | None
    words: str

    def of(self, rows: Rows, reading: Reading) -> Array:
        if self.column is None:
            return rows.position.astype(float)
        return reading.covariate_values(rows)[:, self.column]

    def distinct(self, rows: Rows, reading: Reading) -> Array:
        """As `of`, with the rows of one time a hair apart, in a random order.

        Rows of one time never pair. These still do, so the order changes only the variance.
        """
        times = self.of(rows, reading)
        if self.column is None:
            return times
        hairs = uniforms(rows.position.view(np.uint64), salt_for(0, "times"))
        return times + hairs * _HAIR * (np.abs(times) + 1)


_INPUT = Clock(None, "the order of the rows")


class Order(NamedTuple):
    """The `clock` that is to be the time, unless there is one already, and its stretches."""

    clock: Clock | None
    stretches: Stretches


class _Memory(NamedTuple):
    """Along the `clock`, the variance of tau is `variance_ratio` times that of independent rows.

    It can be measured on `n_waves` waves. Independent rows show as much with the chance `pvalue`.
    """

    clock: Clock
    n_waves: int
    variance_ratio: float
    pvalue: float


class _Test(NamedTuple):
    """The `couple` with the most memory, with its own `pvalue` of none and its `scores`.

    `memories` are those of its two variables themselves, in standard errors.
    """

    pvalue: float
    couple: Array
    scores: Array
    memories: Array


def with_order(rows: PreparedRows, consecutive: bool = False) -> PreparedRows:
    """The rows, with a time if their order matters, and as many waves as their memory allows.

    Raise InputError for series that wander, and for an order that spoils `consecutive` pairs.
    A survey's design has said all that its order could. The rows may lose their blocks.
    """
    reading = rows.reading
    if reading.expansion and rows.stretches is None:
        return rows
    if reading.sampling is not None and not consecutive:
        return rows
    n_sampled = min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(reading.variables))
    about = {"reading": reading.described(), "seed": rows.seed, "stretches": rows.stretches}
    look = partial(rows.runner.call, _STAGE, _find_order, consecutive=consecutive, **about)
    order = look(rows.sample(n_sampled))
    if order is not None and order.clock is not None and rows.n_rows > 2 * n_sampled:
        order = look(rows.sample(_SECOND_LOOK * n_sampled))
    if order is None:
        return rows
    if order.clock is None:
        return replace(rows, stretches=order.stretches)
    rows = rows.changed(partial(_timed, clock=order.clock, reading=reading.described()))
    return rows.in_stretches(order.stretches).handled(clock=order.clock.words)


def order_of_scores(
    sample: Rows,
    reading: Reading,
    first: Array,
    second: Array,
    panel: Array,
    stretches: Stretches | None,
) -> Order | None:
    """As `with_order` finds it, for a test that has both variables' scores by (score, row).

    If the variables are independent, a product of their scores has a memory only as far as each of
    them has. So that is what is sought, in their sizes too. `panel` numbers the series that the
    rows may belong to. Raise InputError for series that wander.
    """
    if len(sample) < _FEWEST_TIMES:
        return None if stretches is None else Order(None, stretches)
    scores = scaled(np.concatenate([first, second]).T.astype(float))
    series = _ScoredSeries(sample, reading, 0, scores, len(first), panel)
    clock, times = None, sample.time
    if stretches is None:
        pvalues = [series.memory_pvalue(*own) for own in series.orders]
        if min(pvalues, default=1) * len(pvalues) >= _LEVEL_OF_SCORES or not pvalues:
            return None
        clock = series.orders[int(np.argmin(pvalues))][0]
        times = clock.of(sample, reading)
        stretches = series.stretches_of(clock)
    assert times is not None
    return Order(clock, replace(stretches, n_frequencies=series.n_waves(stretches, times)))


def _timed(rows: Rows, clock: Clock, reading: Reading) -> Rows:
    return replace(rows, time=clock.distinct(rows, reading))


def _find_order(
    sample: Rows, reading: Reading, seed: int, stretches: Stretches | None, consecutive: bool
) -> Order | None:
    if len(sample) < _FEWEST_TIMES:
        return None
    series = _Series(sample, reading, seed)
    if consecutive:
        series.check_consecutive()
    if reading.sampling is not None:
        return None
    if stretches is not None:
        assert sample.time is not None
        n_waves = series.n_waves(stretches, sample.time)
        return Order(None, replace(stretches, n_frequencies=n_waves))
    if reading.handling.copies:
        assert sample.group is not None
        # Copies that lie far apart would repeat each run of rows, and so whatever chance put in it.
        originals = np.sort(np.unique(sample.group, return_index=True)[1])
        if len(originals) < _FEWEST_TIMES:
            return None
        series = _Series(sample.take(originals), reading, seed)
    memories = [own for own in starmap(series.memory_along, series.orders) if own is not None]
    if not memories:
        return None
    memory = max(memories, key=lambda own: own.variance_ratio)
    stretches = Stretches.of(memory.clock.of(sample, reading))
    n_waves = min(memory.n_waves, stretches.n_frequencies)
    faint = min(own.pvalue for own in memories) > _CLEAR_LEVEL
    return Order(memory.clock, replace(stretches, n_frequencies=n_waves, faint=faint))


@dataclass(frozen=True)
class _Series:
    """A sample of the rows in the input's order, and the residuals of their variables."""

    sample: Rows
    reading: Reading
    seed: int
    _HELD_FIXED = "adjust_for (--adjust-for)"

    @cached_property
    def units(self) -> serial.Units:
        both = self.sample.group, self.sample.match
        return serial.Units(*(o if o is None else np.unique(o, False, True)[1] for o in both))

    @cached_property
    def columns(self) -> list[Array]:
        """Those of the quick regression."""
        described = self.reading.covariate_columns
        values = self.reading.covariate_values(self.sample)
        columns = additive_columns(values, [own.kind == "category" for own in described])
        return [self._within_labels(own) for own in columns]

    @cached_property
    def covariates(self) -> Projection:
        return Projection(self.columns, len(self.sample))

    @cached_property
    def quick(self) -> Array:
        """By (row, variable), with 0 for a gap."""
        residuals = self.covariates.residuals(self._within_labels(normal_scores(self.sample.y)))
        residuals[np.isnan(self.sample.y)] = 0
        return scaled(residuals)

    def careful(self, variables: Array) -> Array:
        """As `quick`, for some of the variables, from their real margins."""
        key = tuple(variables.tolist())
        if key not in self._careful:
            self._careful[key] = self._from_margins(variables)
        return self._careful[key]

    @cached_property
    def _careful(self) -> dict[tuple[int, ...], Array]:
        """Each order that is tried may ask for the same couple."""
        return {}

    def _from_margins(self, variables: Array) -> Array:
        residuals = self.quick[:, variables]
        if not self.reading.covariate_columns:
            return residuals
        regressors = Regressors.of(self.reading.covariates, self.reading.nuisance)
        sample = replace(self.sample, y=self.sample.y[:, variables])
        for batch in batches_of(sample):
            if can_fit((rows := present(sample, batch)).y):
                margins = fit_margins(rows, regressors, self.seed)
                known = np.flatnonzero(~np.isnan(sample.y[:, batch[0]]))
                own = standardised(*margins(rows), margins.tied, rows.match)
                residuals[np.ix_(known, batch)] = own
        return scaled(residuals)

    def _within_labels(self, values: Array) -> Array:
        if (label := self.units.label) is None:
            return values
        return values - means_by(label, values)[label]

    @property
    def levels(self) -> Array:
        """The labels of a panel's series."""
        return self.sample.levels

    @cached_property
    def orders(self) -> list[tuple[Clock, Array]]:
        """The rows along each clock, and also label by label where a panel's series take turns."""
        levels, orders = self.levels, []
        for clock in self.clocks:
            order = np.argsort(clock.distinct(self.sample, self.reading))
            orders.append((clock, order))
            if _take_turns(levels[order]):
                orders.append((clock, order[np.argsort(levels[order], kind="stable")]))
        return orders

    def memory_along(self, clock: Clock, order: Array) -> _Memory | None:
        """None unless the scores of some couple have one."""
        times = clock.of(self.sample, self.reading)
        variables = self._remembering(order)
        first_look = self._test(self.quick[:, variables], order, clock)
        # The variables that are looked at were picked for their memory, so all the couples count.
        n_couples = comb(self.quick.shape[1], 2)
        if first_look.pvalue * n_couples * len(self.orders) >= _LEVEL:
            return None
        test = self._test(self.careful(variables[first_look.couple]), order, clock)
        if test.pvalue >= _LEVEL:
            return None
        stretches = Stretches.of(times)
        totals = np.bincount(stretches.of_times(times), test.scores)
        ratio = float(totals @ totals) / (float(test.scores @ test.scores) + 1e-12)
        n_waves = stretches.n_frequencies
        if test.memories.min() > _CLEAR:
            n_waves = self.n_waves(stretches, times)
        elif test.memories.max() > -_CLEAR:
            # It is the dependence itself that drifts, so the variables cannot tell how slowly.
            n_waves = serial.level_waves(totals, n_waves, _LEVEL_OF_WAVES)
        return _Memory(clock, n_waves, ratio, test.pvalue * n_couples)

    @cached_property
    def clocks(self) -> list[Clock]:
        """Each date and a lone number among the covariates, and the input's own order."""
        described = self.reading.covariate_columns
        numbers = [own for own in described if own.kind != "category"]
        clocks, follows_one = [], False
        covariates = self.reading.covariate_values(self.sample)
        for j, times in enumerate(covariates.T):
            own = described[j]
            is_clock = own.kind == "date" or numbers == [own]
            if is_clock and not own.period and len(np.unique(times)) >= _FEWEST_TIMES:
                clocks.append(Clock(j, f"the order of {own.name}"))
                follows_one |= bool(np.all(times[1:] >= times[:-1]))
        return clocks if follows_one or self._rules_out_input else [*clocks, _INPUT]

    @property
    def _rules_out_input(self) -> bool:
        return self.is_sorted

    @cached_property
    def is_sorted(self) -> bool:
        """An order that a variable has set says nothing of how the rows came about."""
        covariates = self.reading.covariate_values(self.sample)
        return self.may_be_sorted and is_sorted_by_a_variable(self.sample.y, covariates)

    @cached_property
    def may_be_sorted(self) -> bool:
        return not is_series(self.sample.y)

    def _remembering(self, order: Array) -> Array:
        """The variables, or of many, those whose size or whose spread has the longest memory."""
        if self.quick.shape[1] <= _MOST_VARIABLES:
            return np.arange(self.quick.shape[1])
        memory = np.abs(serial.lag_statistics(_along(self.quick, order), self.units.take(order)))
        return np.sort(np.argsort(-memory)[:_MOST_VARIABLES])

    def _test(self, residuals: Array, order: Array, clock: Clock) -> _Test:
        """Of the couples of these columns, along the `order` of a clock."""
        fixed = self.covariates
        if clock == _INPUT and self.may_be_sorted:
            residuals, fixed = self._without_sorting(residuals)
        couples = np.transpose(np.triu_indices(residuals.shape[1], 1))
        # What the covariates say of the scores is for the curve to find.
        scores = fixed.residuals(dependence_scores(residuals, couples))
        units = self.units.take(order)
        ordered = _along(residuals, order)
        pvalues = serial.serial_pvalues(ordered, couples, _along(scores, order), units)
        best = pvalues.argmin()
        memories = serial.lag_statistics(ordered[:, couples[best]], units)
        return _Test(pvalues[best], couples[best], scores[:, best], memories)

    def _without_sorting(self, residuals: Array) -> tuple[Array, Projection]:
        """Less what a sort by something else has left in them, and the regression that removed it.

        A sort leaves the rows independent around its traces. If those are nearly all that two
        variables show, and one may have a memory around them, they are a series' course, and stay.
        """
        traces = traces_of_sorting(residuals)
        if not traces:
            return residuals, self.covariates
        # The covariates are fitted again, since a trend was noise to them. The error that it left
        # in their effects would hide a memory around it.
        both = Projection([*self.columns, *traces], len(residuals))
        around = both.residuals(residuals) * (residuals != 0)
        left, memories = around.var(axis=0), serial.lag_statistics(around, self.units)
        has_course = left < _LEFT_BY_COURSE
        may_remember = np.any(memories[has_course] > _CLEAR) or np.sum(left < _LEFT_BY_MISFIT) >= 2
        if np.sum(has_course) >= 2 and may_remember:
            return residuals, self.covariates
        return scaled(around), both

    def n_waves(self, stretches: Stretches, times: Array) -> int:
        """The stretches' own number, or fewer if both variables remember for longer than a stretch.

        The scores then have about the product of their correlations from one stretch to the next.
        Only the waves well below the frequency at which such a spectrum has lost half of its power
        measure the variance (Andrews 1991).
        """
        stretch = np.unique(stretches.of_times(times), return_inverse=True)[1]
        if stretch.max() + 1 < _FEWEST_TIMES:
            return stretches.n_frequencies
        persistence = self._persistence(self.quick, stretch)
        couple = self._most_persistent(persistence)
        if persistence[couple].prod() < _NOTABLE:
            return stretches.n_frequencies
        residuals = self.careful(couple)
        both = self._persistence(residuals, stretch).prod()
        if both < _NOTABLE:
            return stretches.n_frequencies
        self._check_not_wandering(residuals, couple, times)
        n_stretches = stretch.max() + 1
        half_power = (1 - both - _BIAS / n_stretches) / np.sqrt(both)
        n_waves = _LEVEL_PART * half_power * n_stretches / np.pi
        return min(max(round(n_waves), 1), stretches.n_frequencies)

    def _most_persistent(self, persistence: Array) -> Array:
        return np.sort(np.argsort(-persistence)[:2])

    def _names(self, couple: Array) -> list[str]:
        return [self.reading.variables[j] for j in couple]

    def _persistence(self, residuals: Array, stretch: Array) -> Array:
        """By column, for the stretches' means. Many groups average those away: then it is 0."""
        means, group = means_by(stretch, residuals), self.units.group
        n_units = len(residuals) if group is None else group.max() + 1
        counts = means.var(axis=0) > 1 / np.sqrt(n_units)
        return serial.persistence(means) * counts

    def _check_not_wandering(self, residuals: Array, couple: Array, times: Array) -> None:
        series = means_by(np.unique(times, return_inverse=True)[1], residuals)
        slow = serial.slow_share(series) * series.var(axis=0)
        if slow.min() > _WANDERING_SHARE and serial.persistence(series).min() > _WANDERING_MEMORY:
            first, second = self._names(couple)
            raise InputError(
                f"{first!r} and {second!r} wander like prices: each value is about the last one "
                "plus a step. Such series look dependent even when they are unrelated, however "
                "long they are. Use their changes or returns, as from .diff() or .pct_change(). "
                f"If they only follow trends or seasons, name the time in {self._HELD_FIXED}. "
                "If they are separate cases in a sorted table, shuffle the rows."
            )

    def check_consecutive(self) -> None:
        """Rows that pair must be as unlike as any two at their covariates, in each variable."""
        position = self.sample.position
        first = np.flatnonzero(position[1:] == position[:-1] ^ 1)
        for bar in self.sample.bars:
            first = first[bar[first] != bar[first + 1]]
        suspects = np.flatnonzero(_are_alike(self.quick, first))
        if len(suspects) and (alike := _are_alike(self.careful(suspects), first)).any():
            name = self.reading.variables[suspects[alike.argmax()]]
            raise InputError(
                f"Neighbours in the input are related in {name!r}, as in a sorted table or a "
                "series, so consecutive pairs would give a wrong tau. Use pairs='nearby' (--pairs "
                "nearby), or shuffle the rows."
            )


@dataclass(frozen=True)
class _ScoredSeries(_Series):
    """Its residuals are known already: `n_first` of the `scores` are the first variable's."""

    scores: Array
    n_first: int
    panel: Array
    _HELD_FIXED = "given (--given)"

    @cached_property
    def units(self) -> serial.Units:
        """Scores sum to 0 in each series, which would pass for a memory if the series are short."""
        are_short = (self.panel.max() + 1) ** 2 > len(self.panel)
        return super().units._replace(label=self.panel if are_short else None)

    @cached_property
    def quick(self) -> Array:
        return self.scores

    def careful(self, variables: Array) -> Array:
        return self.scores[:, variables]

    @property
    def levels(self) -> Array:
        return self.panel

    def memory_pvalue(self, clock: Clock, order: Array) -> float:
        """The chance that independent rows would show so much memory in the two variables."""
        pvalue = self._joint_pvalue(self.scores, order)
        if pvalue >= _LEVEL_OF_SCORES or clock != _INPUT or not self.may_be_sorted:
            return pvalue
        if self.is_sorted:
            return 1.0
        return self._joint_pvalue(self._without_sorting(self.scores)[0], order)

    @property
    def _rules_out_input(self) -> bool:
        """That is asked only once the input shows a memory, which saves a search much time."""
        return False

    def stretches_of(self, clock: Clock) -> Stretches:
        """Where a panel's series take turns in the input, each turn is one time."""
        times = clock.of(self.sample, self.reading)
        if clock != _INPUT or not _take_turns(self.panel):
            return Stretches.of(times)
        n_series = len(np.unique(self.panel))
        return Stretches.of(times[:: min(n_series, len(times) // _FEWEST_TIMES)])

    def _joint_pvalue(self, scores: Array, order: Array) -> float:
        """By Fisher's rule, from each variable's clearest score."""
        pvalues = serial.memory_pvalues(_along(scores, order), self.units.take(order))
        each = [min(own.min() * len(own), 1) for own in np.split(pvalues, [self.n_first])]
        return float(special.chdtrc(4, -2 * np.log(each[0] * each[1] + 1e-300)))

    def _most_persistent(self, persistence: Array) -> Array:
        first, second = np.split(persistence, [self.n_first])
        return np.array([first.argmax(), self.n_first + second.argmax()])

    def _names(self, couple: Array) -> list[str]:
        return list(self.reading.variables)


def _take_turns(levels: Array) -> bool:
    """Whether rows that follow each other share their level more rarely than by chance."""
    n_rows, counts = len(levels), np.bincount(levels)
    by_chance = counts @ (counts - 1) / n_rows / (n_rows - 1)
    if not by_chance:
        return False
    reach = min(np.ceil(_SHARING_BY_CHANCE / n_rows / by_chance), _PART_OF_TURN / by_chance)
    lags = range(1, int(np.clip(reach, 1, n_rows // 2)) + 1)
    sharing = np.mean([np.mean(levels[lag:] == levels[:-lag]) for lag in lags])
    return bool(sharing < _TAKING_TURNS * by_chance)


def _along(values: Array, order: Array) -> Array:
    """Their rows in this order. Each column stays in one piece, so that sums over it are quick."""
    return values.T.take(order, axis=1).T


def _are_alike(residuals: Array, first: Array) -> Array:
    """By column: whether the rows `first` correlate with the next ones, in either direction."""
    products = residuals[first] * residuals[first + 1]
    total = np.abs(products.sum(axis=0))
    clear = total > _PAIRED_ERRORS * np.linalg.norm(products, axis=0)
    return clear & (total > _PAIRED_CORRELATION * len(first))
