"""Find the steps that a spline lacks, and tell the jumps among them from steep slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis
from ckt_dask.model.jumps.scores import (
    ROOM,
    SHARP,
    STEEP,
    Blur,
    Expansion,
    Profile,
    Track,
    level_gains,
    scan,
)
from ckt_dask.model.jumps.steps import Change, Step, SteppedBasis, apart
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, PAIRS_OF_FIVE_ROWS, Places
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Likelihood, Logit
from ckt_dask.solvers.smoothing import Smoothed, evidence, fit_reml
from ckt_dask.solvers.structured import with_border

_MOST_STEPS = 12
# The next seven are in log evidence, and were set by benchmarks/jumps.py. Lower ones find more
# jumps, and report more where there are none.
# What the scan must show for a step to be fitted at all. A lower gate also costs time.
_GATE = 2.0
# What a step must earn for the choice of its place, beyond the cost of its vague prior.
_COST = 2.0
# What each edge of a burst gets back, because the other tells of its place and size.
_REFUND = 1.5
# By how much every jump must beat the slopes that are `_GENTLE` or wider.
_LEAD = 2.0
# By how much a fit's clearest jump must beat the slopes that are `STEEP` or wider, and by how much
# the others may trail them: a smooth curve has no jump at all, and one that has may well have more.
_CLEAR, _TRAIL = 0.8, 2.5
# By how much a jump may trail a still steeper slope, which noise within the blur often mimics.
_LAG = 5.0
# Shares of the scaled axis: a slope's width, the longest burst, and the distance between two values
# beyond which no change is sudden.
_GENTLE, _BURST, _WIDEST_GAP = 0.04, 0.1, 0.07
# In blurs: a narrower slope may be a jump that the cells happen to smear more than most.
_RESOLVED = 5.0
# The log odds of a step before any data. Higher ones draw more of a smooth curve's noise as cliffs.
_PRIOR_LOG_ODDS = -1.5
# A step with a smaller chance is left out, and one that lacks as little is certain.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Stepped:
    """Some steps, the fit of the spline with them, and the log evidence for it less their cost."""

    steps: tuple[Step, ...]
    likelihood: Likelihood
    smoothed: Smoothed
    earned: float


class Proposal(NamedTuple):
    """Some steps, each with its change, and their `lead` in log evidence over a simpler fit.

    That fit has only the steps that `others` marks.
    """

    steps: tuple[Step, ...]
    changes: tuple[Change, ...]
    others: Array
    lead: float


def chance_of(lead: float) -> float:
    """Of a step with this lead in log evidence. It is stretched so as to reach 0 and 1 smoothly."""
    chance = special.expit(lead + _PRIOR_LOG_ODDS)
    return float(np.clip((chance - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE), 0, 1))


@dataclass(frozen=True)
class Search:
    """The `records` are weighted as independent pairs. `axes` are those that may have steps."""

    records: Records
    basis: Any
    blur: Blur
    axes: dict[int, Scaling]
    n_searches: int

    def find(self, smooth: Smoothed) -> tuple[Step, ...]:
        """The steps that do better than the `smooth` fit, if there are any."""
        steps, lead = self.best(smooth)
        return steps if lead > 0 else ()

    def best(self, smooth: Smoothed) -> tuple[tuple[Step, ...], float]:
        """The best steps that were tried, and by how much their log evidence beats that of none.

        A jump or a burst is added at a time. One that earns too little may lead on to more.
        """
        fit = plain = self._earning((), self._likelihood(()), smooth)
        tried = []
        n_kept = 0
        while len(fit.steps) < min(n_kept + 3, _MOST_STEPS) and (added := self._proposal(fit)):
            n_known = len(fit.steps)
            fit = self._refit((*fit.steps, *added), fit.smoothed)
            fit = self._settled(self._settled(fit, n_known))
            tried.append(fit)
            n_kept = len(max(plain, *tried, key=lambda own: own.earned).steps)
        if not tried:
            return (), -np.inf
        best = self._pruned(max(tried, key=lambda own: own.earned), smooth)
        # The steps' fits have chosen their own penalties, so their rival must too.
        return best.steps, best.earned - self._refit((), smooth).earned

    def proposal(self, steps: tuple[Step, ...], start: Smoothed, lead: float) -> Proposal:
        """The `best` steps and their `lead`, once they have settled from a `start` with them."""
        steps = self._resettled(steps, start)
        fit = self._refit(steps, start)
        changes = tuple(
            replace(change, sudden=change.sudden and lead > 0) for change in self._changes(fit)
        )
        others, of_weakest = self._alternative(fit, start)
        # The noise around the steps that it has chosen flatters them, so the first lead counts too.
        return Proposal(steps, changes, others, min(lead, of_weakest))

    def fit_with(self, steps: tuple[Step, ...], smooth: Smoothed) -> Smoothed:
        return self._refit(steps, smooth).smoothed

    def _alternative(self, fit: Stepped, start: Smoothed) -> tuple[Array, float]:
        """Which steps the best fit with one fewer, or with none, keeps; and the lead over it."""
        steps = fit.steps
        options = np.unique(
            np.vstack([~np.eye(len(steps), dtype=bool), [False] * len(steps)]), axis=0
        )
        earned = [self._refit(tuple(compress(steps, kept)), start).earned for kept in options]
        return options[np.argmax(earned)], fit.earned - max(earned)

    def _resettled(self, steps: tuple[Step, ...], start: Smoothed) -> tuple[Step, ...]:
        """Move the steps once more, and leave each place and level to one of them."""
        steps = _without_echoes(steps, start.coef[-len(steps) :])
        steps = self._settled(self._refit(steps, start)).steps
        return tuple(replace(step, levels=_own_levels(step, steps)) for step in steps)

    def changes(self, steps: tuple[Step, ...], start: Smoothed) -> tuple[Change, ...]:
        return self._changes(self._refit(steps, start))

    def _changes(self, fit: Stepped) -> tuple[Change, ...]:
        steps = fit.steps
        profiles = [self._profile(fit, j) for j in range(len(steps))]
        sudden = [_is_sudden(*both) for both in zip(steps, profiles, strict=True)]
        clear = any(own.lead(STEEP) > _CLEAR for own in compress(profiles, sudden))
        return tuple(
            self._change(fit, j, own, clear and sudden[j]) for j, own in enumerate(profiles)
        )

    @cached_property
    def _columns(self) -> Array:
        return self.basis.columns_for_fit(self.records)

    @cached_property
    def _levels(self) -> Array:
        return np.unique(self.records.level)

    @cached_property
    def _labels(self) -> list[Array]:
        return label_sets(self.basis, self._levels)

    @cached_property
    def _whole_tracks(self) -> dict[int, Track]:
        """By axis, through all the levels."""
        return {
            axis: Track.of(self.records, self.blur, axis, scaling, self._levels)
            for axis, scaling in self.axes.items()
        }

    def _choice(self, levels: Array) -> float:
        """The log of the number of choices like that of these levels and one axis."""
        many = np.log(len(self.axes) * self.n_searches)
        if len(levels) == len(self._levels):
            return float(many)
        if any(np.array_equal(levels, label) for label in self._labels):
            return float(many + np.log(len(self._labels)))
        n, m = len(self._levels), len(levels)
        return float(many - special.betaln(m + 1, n - m + 1))

    def _likelihood(self, steps: tuple[Step, ...]) -> Likelihood:
        columns = with_border(self._columns, [step.column(self.records) for step in steps])
        return Likelihood.of("logit", columns, self.records.weight, self.records.signed)

    def _refit(self, steps: tuple[Step, ...], start: Smoothed) -> Stepped:
        likelihood, roughness = self._likelihood(steps), SteppedBasis(self.basis, steps).roughness()
        if len(start.coef) != roughness.shape[1]:
            start = replace(
                start, coef=np.pad(start.coef[: self._columns.shape[1]], (0, len(steps)))
            )
        return self._earning(steps, likelihood, fit_reml(likelihood, roughness, start))

    def _earning(self, steps: tuple[Step, ...], likelihood: Likelihood, fit: Smoothed) -> Stepped:
        cost = sum(_COST + self._choice(step.levels) for step in steps)
        sizes = fit.coef[len(fit.coef) - len(steps) :]
        cost -= _REFUND * sum(
            any(_distance(step, other) < _BURST for other in compress(steps, size * sizes < 0))
            for step, size in zip(steps, sizes, strict=True)
        )
        return Stepped(steps, likelihood, fit, evidence(likelihood, fit) - cost)

    def _track(self, axis: int, levels: Array) -> Track:
        if np.array_equal(levels, self._levels):
            return self._whole_tracks[axis]
        return Track.of(self.records, self.blur, axis, self.axes[axis], levels)

    def _proposal(self, fit: Stepped) -> list[Step]:
        expansion, most, best = Expansion.of(fit.likelihood, fit.smoothed), _GATE, []
        for levels in (self._levels, *self._labels):
            for axis in self.axes:
                gain, steps = scan(expansion, self._track(axis, levels), list(fit.steps))
                if gain - self._choice(levels) > most:
                    most, best = gain - self._choice(levels), steps
        return best

    def _profile(self, fit: Stepped, j: int, free: bool = False) -> Profile:
        """The alternatives to step j: in its own levels or, if `free`, in those that suit it."""
        step, others = fit.steps[j], [*fit.steps[:j], *fit.steps[j + 1 :]]
        expansion = Expansion.of(fit.likelihood, fit.smoothed, self._columns.shape[1] + j)
        levels = self._best_levels(expansion, step) if free else step.levels
        return Profile.of(expansion, self._track(step.axis, levels), step.place, others)

    def _best_levels(self, expansion: Expansion, step: Step) -> Array:
        """Take in or leave out one label at a time, for as long as that gains."""
        levels = step.levels
        for _ in self._labels:
            changed = (f(levels, own) for own in self._labels for f in (np.union1d, np.setdiff1d))
            sets = [levels, self._levels, *(some for some in changed if len(some))]
            gains = level_gains(expansion, self.records, step, sets)
            best = sets[np.argmax(gains - [self._choice(some) for some in sets])]
            if np.array_equal(best, levels):
                break
            levels = best
        return levels

    def _settled(self, fit: Stepped, first: int = 0) -> Stepped:
        """Move each step from the `first` on to its best place and width, given the others."""
        for j in range(first, len(fit.steps)):
            profile = self._profile(fit, j, free=True)
            step = profile.step(_best_width(profile))
            fit = self._refit((*fit.steps[:j], step, *fit.steps[j + 1 :]), fit.smoothed)
        return fit

    def _pruned(self, fit: Stepped, smooth: Smoothed) -> Stepped:
        """An early step may have stood in for later ones, and a burst may have only one edge."""
        while len(steps := fit.steps) > 1:
            fewer = (self._refit(steps[:j] + steps[j + 1 :], smooth) for j in range(len(steps)))
            best = self._settled(max(fewer, key=lambda own: own.earned))
            if best.earned < fit.earned:
                break
            fit = best
        return fit

    def _change(self, fit: Stepped, j: int, profile: Profile, sudden: bool) -> Change:
        step, blur, (before, after, weight) = fit.steps[j], profile.widths[0], self._sides(fit, j)
        lean = blur * _lean(*np.average([before, after], axis=1, weights=weight))
        # Between values that are further apart, no pair straddles the jump.
        lean *= np.ptp(profile.track.between(np.array([step.place]))) < 2 * blur
        between = self._coarsened(profile.track).between(profile.places - lean)
        # The curve is not blurred as the pairs are, but by what is unknown of the step's place.
        chance, middles = profile.posterior(0), between.mean(axis=0)
        doubt = np.sqrt(chance @ (middles - chance @ middles) ** 2)
        width = doubt if sudden else np.sqrt(max(step.width**2 - blur**2, doubt**2 + blur**2))
        return Change(
            replace(step, place=step.place - lean, width=max(float(width), 1e-9)),
            sudden,
            float(np.average(Logit.tau(after) - Logit.tau(before), weights=weight)),
            np.sqrt(np.maximum(profile.widths**2 - blur**2, 1e-18)),
            profile.places - lean,
            profile.gains.max() - profile.gains,
            between,
        )

    def _coarsened(self, track: Track) -> Track:
        """With only such values as a fit may keep: each is a mean over five rows or more."""
        values, same = np.unique(track.u, return_inverse=True)
        n_pairs = np.bincount(same, self.records.count[track.index])
        places = Places.of_counts(values, n_pairs * FEWEST_SHARING / PAIRS_OF_FIVE_ROWS)
        return replace(track, u=places(track.u))

    def _sides(self, fit: Stepped, j: int) -> tuple[Array, Array, Array]:
        """The logits before and after a step, at each record's other covariates, and its pairs."""
        step, basis = fit.steps[j], SteppedBasis(self.basis, fit.steps)
        own = self.records.take(np.isin(self.records.level, step.levels))
        z = own.z.copy()
        z[:, step.axis] = step.scaling.invert(np.array(step.place))
        eta = basis.columns(replace(own, z=z)) @ fit.smoothed.coef
        half = fit.smoothed.coef[j - len(fit.steps)] / 2
        return eta - half, eta + half, own.count


def label_sets(basis: object, levels: Array) -> list[Array]:
    """Of these levels, those of each label of each category."""
    if not isinstance(basis, LevelBasis):
        return []
    codes = basis.codes[levels].T
    sets = {tuple(levels[own == label]) for own in codes for label in np.unique(own)}
    return [np.array(some) for some in sorted(sets) if len(some) < len(levels)]


def _distance(step: Step, other: Step) -> float:
    """Infinite between steps along different axes, or in different levels."""
    if step.axis != other.axis or not np.array_equal(step.levels, other.levels):
        return np.inf
    return float(abs(apart(np.array(step.place), other.place, step.scaling.cyclic)))


def _without_echoes(steps: tuple[Step, ...], sizes: Array) -> tuple[Step, ...]:
    """The blur of a very large jump has a shape of its own, which a small step next to it fits."""
    return tuple(
        step
        for step, size in zip(steps, sizes, strict=True)
        if not any(
            _distance(step, other) < 2 * ROOM * min(step.width, other.width)
            for other in compress(steps, size * (sizes - size) > 0)
        )
    )


def _own_levels(step: Step, steps: tuple[Step, ...]) -> Array:
    """Less those that have a step of their own at this place, which so gets its whole size."""
    levels = step.levels
    for other in steps:
        distance = _distance(step, replace(other, levels=step.levels))
        if distance < ROOM * min(step.width, other.width) and set(other.levels) < set(levels):
            levels = np.setdiff1d(levels, other.levels)
    return levels


def _best_width(profile: Profile) -> int:
    """That of a jump, unless a slope is clearly better."""
    sharp = profile.lead(STEEP) > -_TRAIL and profile.lead(_RESOLVED * profile.widths[0]) > -_LAG
    return 0 if sharp else SHARP + int(profile.evidence[SHARP:].argmax())


def _is_sudden(step: Step, profile: Profile) -> bool:
    """Whether the data rule out a gentle slope, and do not merely lack rows where it would be."""
    blur = profile.widths[0]
    gap = profile.posterior(0) @ np.ptp(profile.track.between(profile.places), axis=0)
    lead = profile.lead(max(_GENTLE, 3 * blur))
    return bool(step.width < 1.5 * blur and lead > _LEAD and gap < _WIDEST_GAP)


def _lean(before: float, after: float) -> float:
    """How far the pairs' own jump lies past the true one, in blurs, given the logits around it.

    A pair across a jump has about the mean of the two correlations. That is far from the mean of
    the logits where one of them is large.
    """
    taus = Logit.tau(np.array([before, after]))
    across = 2 / np.pi * np.arcsin(np.sin(np.pi / 2 * taus).mean())
    straddling = (np.arange(20) + 0.5) / 20
    logits = 2 * np.arctanh((taus + straddling[:, None] * (across - taus)).clip(-0.999, 0.999))
    excess = logits.mean(axis=0).sum() - 2 * np.arctanh(taus.clip(-0.999, 0.999)).sum()
    return float(-np.sqrt(3) * excess / (after - before or 1.0))
