"""Decide, on a sample of the rows, what to remove from them and which covariates to pair on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ckt_dask.engine.diagnostics import check_not_settled
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.implied import ImpliedBasis
from ckt_dask.margins.learning.fit import fit_margins, rows_to_learn_from, sketch_margins
from ckt_dask.margins.leftover import left_over, shift_by_shrinking, space_of, standardised
from ckt_dask.margins.mismatch import mismatch
from ckt_dask.margins.model import Margins
from ckt_dask.margins.removal import FEWEST_ROWS, Adjustment, Removal, can_fit
from ckt_dask.margins.strata import Strata
from ckt_dask.model.census import Census, StandIn
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.pockets import Bins
from ckt_dask.model.pseudo_values import PseudoTable, pseudo_values
from ckt_dask.model.screening import screen
from ckt_dask.pairs.pairing import Reach
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import SAMPLE_ROWS, some_rows
from ckt_dask.rows.tables import Points, Rows

# Margins are removed if they would move tau by this much, or by a sixth of its standard error, or
# by the second figure in the worst twenty-fifth of the rows. A summary names the third.
_MATTERS, _MATTERS_LOCALLY, _NOTABLE = 0.003, 0.02, 0.03
# A sketch of the margins settles it if they would not matter even at so many times its figures.
_FAR = 5
# Margins are judged on this part of a large sample: without a network, and with one.
_JUDGED_PARTS = 9, 2
# So many rows stand in for a census of them all: if they are all alike, and if labels, ties,
# weights or units make some rare. A census is taken of a table with over twice as many.
STAND_IN_ROWS = 8000, SAMPLE_ROWS // 2
# On a huge table there is one for so many rows, since with fewer the census needs further passes.
_PER_STAND_IN = 700


@dataclass(frozen=True)
class Policy:
    """What an estimator asks of this stage.

    `margins` is "auto", "allow" (leave them in, and widen the intervals for that), "never" or a
    regressor. With `screen`, the default pairs rows only on the covariates that move tau:
    `at_least` so many, and with `keep_levels` all categories. With `pairs_on_all`, the method
    itself needs every covariate. A copula has `fitted` the margins already. With `always`, "auto"
    removes them in any case.
    """

    margins: Any
    rule: str
    reach: Reach
    screen: bool = False
    at_least: int = 0
    keep_levels: bool = False
    pairs_on_all: bool = True
    fitted: Removal | None = None
    always: bool = False

    @property
    def regressor(self) -> Any:
        return None if isinstance(self.margins, str) else self.margins


@dataclass(frozen=True)
class Plan:
    """How the rows are changed before they pair on the covariates that `paired` names.

    `doubt` is the standard error of the tau that the margins leave over, and `note` says what was
    done about them.
    """

    adjustment: Adjustment | None
    paired: tuple[str, ...]
    doubt: float = 0.0
    note: str = ""


class Rest(NamedTuple):
    """The sampled rows' own scores, and columns for the covariates that they do not pair on.

    For tied variables, `implied` has those columns and one more.
    """

    scores: Scores
    basis: WaveBasis
    implied: ImpliedBasis | None = None


class Study(NamedTuple):
    """The method's `plan`; the default's, if that is another one; and what the default leaves."""

    plan: Plan
    screened: Plan | None = None
    rest: Rest | None = None


@dataclass(frozen=True)
class Setting:
    """The facts about all the rows that a task needs beside their sample.

    Where rows pair only within a label, a typical row's has `label_rows`.
    """

    covariates: Covariates
    regressors: Regressors
    support: Support
    variables: tuple[str, ...]
    stretches: Stretches | None
    seed: int
    label_rows: float = np.inf

    @property
    def n_rows(self) -> int:
        return int(self.support.rows.sum())


def study_sample(sample: Rows, setting: Setting, policy: Policy) -> "Study | Inquiry":
    """An inquiry, unless the sample has settled all already."""
    regressors = setting.regressors
    everything = regressors.names[: regressors.n_covariates]
    if not regressors.names:
        return Study(Plan(None, everything))
    check_not_settled(some_rows(sample, SAMPLE_ROWS, setting.seed), regressors, setting.variables)
    if not can_fit(sample.y):
        if len(regressors.names) > len(everything):
            raise InputError(
                f"There are too few rows to adjust for anything: it takes {FEWEST_ROWS}, on which "
                "both variables vary. Pass more rows, or leave out adjust_for."
            )
        return Study(Plan(None, everything))
    lesson = some_rows(sample, rows_to_learn_from(setting.n_rows, regressors), setting.seed)
    if policy.fitted is not None:
        return Inquiry(sample, lesson, policy.fitted.margins[0], setting, policy)
    quick = regressors.alone and policy.regressor is None and not policy.always
    if quick and (sketch := sketch_margins(lesson, regressors, setting.seed)):
        rough = Inquiry(sample, lesson, sketch, setting, policy)
        if rough.is_far_from_mattering():
            return rough.unchanged()
    margins = fit_margins(lesson, regressors, setting.seed, policy.regressor)
    return Inquiry(sample, lesson, margins, setting, policy)


def concluded(study: "Study | Inquiry", evidence: StandIn | None = None) -> Study:
    return study if isinstance(study, Study) else study.study(evidence)


class Inquiry:
    """A sample with its margins removed, and the decisions that follow from it.

    The margins have learned from the part `lesson`. On a large table, screening `needs_census`.
    """

    def __init__(
        self, sample: Rows, lesson: Rows, margins: Margins, setting: Setting, policy: Policy
    ) -> None:
        self.setting, self.policy, self.regressors = setting, policy, setting.regressors
        self.n_rows, self.margins = setting.n_rows, margins
        self.n_fitted, self.tied = len(lesson), margins.tied
        self.waves = Waves.of(setting.covariates, setting.support)
        self.may_adjust = margins.by_user or policy.margins == "auto"
        # So many rows afford two numbers and every category.
        self.ample = self.n_rows > 2 * SAMPLE_ROWS
        self.screens = self.may_adjust and policy.screen and len(self.waves) > 1
        self.screens &= not (self.ample and self.waves.n_axes <= 2) and sample.match is None
        uneven = self.tied.any() or sample.stratified or sample.bars or sample.weight is not None
        self.n_standing = STAND_IN_ROWS[bool(uneven)]
        self.needs_census = self.screens and self.n_rows > 2 * self.n_standing
        self.rows = sample if self.screens and not self.needs_census else lesson
        if self.rows is lesson:
            part = _JUDGED_PARTS[margins.network is not None]
            self.rows = some_rows(lesson, max(len(lesson) / part, SAMPLE_ROWS), setting.seed)
        self.y, self.locations = self.margins(self.rows)
        self.residuals = standardised(self.y, self.locations, self.tied, self.rows.match)

    def is_far_from_mattering(self) -> bool:
        """For a single covariate."""
        strata = self._strata(np.arange(len(self.setting.covariates.levels)))
        overall, worst = self._mismatch({0}, strata)
        return not self._matters(_FAR * overall, _FAR * worst)

    def unchanged(self) -> Study:
        return Study(Plan(None, self.regressors.names, note=self._note(False)))

    def _matters(self, overall: float, worst: float) -> bool:
        return overall > min(_MATTERS, 0.1 / np.sqrt(self.n_rows)) or worst > _MATTERS_LOCALLY

    @cached_property
    def for_screening(self) -> Adjustment:
        strata = self._strata(np.zeros(len(self.setting.covariates.levels), np.int64))
        stratified = self.tied.any() or (strata.keeps_levels and len(strata.kept) > 1)
        return Adjustment(self.margins, None, strata if stratified else None)

    def stand_in(self) -> StandIn | None:
        """The rows' pseudo-values, with the census that they start. None if all are tied."""
        rows = self.for_screening(self.rows, (self.y, self.locations))
        rows = rows if rows.stratum is not None else replace(rows, stratum=0 * rows.position)
        some = (
            some_rows(rows, max(self.n_standing, self.n_rows / _PER_STAND_IN), self.setting.seed)
            if self.needs_census
            else rows
        )
        some, stretches = some.take(np.argsort(some.strata, kind="stable")), self.setting.stretches
        scores = pseudo_values(some, self.policy.rule, stretches)
        if not scores.weight.any():
            return None
        waves = WaveBasis.of(self.waves, scores.points, scores.weight[0])
        if not self.needs_census:
            return StandIn(some, scores, waves)
        table = PseudoTable.of(rows, self.policy.rule)
        bins = Bins.of(self.waves, Points(rows.levels, rows.z), np.ones(len(rows)))
        own = StandIn(some, scores, waves, Census(table, bins, len(stretches or ())))
        return own.following(screen(own)[2])

    def study(self, evidence: StandIn | None) -> Study:
        everything = set(range(len(self.waves)))
        if evidence is None and self.screens:
            evidence = self.stand_in()
        if evidence is None or (kept := self._kept(evidence)) == everything:
            return Study(self._plan(everything))
        waves, others = evidence.waves, evidence.waves.of_some(everything - kept)
        factors = np.vstack([others.factors, waves.of_some(kept, ()).factors[1:]])
        scores = evidence.calibrated(replace(waves, factors=factors))
        rest = Rest(scores, others.apart_from(kept, scores.points, scores.weight[0]))
        # A census has no sums for that column, but so many rows show each covariate's part.
        if self.tied.any() and not (self.needs_census or self.margins.by_user):
            seen = self.margins, self.rows, scores, self.policy.rule
            rest = rest._replace(implied=ImpliedBasis.of(rest.basis, kept, *seen))
        if self.policy.pairs_on_all:
            return Study(self._plan(everything), self._plan(kept), rest)
        return Study(self._plan(kept), None, rest)

    def _plan(self, kept: set[int]) -> Plan:
        names = tuple(name for j, name in enumerate(self.regressors.names) if j in kept)
        complete, projection = (
            len(kept) == len(self.waves),
            self.setting.covariates.subset(names)[1],
        )
        strata = self._strata(projection.level)
        overall, worst = self._mismatch(kept, strata)
        nuisance = len(self.regressors.names) > len(self.waves)
        matters = self.policy.always or self._matters(overall, worst)
        adjusts = self.may_adjust and (matters or nuisance or self.margins.by_user)
        doubt, left = self._adjusted(kept, strata) if adjusts else self._unadjusted(overall)
        by_levels = strata.keeps_levels and len(np.unique(projection.level)) < len(projection.level)
        adjustment = Adjustment(
            self.margins if adjusts else None,
            None if complete else projection,
            strata if by_levels or (adjusts and self.tied.any()) else None,
        )
        note = self._note(adjusts)
        if left:
            note += f"; the intervals allow for the tau of about {left:.2f} that they may leave"
        changes = adjusts or not complete
        return Plan(adjustment if changes else None, names, doubt, note)

    def _strata(self, kept: Array) -> Strata:
        if self.rows.match is not None:
            return Strata.within_labels(self.locations, self.tied, kept)
        return Strata.of(self.locations, self.tied, self.rows.levels, kept, self.n_rows)

    def _kept(self, evidence: StandIn) -> set[int]:
        (kept, likeliest, _), n_axes = screen(evidence), self.waves.n_axes
        # One number costs the pairing nothing.
        kept |= {0} if n_axes == 1 else set()
        if self.policy.keep_levels or self.ample:
            kept |= set(range(n_axes, len(self.waves)))
        return kept or set([likeliest][: self.policy.at_least])

    def _columns(self, kept: set[int], strata: Strata) -> tuple[Array, Array]:
        """Which regressors paired rows are near in, and which they are equal in."""
        column = np.arange(len(self.regressors.names))
        in_curve, numeric = np.isin(column, list(kept)), column < self.waves.n_axes
        category = ~numeric & (column < len(self.waves))
        return in_curve & numeric, category & (in_curve | strata.keeps_levels)

    def _mismatch(self, kept: set[int], strata: Strata) -> tuple[float, float]:
        sizes = np.bincount(strata.kept, self.setting.support.rows)
        typical = min(float(sizes @ sizes / sizes.sum()), self.setting.label_rows)
        return mismatch(
            self.margins, self.rows, typical, self.policy.reach, *self._columns(kept, strata)
        )

    def _unadjusted(self, overall: float) -> tuple[float, float]:
        """As `_adjusted`. Within a stated bandwidth, margins can pass for the tau `overall`."""
        if self.policy.margins != "allow" or overall < _MATTERS + self.margins.freedom:
            return 0.0, 0.0
        return overall, overall * (overall > _NOTABLE)

    def _adjusted(self, kept: set[int], strata: Strata) -> tuple[float, float]:
        """The plan's `doubt`, and the tau that is left over, or 0 unless that is notable."""
        margins, freedom = self.margins, min(self.margins.freedom, 0.8)
        # Margins that explain little have little to leave over.
        explained = self.locations.var(axis=0).min() - 2 * freedom
        if explained < 0.05 and not (margins.by_user or margins.reshapes):
            return 0.0, 0.0
        left = error = 0.0
        if self.rows.match is None:
            regressors, (paired, equal) = margins.regressors, self._columns(kept, strata)
            space = space_of(regressors.with_cycles(regressors(self.rows)))
            pairing = space[:, np.flatnonzero((paired | equal) & paired.any())]
            left, error = left_over(regressors.unclocked(self.rows), self.residuals, space, pairing)
        # Margins that needed more than splines are never quite exact. Of others that must show.
        seen = np.hypot(left, error) if margins.network else max(abs(left) - 2 * error, 0) * 2
        shrunk = shift_by_shrinking(margins.shrunk, self.residuals)
        # Where the noise spans only a few rows, both variables' ranks follow the rows' own spacing.
        coarse = min(np.sqrt(max(explained, 0)) / 2 / self.n_fitted, 0.5)
        doubt = float(np.linalg.norm([seen, shrunk, coarse]))
        return doubt, abs(left) * (abs(left) > _NOTABLE / 2 + 3.5 * error)

    def _note(self, adjusts: bool) -> str:
        if not adjusts:
            why = "as asked" if not self.may_adjust else "because paired rows hardly differ in them"
            return f"left in, {why}"
        names = np.array(self.setting.variables)
        parts = []
        if not self.tied.all():
            scaled = any(margin.scale for margin in self.margins.margins)
            what = "location and scale" if scaled else "location"
            what = "location, scale and shape" if self.margins.reshapes else what
            parts.append(f"{what} removed from {' and '.join(names[~self.tied])}")
        if self.tied.any():
            parts.append(
                f"ties kept in {' and '.join(names[self.tied])}, pairing rows of like fitted mean"
            )
        return f"{'; '.join(parts)} ({self.margins.method})"
