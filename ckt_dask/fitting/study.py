"""Decide, on a sample of the rows, what to remove from them and which covariates to pair on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from ckt_dask.curves.waves import WaveBasis, Waves
from ckt_dask.errors import InputError
from ckt_dask.fitting.diagnostics import copies, left_over, serial_dependence, standardised
from ckt_dask.inference.pseudo_values import pseudo_values
from ckt_dask.inference.screening import screen
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.mismatch import mismatch
from ckt_dask.margins.model import Margins, fit_margins, sketch_margins
from ckt_dask.margins.removal import FEWEST_ROWS, Adjustment, Removal, can_fit
from ckt_dask.margins.strata import Strata
from ckt_dask.pairs.pairing import Reach
from ckt_dask.pooling.scores import Scores
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import pick_rows
from ckt_dask.rows.tables import Rows

# The margins are fitted on at most so many rows: with one regressor, and with several.
_MOST_ROWS = 10_000, 40_000
# Margins are removed if they would move tau by this much, or by a sixth of its standard error, or
# by the second figure in the worst twenty-fifth of the rows. The third earns a warning.
_MATTERS, _MATTERS_LOCALLY, _TOO_MUCH = 0.003, 0.02, 0.03
# Margins that needed interactions or steps leave about this tau, over the fourth root of the rows,
# and as much again if they needed trees. Set on benchmarks/tables.py.
_MISSED = 0.08
# A sketch of the margins settles it if they would not matter even at so many times its figures.
_FAR = 5


@dataclass(frozen=True)
class Policy:
    """What an estimator asks of this stage.

    `margins` is "auto", "warn" (only say if they matter), "never" or a regressor. With `screen`,
    the default pairs rows only on the covariates that move tau: `at_least` so many, and with
    `keep_levels` all categories. With `pairs_on_all`, the method itself needs every covariate.
    A copula has `fitted` the margins already.
    """

    margins: Any
    rule: str
    reach: Reach
    screen: bool = False
    at_least: int = 0
    keep_levels: bool = False
    pairs_on_all: bool = True
    fitted: Removal | None = None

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
    warnings: tuple[str, ...] = ()


class Rest(NamedTuple):
    """The sampled rows' own scores, and columns for the covariates that they do not pair on."""

    scores: Scores
    basis: WaveBasis


class Study(NamedTuple):
    """The method's `plan`; the default's, if that is another one; and what the default leaves."""

    plan: Plan
    screened: Plan | None = None
    rest: Rest | None = None


@dataclass(frozen=True)
class Setting:
    """The facts about all the rows that a task needs beside their sample."""

    covariates: Covariates
    regressors: Regressors
    support: Support
    variables: tuple[str, ...]
    stretches: Stretches | None
    seed: int


def study_sample(sample: Rows, setting: Setting, policy: Policy) -> Study:
    regressors = setting.regressors
    everything = regressors.names[: regressors.n_covariates]
    if copied := copies(sample, regressors, setting.variables):
        return Study(Plan(None, everything, 1.0, warnings=tuple(copied)))
    if not can_fit(sample.y):
        if len(regressors.names) > len(everything):
            raise InputError(
                f"There are too few rows to adjust for anything: it takes {FEWEST_ROWS}, on which "
                "both variables vary. Pass more rows, or leave out adjust_for."
            )
        return Study(Plan(None, everything))
    rate = _MOST_ROWS[len(regressors.names) > 1] / len(sample)
    fitted_on = pick_rows(sample, rate, salt_for(setting.seed, "margin rows"))
    if policy.fitted is not None:
        return _Sample(sample, fitted_on, policy.fitted.margins[0], setting, policy).study()
    regressor = policy.regressor
    alone = len(regressors.names) == len(everything) == 1 and regressor is None
    if alone and (sketch := sketch_margins(fitted_on, regressors, setting.seed)):
        rough = _Sample(sample, fitted_on, sketch, setting, policy)
        if rough.is_far_from_mattering():
            return rough.unchanged()
    margins = fit_margins(fitted_on, regressors, setting.seed, regressor)
    return _Sample(sample, fitted_on, margins, setting, policy).study()


class _Sample:
    """The sample with its margins removed, and the decisions that follow from it."""

    def __init__(
        self, rows: Rows, fitted_on: Rows, margins: Margins, setting: Setting, policy: Policy
    ) -> None:
        self.setting, self.policy, self.regressors = setting, policy, setting.regressors
        self.n_rows, self.margins = int(setting.support.rows.sum()), margins
        self.n_fitted, self.tied = len(fitted_on), np.array([m.tied for m in self.margins.margins])
        self.waves = Waves.of(setting.covariates, setting.support)
        self.may_adjust = margins.by_user or policy.margins == "auto"
        # Rows far beyond the sample afford two numbers and every category.
        self.ample = len(rows) < self.n_rows / 2
        self.screens = self.may_adjust and policy.screen and len(self.waves) > 1
        self.screens &= not (self.ample and self.waves.n_axes <= 2)
        self.rows = rows if self.screens else fitted_on
        self.y, self.locations = self.margins(self.rows)
        self.residuals = standardised(self.y, self.locations, self.tied)

    def is_far_from_mattering(self) -> bool:
        """For a single covariate."""
        strata = self._strata(np.arange(len(self.setting.covariates.levels)))
        overall, worst = self._mismatch({0}, strata)
        return not self._matters(_FAR * overall, _FAR * worst)

    def unchanged(self) -> Study:
        warnings = tuple(self._serial_dependence())
        return Study(Plan(None, self.regressors.names, note=self._note(False), warnings=warnings))

    def _matters(self, overall: float, worst: float) -> bool:
        return overall > min(_MATTERS, 0.1 / np.sqrt(self.n_rows)) or worst > _MATTERS_LOCALLY

    def study(self) -> Study:
        everything = set(range(len(self.waves)))
        if not self.screens or not (scores := self._pseudo_values()).weight.any():
            return Study(self._plan(everything))
        rows = scores.points, scores.weight[0]
        basis = WaveBasis.of(self.waves, *rows)
        if (kept := self._kept(scores, basis)) == everything:
            return Study(self._plan(everything))
        basis = basis.of_some(everything - kept).apart_from(kept, *rows)
        if self.policy.pairs_on_all:
            return Study(self._plan(everything), self._plan(kept), Rest(scores, basis))
        return Study(self._plan(kept), None, Rest(scores, basis))

    def _plan(self, kept: set[int]) -> Plan:
        names = tuple(name for j, name in enumerate(self.regressors.names) if j in kept)
        complete, projection = (
            len(kept) == len(self.waves),
            self.setting.covariates.subset(names)[1],
        )
        strata = self._strata(projection.level)
        overall, worst = self._mismatch(kept, strata)
        nuisance = len(self.regressors.names) > len(self.waves)
        matters = self._matters(overall, worst)
        adjusts = self.may_adjust and (matters or nuisance or self.margins.by_user)
        doubt, warnings = self._adjusted(kept, strata) if adjusts else self._unadjusted(overall)
        by_levels = strata.keeps_levels and len(np.unique(projection.level)) < len(projection.level)
        adjustment = Adjustment(
            self.margins if adjusts else None,
            None if complete else projection,
            strata if by_levels or (adjusts and self.tied.any()) else None,
        )
        messages = (*warnings, *self._serial_dependence())
        changes = adjusts or not complete
        return Plan(adjustment if changes else None, names, doubt, self._note(adjusts), messages)

    def _strata(self, kept: Array) -> Strata:
        return Strata.of(self.locations, self.tied, self.rows.levels, kept, self.n_rows)

    def _pseudo_values(self) -> Scores:
        strata = self._strata(np.zeros(len(self.setting.covariates.levels), np.int64))
        rows = replace(self.rows, y=self.y, stratum=strata(self.locations, self.rows.levels))
        return pseudo_values(rows, self.policy.rule, self.setting.stretches)

    def _kept(self, scores: Scores, basis: WaveBasis) -> set[int]:
        (kept, likeliest), n_axes = screen(scores, basis), self.waves.n_axes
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
        typical = float(sizes @ sizes / sizes.sum())
        return mismatch(
            self.margins, self.rows, typical, self.policy.reach, *self._columns(kept, strata)
        )

    def _unadjusted(self, overall: float) -> tuple[float, list[str]]:
        if self.policy.margins != "warn" or overall < _TOO_MUCH + self.margins.freedom:
            return 0.0, []
        return 0.0, [
            "The variables' own distributions change within the stated bandwidth, which can pass "
            f"for a tau of up to {overall:.2f}. Lower the bandwidth, or leave it out so that the "
            "margins are removed; margins=None keeps it without this warning."
        ]

    def _adjusted(self, kept: set[int], strata: Strata) -> tuple[float, list[str]]:
        freedom = min(self.margins.freedom, 0.8)
        # Margins that explain little have little to leave over.
        explained = self.locations.var(axis=0).min() - 2 * freedom
        if explained < 0.05 and not self.margins.by_user:
            return 0.0, []
        matrix, (paired, equal) = self.regressors(self.rows), self._columns(kept, strata)
        space = np.where(
            self.regressors.n_labels > 0, matrix, rankdata(matrix, axis=0) / len(matrix)
        )
        pairing = space[:, paired | equal] if paired.any() else space[:, :0]
        left, error = left_over(self.rows, self.residuals, space, pairing)
        # No test of the rows can see what the fit shrank away, or all that a search has missed.
        basis = self.margins.basis
        learned = any(margin.learned for margin in self.margins.margins)
        missed = _MISSED * (bool(basis.couples or basis.steps) + learned) * self.n_fitted**-0.25
        # Where the noise spans only a few rows, both variables' ranks follow the rows' own spacing.
        coarse = min(np.sqrt(max(explained, 0)) / 2 / self.n_fitted, 0.5)
        doubt = float(
            np.linalg.norm([freedom / 4, missed, coarse, 2 * max(abs(left) - 2 * error, 0)])
        )
        if abs(left) < _TOO_MUCH / 2 + 3.5 * error:
            return doubt, []
        return doubt, [
            "The covariates' effects on the two variables could not be fully removed. What is left "
            f"over passes for a tau of about {left:.2f} or more, and the intervals are widened for "
            "it. Use fewer covariates or more rows, or pass a regressor that fits them as margins."
        ]

    def _serial_dependence(self) -> list[str]:
        numeric = self.setting.covariates.numeric
        alone = len(numeric) == 1
        clocks = [self.rows.z[:, j] for j, c in enumerate(numeric) if alone or c.kind == "date"]
        return serial_dependence(self.rows, self.residuals, clocks, self.setting.variables)

    def _note(self, adjusts: bool) -> str:
        if not adjusts:
            why = "as asked" if not self.may_adjust else "because paired rows hardly differ in them"
            return f"left in, {why}"
        names = np.array(self.setting.variables)
        parts = []
        if not self.tied.all():
            parts.append(f"location and scale removed from {' and '.join(names[~self.tied])}")
        if self.tied.any():
            parts.append(
                f"ties kept in {' and '.join(names[self.tied])}, pairing rows of like fitted mean"
            )
        return f"{'; '.join(parts)} ({self.margins.method})"
