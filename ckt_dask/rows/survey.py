"""One pass over the rows: counts, checks, and a sample of the covariates picked by hash."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, at_once, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import pick, uniforms
from ckt_dask.loops.pieces import sum_all_pairs
from ckt_dask.rows.counts.sampling import in_proportion, thinned
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, Places, places_of
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import MAX_LISTED, Support, quantiles
from ckt_dask.rows.tables import Arrays, Points, Rows, concatenate, distinct, tally

FEWEST_ROWS = 4
SAMPLE_ROWS = 65_536
_SAMPLE_ROWS_PER_LEVEL = 512
# Groups are counted exactly up to here. Beyond, the smallest hashes tell their number within 1%.
COUNTED_GROUPS = 65_536
# NumPy is slow to reduce over short rows, so this many count as one. More leave a longer remainder.
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Sample(Points):
    """`stands_for` is the number of rows per sampled one; rare levels are sampled more densely."""

    position: Array
    stands_for: Array
    stratum: Array | None
    weight: Array | None
    group: Array | None
    time: Array | None
    share: Array | None = None
    match: Array | None = None

    @property
    def frequencies(self) -> Array:
        """In proportion to the user's rows, also where ours are copies with a `share`."""
        return self.stands_for if self.share is None else self.stands_for * self.share

    def of_rows(self) -> "Sample":
        """Without the further copies that rare rows were given."""
        return self if self.share is None else self.take(in_proportion(self.position, self.share))

    @property
    def strata(self) -> Array:
        return self.level if self.stratum is None else self.stratum

    @property
    def weights(self) -> Array:
        """The weight that each sampled row stands for."""
        return self.stands_for if self.weight is None else self.stands_for * self.weight


@dataclass(frozen=True)
class _Variables(Arrays):
    x1: Array
    x2: Array
    weight: Array


class _Statistics(NamedTuple):
    """Of one block, or of them all. `low` and `high` are the covariates', by (level, axis)."""

    level_rows: Array
    low: Array
    high: Array
    values: list[Array]
    y_low: Array
    y_high: Array
    sample: Sample
    group_hashes: Array


class _BlockSurvey(NamedTuple):
    statistics: _Statistics
    variables: _Variables
    whole: Rows


@dataclass(frozen=True)
class _Summaries:
    """What follows from the statistics, worked out on first use. A survey's copies share it."""

    statistics: _Statistics
    periods: Array
    count_pairs: Callable[[], Array]

    @cached_property
    def places(self) -> list[Places]:
        sample = self.statistics.sample
        return places_of(sample, sample.frequencies)

    @cached_property
    def support(self) -> Support:
        facts = self.statistics
        sample = facts.sample
        seen = facts.level_rows, facts.low, facts.high, facts.values
        return Support.of(sample, sample.frequencies, self.places, *seen, self.periods)

    @cached_property
    def overall(self) -> Array:
        return self.count_pairs()


@dataclass(frozen=True)
class Survey:
    """`stratum_rows` is the size of a typical row's stratum.

    `whole` is a share `whole_rate` of the rows, as `pick_rows` picks them, on a worker.
    """

    n_rows: int
    sample: Sample
    n_groups: int
    stratum_rows: float
    whole: Delayed
    whole_rate: float
    _summaries: _Summaries

    @property
    def places(self) -> list[Places]:
        """The sample's, for each axis."""
        return self._summaries.places

    @property
    def support(self) -> Support:
        return self._summaries.support

    @property
    def overall(self) -> Array:
        """The channels of all pairs of a sample of the rows, whatever their z."""
        return self._summaries.overall

    def of_one_in(self, n_parts: int) -> "Survey":
        """With the numbers of rows that a random part would have."""
        n_rows, stratum_rows = self.n_rows // n_parts, self.stratum_rows / n_parts
        return replace(self, n_rows=n_rows, stratum_rows=stratum_rows) if n_parts > 1 else self

    def spreads(self) -> Array:
        """Each covariate's standard deviation, read off quantiles that an outlier cannot move."""
        return self._spreads.copy()

    @cached_property
    def _spreads(self) -> Array:
        return np.array([_spread(values, self.sample.frequencies) for values in self.sample.z.T])

    def scott(self) -> Array:
        """Scott's bandwidth for each covariate, given the rows that a typical row can pair with."""
        return self.spreads() * self.stratum_rows ** (-1 / (4 + self.sample.z.shape[1]))


def survey_rows(runner: Runner, reading: Reading, seed: int, must_vary: bool = True) -> Survey:
    """Raise ValueError for rows from which no tau can come."""
    rate = max(SAMPLE_ROWS / max(reading.n_input, 1), 1e-4)
    rates = np.clip(_SAMPLE_ROWS_PER_LEVEL / np.maximum(reading.level_rows, 1), min(rate, 1), 1)
    # With room for missing values, so that the margins seldom need a pass of their own.
    whole_rate = 1.25 * SAMPLE_ROWS / max(reading.n_input, 1) * (len(reading.variables) == 2)
    describe = partial(_describe_block, rate=rate, rates=rates, whole_rate=whole_rate, seed=seed)
    descriptions = [task(describe, block) for block in reading.blocks]
    merge = partial(_merge, on_cluster=runner.client is not None)
    merged, whole = runner.persist(
        "Surveying", [task(merge, descriptions), at_once(_whole_rows, descriptions)]
    )
    del descriptions
    ((facts, count_pairs),) = runner.compute("Surveying", [merged])
    n_rows = int(facts.level_rows.sum())
    if n_rows < FEWEST_ROWS:
        raise InputError(
            f"There are too few rows: {n_rows} sample(s) of the {reading.n_input:,} given have no "
            f"missing value and a weight above zero, and a fit needs at least {FEWEST_ROWS}. "
            "Pass more rows, or check the columns for missing values."
        )
    if must_vary:
        _check_variation(reading, facts)
    if not len(sample := facts.sample):
        raise InputError(
            f"Only {n_rows:,} of {reading.n_input:,} rows are complete, too few to find by "
            "sampling. Drop the rows with missing values before the fit."
        )
    sizes = facts.level_rows.astype(float)
    if sample.stratum is not None:
        sizes = np.bincount(sample.stratum, sample.stands_for)
    typical = float(sizes @ sizes / sizes.sum())
    n_groups = _count_groups(facts.group_hashes)
    summaries = _Summaries(facts, reading.covariates.periods, count_pairs)
    return Survey(n_rows, sample, n_groups, typical, whole, whole_rate, summaries)


def pick_rows(rows: Rows, rate: float, salt: np.uint64) -> Rows:
    # Two neighbours at a time, so that the sample shows whether a row depends on the one before.
    unit, shift = (rows.position, 1) if rows.lot is None else (rows.lot, 0)
    return thinned(rows if rate >= 1 else rows.take(pick(unit, shift, salt, rate)))


def some_rows(rows: Rows, count: float, seed: int) -> Rows:
    """About so many of a sample's rows. Each count has a salt, so a part of a part is fair too."""
    if 1.1 * count >= len(rows):
        return rows
    return pick_rows(rows, count / len(rows), salt_for(seed, "margin rows", int(count)))


def _check_variation(reading: Reading, facts: _Statistics) -> None:
    for name, low, high in zip(reading.variables, facts.y_low, facts.y_high, strict=True):
        if low == high:
            raise InputError(
                f"The variable {name!r} is constant ({low:g}), so every pair is tied and tau is "
                "undefined. Choose a variable that varies."
            )
    covariates = reading.covariates
    levels = [labels for labels, n in zip(covariates.levels, facts.level_rows, strict=True) if n]
    varies = [*(facts.low.min(0) < facts.high.max(0))][: len(covariates.numeric)]
    varies += [len(set(labels)) > 1 for labels in zip(*levels, strict=True)]
    for column, fine in zip(covariates.numeric + covariates.categorical, varies, strict=True):
        if not fine:
            raise InputError(
                f"The covariate {column.name!r} is constant, so tau cannot depend on it. Leave "
                "it out, to get the plain tau."
            )


def _describe_block(
    rows: Rows, rate: float, rates: Array, whole_rate: float, seed: int
) -> _BlockSurvey:
    n_levels, salt = len(rates), salt_for(seed, "sample")
    low, high = (np.full((n_levels, rows.z.shape[1]), edge) for edge in (np.inf, -np.inf))
    if rows.level is None:
        low[0], high[0] = _ranges(rows.z)
    else:
        for axis, column in enumerate(rows.z.T):
            np.minimum.at(low[:, axis], rows.level, column)
            np.maximum.at(high[:, axis], rows.level, column)
    index = pick(rows.position, 0, salt, rates.max())
    draw = uniforms(rows.position[index].view(np.uint64), salt)
    kept = draw < rates[0 if rows.level is None else rows.level[index]]
    picked = rows.take(index[kept])
    y_low, y_high = _ranges(rows.y)
    variables = _Variables(picked.x1, picked.x2, picked.weights)
    paired = (draw[kept] < rate) & ~np.isnan(variables.x1) & ~np.isnan(variables.x2)
    optional = picked.stratum, picked.weight, picked.group, picked.time, picked.share, picked.match
    counts = [len(rows)] if rows.level is None else np.bincount(rows.level, minlength=n_levels)
    statistics = _Statistics(
        np.asarray(counts),
        low,
        high,
        values=[_few_values(column) for column in rows.z.T],
        y_low=y_low,
        y_high=y_high,
        sample=Sample(
            picked.levels, picked.z, picked.position, 1 / rates[picked.levels], *optional
        ),
        group_hashes=np.empty(0) if rows.group is None else _smallest_distinct(rows.group),
    )
    complete = variables.take(paired)
    whole = pick_rows(rows, whole_rate, salt_for(seed, "whole rows"))
    return _BlockSurvey(statistics, complete, whole)


def _ranges(values: Array) -> tuple[Array, Array]:
    """By column: the least and the greatest value that is not NaN."""
    low = high = values
    if not values.flags.f_contiguous:
        n_whole = len(values) - len(values) % _ROWS_AT_ONCE
        stacked = values[:n_whole].reshape(-1, _ROWS_AT_ONCE, values.shape[1])
        low = np.vstack([np.fmin.reduce(stacked, initial=np.inf), values[n_whole:]])
        high = np.vstack([np.fmax.reduce(stacked, initial=-np.inf), values[n_whole:]])
    return np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)


def _smallest_distinct(hashes: Array) -> Array:
    # A group's rows often come together.
    changes = np.append(True, hashes[1:] != hashes[:-1])[: len(hashes)]
    return distinct(hashes[changes])[:COUNTED_GROUPS].copy()


def _few_values(column: Array) -> Array:
    """The values, each up to five times; or at least one more distinct value than MAX_LISTED."""
    values, counts = tally(column[:1000])
    if len(values) <= MAX_LISTED:
        values, counts = tally(column)
    repeats = np.minimum(counts[: MAX_LISTED + 1], FEWEST_SHARING)
    return values[: MAX_LISTED + 1].repeat(repeats)


def _merge(blocks: list[_BlockSurvey], on_cluster: bool) -> tuple[_Statistics, Callable[[], Array]]:
    """The statistics of all the rows, and a function that gives `Survey.overall`.

    A cluster counts those pairs at once, so that the variables' values stay on its workers.
    """
    statistics = _total([block.statistics for block in blocks])
    variables = concatenate([block.variables for block in blocks])
    count_pairs = partial(sum_all_pairs, variables.x1, variables.x2, variables.weight)
    if on_cluster:
        overall = count_pairs()
        return statistics, partial(np.copy, overall)
    return statistics, count_pairs


def _total(each: list[_Statistics]) -> _Statistics:
    if len(each) == 1:
        return each[0]
    values = zip(*(own.values for own in each), strict=True)
    return _Statistics(
        level_rows=np.sum([own.level_rows for own in each], axis=0),
        low=np.min([own.low for own in each], axis=0),
        high=np.max([own.high for own in each], axis=0),
        values=[_few_values(np.concatenate(axis)) for axis in values],
        y_low=np.min([own.y_low for own in each], axis=0),
        y_high=np.max([own.y_high for own in each], axis=0),
        sample=concatenate([own.sample for own in each]),
        group_hashes=_smallest_distinct(np.concatenate([own.group_hashes for own in each])),
    )


def _whole_rows(blocks: list[_BlockSurvey]) -> Rows:
    return concatenate([block.whole for block in blocks])


def _count_groups(hashes: Array) -> int:
    if len(hashes) < COUNTED_GROUPS:
        return len(hashes)
    return max(round(COUNTED_GROUPS * 2.0**64 / float(hashes[COUNTED_GROUPS - 1])), COUNTED_GROUPS)


def _spread(values: Array, stands_for: Array) -> float:
    listed, counts = np.unique(values, return_counts=True)
    if counts.max() > len(values) / 2:
        values, stands_for = listed, np.ones(len(listed))
    q5, q25, q75, q95 = quantiles(values, stands_for, np.array([0.05, 0.25, 0.75, 0.95]))
    # The two divisors make each a standard deviation for normal data.
    return float(min((q75 - q25) / 1.349 or np.inf, (q95 - q5) / 3.29) or np.ptp(listed) or 1.0)
