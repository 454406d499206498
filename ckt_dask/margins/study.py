"""Decide, on a sample of the rows, what to remove from them and which covariates to pair on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from ckt_dask.curves.allowance import Allowance
from ckt_dask.curves.fitted import ConstancyTest
from ckt_dask.curves.waves import Waves
from ckt_dask.errors import InputError
from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.inference.pseudo_values import pseudo_values
from ckt_dask.inference.score_tests import global_tests
from ckt_dask.inference.screening import Screening, screen
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.diagnostics import copies, left_over, serial_dependence, standardised
from ckt_dask.margins.mismatch import mismatch
from ckt_dask.margins.model import Margins, fit_margins, sketch_margins
from ckt_dask.margins.strata import Strata
from ckt_dask.pairs.pairing import Reach
from ckt_dask.rows.covariates import Covariates, Projection
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import pick_rows
from ckt_dask.rows.tables import Points, Rows

# The margins are fitted on at most so many rows: with one regressor, and with several.
_MOST_ROWS = 10_000, 40_000
_FEWEST_ROWS = 8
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
    covariates that do not move tau are left out of the pairing; `at_least` so many stay, and with
    `keep_levels` all categories.
    """

    margins: Any
    rule: str
    reach: Reach
    screen: bool = False
    at_least: int = 0
    keep_levels: bool = False


@dataclass(frozen=True)
class Adjustment:
    """The change to each block: any of margins removed, covariates left out, and strata."""

    margins: Margins | None
    projection: Projection | None
    strata: Strata | None

    @reusing_memory()
    def __call__(self, rows: Rows) -> Rows:
        y, locations = (rows.y, None) if self.margins is None else self.margins(rows)
        stratum = None if self.strata is None else self.strata(locations, rows.levels)
        rows = replace(rows, y=y, stratum=stratum, nuisance=None)
        if self.projection is None:
            return rows
        points = self.projection(Points(rows.levels, rows.z))
        return replace(
            rows, z=points.z, level=points.level if self.projection.level.any() else None
        )


@dataclass(frozen=True)
class Study:
    """What the sample showed. `paired` names the covariates that the curve will vary with.

    `tests` and `screening` are None where the pool, which has every row, can give them.
    """

    adjustment: Adjustment | None
    paired: tuple[str, ...]
    allowance: Allowance = field(default_factory=Allowance)
    tests: tuple[ConstancyTest, ConstancyTest] | None = None
    screening: Screening | None = None
    note: str = ""
    warnings: tuple[str, ...] = ()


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
        return Study(None, everything, Allowance(bias=1.0), warnings=tuple(copied))
    if len(sample) < _FEWEST_ROWS or (sample.y == sample.y[0]).all(axis=0).any():
        if len(regressors.names) > len(everything):
            raise InputError(
                f"There are too few rows to adjust for anything: it takes {_FEWEST_ROWS}, on which "
                "both variables vary. Pass more rows, or leave out adjust_for."
            )
        return Study(None, everything)
    rate = _MOST_ROWS[len(regressors.names) > 1] / len(sample)
    fitted_on = pick_rows(sample, rate, salt_for(setting.seed, "margin rows"))
    regressor = None if isinstance(policy.margins, str) else policy.margins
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
        self.rows = rows if self.may_adjust and len(self.waves) > 1 else fitted_on
        self.y, self.locations = self.margins(self.rows)
        self.residuals = standardised(self.y, self.locations, self.tied)

    def is_far_from_mattering(self) -> bool:
        """For a single covariate."""
        strata = self._strata(np.arange(len(self.setting.covariates.levels)))
        overall, worst = self._mismatch({0}, strata)
        return not self._matters(_FAR * overall, _FAR * worst)

    def unchanged(self) -> Study:
        warnings = tuple(self._serial_dependence())
        return Study(None, self.regressors.names, note=self._note(False), warnings=warnings)

    def _matters(self, overall: float, worst: float) -> bool:
        return overall > min(_MATTERS, 0.1 / np.sqrt(self.n_rows)) or worst > _MATTERS_LOCALLY

    def study(self) -> Study:
        # Rows far beyond the sample keep two numbers and all categories, and the pool tests them.
        decided = len(self.rows) < self.n_rows / 2 and (
            self.waves.n_axes <= 2 or not self.policy.screen
        )
        screens = self.may_adjust and len(self.waves) > 1 and not decided
        tests, screening = self._test() if screens else (None, None)
        kept = self._kept(screening)
        names = tuple(name for j, name in enumerate(self.regressors.names) if j in kept)
        complete = len(kept) == len(self.waves)
        if complete and len(self.rows) < self.n_rows / 2:
            tests = screening = None
        projection = self.setting.covariates.subset(names)[1]
        strata = self._strata(projection.level)
        overall, worst = self._mismatch(kept, strata)
        nuisance = len(self.regressors.names) > len(self.waves)
        matters = self._matters(overall, worst)
        adjusts = self.may_adjust and (matters or nuisance or self.margins.by_user)

        allowance, warnings = self._adjusted(kept, strata) if adjusts else self._unadjusted(overall)
        if screening is not None:
            omitted = tuple(term for term in screening.others if term.covariate not in kept)
            allowance = replace(allowance, waves=self.waves, omitted=omitted)
        by_levels = strata.keeps_levels and len(np.unique(projection.level)) < len(projection.level)
        adjustment = Adjustment(
            self.margins if adjusts else None,
            None if complete else projection,
            strata if by_levels or (adjusts and self.tied.any()) else None,
        )
        return Study(
            adjustment if adjusts or not complete else None,
            names,
            allowance,
            tests,
            screening,
            self._note(adjusts),
            (*warnings, *self._serial_dependence()),
        )

    def _strata(self, kept: Array) -> Strata:
        return Strata.of(self.locations, self.tied, self.rows.levels, kept, self.n_rows)

    def _test(self) -> tuple[tuple[ConstancyTest, ConstancyTest] | None, Screening | None]:
        strata = self._strata(np.zeros(len(self.setting.covariates.levels), np.int64))
        rows = replace(self.rows, y=self.y, stratum=strata(self.locations, self.rows.levels))
        scores = pseudo_values(rows, self.policy.rule, self.setting.stretches)
        if not scores.sums.weight.any():
            return None, None
        return global_tests(scores, self.waves), screen(scores, self.waves)

    def _kept(self, screening: Screening | None) -> set[int]:
        everything, n_axes = set(range(len(self.waves))), self.waves.n_axes
        if screening is None or not self.policy.screen:
            return everything
        # One number costs the pairing nothing.
        kept = {*screening.selected, *[0] * (n_axes == 1)}
        if self.policy.keep_levels:
            kept |= set(range(n_axes, len(self.waves)))
        if len(self.rows) < self.n_rows / 2:
            # The sample cannot see all that so many rows can, and they afford every category.
            kept |= set(range(n_axes, len(self.waves)))
        ranked = np.argsort(screening.importance[1], kind="stable").tolist()
        return kept or set(ranked[: self.policy.at_least])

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

    def _unadjusted(self, overall: float) -> tuple[Allowance, list[str]]:
        if self.policy.margins != "warn" or overall < _TOO_MUCH + self.margins.freedom:
            return Allowance(), []
        return Allowance(), [
            "The variables' own distributions change within the stated bandwidth, which can pass "
            f"for a tau of up to {overall:.2f}. Lower the bandwidth, or leave it out so that the "
            "margins are removed; margins=None keeps it without this warning."
        ]

    def _adjusted(self, kept: set[int], strata: Strata) -> tuple[Allowance, list[str]]:
        freedom = min(self.margins.freedom, 0.8)
        factor = float((1 - freedom * self.n_fitted / self.n_rows) ** -0.5)
        # Margins that explain little have little to leave over.
        explained = self.locations.var(axis=0).min() - 2 * freedom
        if explained < 0.05 and not self.margins.by_user:
            return Allowance(factor), []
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
        bias = float(
            np.linalg.norm([freedom / 4, missed, coarse, 2 * max(abs(left) - 2 * error, 0)])
        )
        if abs(left) < _TOO_MUCH / 2 + 3.5 * error:
            return Allowance(factor, bias), []
        return Allowance(factor, bias), [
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
