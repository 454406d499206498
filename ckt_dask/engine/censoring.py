"""Censored times: who was followed for how long, and what the pairs that show an order stand for.

A pair counts if both of its orders are certain, and is weighted by the inverse of its chance of
that. Censored rows cannot be given a residual, so the margins
are studied on times that are completed at random, and rows pair only with those of like location.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.engine.adjusting import study_couple
from ckt_dask.engine.study import Plan, Policy
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.loops.labelled.labels import HAZARD, RISK, SEEN
from ckt_dask.loops.searching import count_below
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.censored import Course, Hazard, fit_risk, lost_early, relative_risk
from ckt_dask.margins.learning.lesson import Lesson, Ranked
from ckt_dask.margins.model import Margin, Margins
from ckt_dask.margins.removal import FEWEST_ROWS, Adjustment
from ckt_dask.measures.definitions import Censoring, Labels
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
_FEWEST_EVENTS = 3
# A pair weighs at most the root of the rows, or this if that is more.
_LEAST_CAP = 20.0
# Follow-up is short if the pairs that show their order stand for less than this share of all the
# pairs, or for less than the second among the rows at some covariate's values.
_ENOUGH, _ENOUGH_LOCALLY = 0.9, 0.7
# The pairs beyond the end of follow-up matter from this share over the root of the rows. If their
# tau is 0.5 from the others', they then move it by a third of its standard error.
_UNORDERED = 0.5
# Follow-up ends where so few rows are left, so that the end is no single row's time.
_FEWEST_FOLLOWED = 5
# One time censors the other if so many rows show it beyond chance, or so many without exception.
_FEWEST_AT_EVENTS, _ALL_AT_EVENTS = 5, 20
# A last visit is shortly before an event within this share of the events' interquartile range.
_SHORTLY = 0.2
_PROBED_LAGS, _PROBED_PAIRS, _PARTS = 16, 200_000, 5


@dataclass(frozen=True)
class Follower:
    """Gives rows the values to compare and their marks, as `certain_orders` takes them.

    The locations of `risks` are the logs of the relative risks. A time without ties has a `scale`,
    knots and values of the transform on which its location is a shift.
    """

    hazards: tuple[Hazard, ...]
    risks: Margins | None
    censoring: Censoring
    scales: tuple[Array | None, ...] = (None, None)

    def __call__(self, rows: Rows, y: Array, locations: Array | None) -> tuple[Array, Array]:
        assert rows.marks is not None
        marks, y = np.ones((len(rows), RISK + 2)), np.array(y, order="C")
        marks[:, SEEN : SEEN + 2] = rows.marks
        if self.risks is not None:
            marks[:, RISK:] = relative_risk(self.risks(rows)[1])
        for v, (hazard, scale) in enumerate(zip(self.hazards, self.scales, strict=True)):
            time = np.ascontiguousarray(rows.y[:, v])
            marks[:, HAZARD + v] = hazard.cumulative[count_below(time, hazard.times)]
            if scale is not None and locations is not None:
                y[:, v] = scale[1, count_below(time, scale[0, :-1])] - locations[:, v]
        return y, marks


def study_censored(rows: PreparedRows, policy: Policy) -> tuple[Plan, Follower, dict[str, Any]]:
    """Also gives the fit's attributes."""
    runner, names = rows.runner, rows.reading.variables
    (counts,) = runner.compute(
        _STAGE, [combine(sum, [task(_count, b) for b in rows.reading.blocks])]
    )
    shares = counts[1:] / counts[0]
    (sample,) = runner.persist(_STAGE, [rows.sample()])
    regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
    known = {"censored": shares > 0, "names": names, "seed": rows.seed, "n_rows": rows.n_rows}
    (learned,) = runner.persist(_STAGE, [task(_learn, sample, regressors=regressors, **known)])
    completed = rows.with_sample(task(_completed, sample, learned))
    plan = study_couple(completed, policy)[0]
    n_axes = len(rows.covariates.numeric)
    about = {"adjustment": plan.adjustment, "censored": shares > 0, "n_axes": n_axes}
    follower, reach, thin = runner.call(_STAGE, _follow, sample, learned, **about)
    about = {"names": names, "n_rows": rows.n_rows, "short": is_short(reach) or thin}
    ends = runner.call(_STAGE, _ends_of_follow_up, sample, **about)
    shared = follower.censoring.shared if (shares > 0).all() else None
    found = {"shares": shares.tolist(), "shared": shared, "reach": reach, "up_to": ends}
    return plan, follower, {"censoring_": found}


def _count(rows: Rows) -> Array:
    """The rows, and the censored ones in each variable."""
    assert rows.marks is not None
    each = np.ones(len(rows)) if rows.multiplicity is None else rows.multiplicity
    return np.append(each.sum(), each @ (1 - rows.marks))


def _learn(
    sample: Rows, regressors: Regressors, censored: Array, names: list[str], seed: int, n_rows: int
) -> tuple[Follower, Array]:
    """The model of the censoring, and the variables with their censored times completed."""
    assert sample.marks is not None
    times, seen, y = sample.y.T, sample.marks.T > 0, sample.y.copy()
    for name, own in zip(names, seen, strict=True):
        if own.sum() < _FEWEST_EVENTS:
            how = "is all censored" if not own.any() else f"has only {own.sum()} event(s)"
            raise InputError(
                f"The variable {name!r} {how} among {len(own):,} rows, so hardly any pair has a "
                "known order. Check that its events column is 1 where the time was seen, and 0 "
                "where it was censored."
            )
    _check_not_competing(times, seen, names)
    risks, risk, locations = None, np.ones((2, len(sample))), np.zeros((2, len(sample)))
    courses = {v: Course.of(times[v], seen[v], sample.weights) for v in np.flatnonzero(censored)}
    if regressors.names and len(sample) >= FEWEST_ROWS:
        lesson = Lesson.of(replace(sample, match=None), regressors, seed, True)
        problem = lesson.problem(lesson.additive)
        each = (fit_risk(problem, *own) for own in zip(times, seen, strict=True))
        margins = tuple(Margin(np.empty(0), None, coef) for coef in each)
        risks = Margins(lesson.regressors, lesson.additive, margins, seed, 0.0)
        risk = relative_risk(risks(sample)[1].T)
        problem = lesson.problem(lesson.crossed)
        for v, course in courses.items():
            locations[v] = course.locate(problem)
    for v, course in courses.items():
        uniform = uniforms(sample.position.view(np.uint64), salt_for(seed, "completed", int(v)))
        y[:, v] = course.completed(locations[v], uniform)
    hazards = [Hazard.of(times[v], seen[v], sample.weights, risk[v]) for v in range(2)]
    endured = np.array([risk[v] * hazards[v].endured(times[v], seen[v]) for v in range(2)])
    censoring = Censoring(_shared(times, seen, endured), max(np.sqrt(n_rows), _LEAST_CAP))
    return Follower(tuple(own.thinned() for own in hazards), risks, censoring), y


def _completed(sample: Rows, learned: tuple[Follower, Array]) -> Rows:
    return replace(sample, y=learned[1])


def _shared(times: Array, seen: Array, endured: Array) -> float:
    """The share of the censoring that ends both of a row's times, from 0 to 1.

    One censoring time shows as equal times where both are censored, and leaves no time after a
    censored one. Otherwise the share is the covariance of the two counts' martingales, over what
    one time would give them.
    """
    lost = np.array([lost_early(*own) for own in zip(times, seen, strict=True)])
    if not lost.any(axis=1).all():
        return 0.0
    if not (lost & (times < times[::-1])).any():
        return 1.0
    products, common = np.prod(lost - endured, axis=0), endured.min(axis=0)
    share = products.sum() / max(common.sum(), 1e-9)
    error = np.linalg.norm(products - share * common) / max(common.sum(), 1e-9)
    nearest = float(share > 0.5)
    return nearest if abs(share - nearest) < 3 * error else float(np.clip(share, 0, 1))


def _follow(
    sample: Rows,
    learned: tuple[Follower, Array],
    adjustment: Adjustment | None,
    censored: Array,
    n_axes: int,
) -> tuple[Follower, float, bool]:
    """The follower with its scales, and what `_reach` gives."""
    assert sample.marks is not None
    adjustment, seen = adjustment or Adjustment(), sample.marks.T > 0
    y, locations = adjustment.removed(sample)
    follower = learned[0]
    if locations is not None and sample.match is None:
        each = zip(sample.y.T, seen, locations.T, censored, strict=True)
        scales = (_scale(t, own, sample.weights, at) if c else None for t, own, at, c in each)
        follower = replace(follower, scales=tuple(scales))
    compared, marks = follower(sample, y, locations)
    rows = replace(adjustment(sample, (y, locations)), y=compared, marks=marks)
    return follower, *_reach(rows, follower.censoring, n_axes)


def _scale(time: Array, seen: Array, weight: Array, location: Array) -> Array | None:
    """None for a time with ties, which a shift would break."""
    events = Ranked.of(time[seen])
    if events.tied:
        return None
    course = Course.of(time, seen, weight)
    cuts, known = course.cuts(location)[1:-1], np.searchsorted(events.values, course.edges)
    # The first class has no lower end, and the last may have no upper one.
    if len(cuts) < 4:
        return None
    cuts[-1] = min(cuts[-1], cuts[-2] + 1)
    rank = np.arange(len(events.values))
    early = cuts[0] + np.log((rank + 1) / (known[0] + 1)) / 3
    values = np.where(rank < known[0], early, np.interp(rank, known, cuts))
    # A time that is censored between two events takes the earlier one's value.
    ends = np.append(np.nextafter(events.values[1:], -np.inf), np.inf)
    return np.array([np.append(np.nextafter(events.values[0], -np.inf), ends), np.r_[-99, values]])


def _reach(rows: Rows, censoring: Censoring, n_axes: int) -> tuple[float, bool]:
    """The share of all pairs that the certain ones stand for, and whether it is thin somewhere."""
    rows, own = _mean_weights(rows, censoring)
    if not len(rows):
        return 1.0, False
    reach, partitions = min(float(own.mean()), 1.0), [rows.levels]
    for z in rows.z.T[:n_axes]:
        cuts = np.quantile(z, np.arange(1, _PARTS) / _PARTS)
        partitions.append(np.searchsorted(cuts, z))
    for part in partitions:
        sizes = np.maximum(np.bincount(part), 1)
        # Three standard errors of a mean over pairs, which are twice those of one over rows.
        highest = np.bincount(part, own) / sizes + 6 * own.std() / np.sqrt(sizes)
        if (highest[sizes > 1] < _ENOUGH_LOCALLY).any():
            return reach, True
    return reach, False


def _mean_weights(rows: Rows, censoring: Censoring) -> tuple[Rows, Array]:
    """The rows that have others in their stratum, and their mean weight with some of those."""
    order = uniforms(rows.position.view(np.uint64), salt_for(0, "reach"))
    rows = replace(rows, weight=None).take(np.lexsort((order, rows.strata)))
    lags = range(1, min(max(_PROBED_LAGS, _PROBED_PAIRS // len(rows)), len(rows)))
    first = np.concatenate([np.arange(len(rows) - lag) for lag in lags])
    second = np.concatenate([np.arange(lag, len(rows)) for lag in lags])
    first, second = (own[rows.strata[first] == rows.strata[second]] for own in (first, second))
    weight = Labels(censoring=censoring)(rows, first, second, np.ones(len(first)))[1]
    ends = np.append(first, second)
    sums, counts = (np.bincount(ends, own, len(rows)) for own in (np.tile(weight, 2), None))
    return rows.take(counts > 0), sums[counts > 0] / counts[counts > 0]


def _check_not_competing(times: Array, seen: Array, names: Sequence[str]) -> None:
    """Refuse a variable that is censored by the other's event, as a relapse is by death."""
    for v in range(2):
        lost, events = ~seen[v] & seen[1 - v], np.sort(times[1 - v, seen[1 - v]])
        if lost.any() and _ends_at_events(times[v, lost], times[1 - v, lost], events):
            raise InputError(
                f"{names[v]!r} is often censored at or just before the event in "
                f"{names[1 - v]!r}, as a relapse is by death. Censoring must be unrelated to both "
                "times, so their dependence cannot be known from pairs of rows. Count that time "
                f"as an event of {names[v]!r} too, as relapse-free survival does, or use a model "
                "of semi-competing risks."
            )


def _ends_at_events(censored: Array, other: Array, events: Array) -> bool:
    """Whether rows are `censored` at their `other` time, or at a last visit shortly before it.

    `events` are all the other variable's, in order.
    """
    if len(censored) > _ALL_AT_EVENTS and np.array_equal(censored, other):
        return True
    first_later = np.searchsorted(events, censored)
    n_later = np.maximum(len(events) - first_later, 1)
    shortly = _SHORTLY * np.ptp(np.quantile(events, [0.25, 0.75]))
    for within, fewest in (0, _FEWEST_AT_EVENTS), (shortly, 2 * _FEWEST_AT_EVENTS):
        n_found = np.sum((censored <= other) & (other <= censored + within))
        # By chance, a row's other time comes so soon as often as any that comes later does.
        n_soon = np.searchsorted(events, censored + within, "right") - first_later
        by_chance = np.sum(n_soon / n_later)
        if n_found >= max(fewest, len(censored) / 2) and n_found > 3 * by_chance:
            return True
    return False


def is_short(reach: float) -> bool:
    return reach < _ENOUGH


def _ends_of_follow_up(
    sample: Rows, names: Sequence[str], n_rows: int, short: bool
) -> dict[str, float]:
    """The last time that is known of each variable whose follow-up ends early.

    A pair of two rows that both outlast it has no known order. Follow-up ends early if such pairs
    are enough to move tau by a part of its standard error, or if the pairs' reach is `short`.
    """
    assert sample.marks is not None
    ends = {}
    for name, time, seen in zip(names, sample.y.T, sample.marks.T > 0, strict=True):
        if seen.all():
            continue
        order = np.lexsort((~seen, time))
        weight, at_risk = sample.weights[order], np.cumsum(sample.weights[order][::-1])[::-1]
        # Kaplan and Meier's estimate, up to where only a few rows are left.
        followed = slice(max(len(time) - _FEWEST_FOLLOWED, 1))
        outlasting = np.prod((1 - seen[order] * weight / at_risk)[followed])
        if short or outlasting**2 > _UNORDERED / np.sqrt(n_rows):
            ends[name] = _end(time[order][followed.stop - 1 :], time.min())
    return ends


def _end(last: Array, earliest: float) -> float:
    """Their one value if the `last` times share it, and else a round number near them.

    It has two digits of the time since the `earliest`, so a calendar year stays that year.
    """
    if last[0] == last[-1]:
        return float(last[0])
    magnitude = np.floor(np.log10(last.mean() - earliest))
    return round(float(last.mean()), 1 - int(magnitude))
