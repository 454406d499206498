"""Decide, on a sample of the rows, whether their margins are removed, and what that leaves over."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.engine.diagnostics import check_not_settled
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins, rows_to_learn_from, sketch_margins
from ckt_dask.margins.leftover import doubts, is_foretold
from ckt_dask.margins.mismatch import made_up_partners, mismatch, probes_first
from ckt_dask.margins.model import Margins
from ckt_dask.margins.removal import FEWEST_ROWS, Adjustment, Removal, can_fit
from ckt_dask.margins.strata import Strata
from ckt_dask.pairs.pairing import Reach
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import SAMPLE_ROWS, some_rows
from ckt_dask.rows.tables import Rows

# Margins are removed if they would move tau by this much, or by a sixth of its standard error, or
# by the second figure in the worst twenty-fifth of the rows.
_MATTERS = 0.003
_MATTERS_LOCALLY = 0.02
# A summary names a tau so large that the margins may leave.
_NOTABLE = 0.03
# Over the root of the rows, this is under half of a standard error. With no more doubt, margins
# that stay in leave the paper's estimator as it is.
_NEGLIGIBLE = 0.3
# A sketch of the margins settles it if they would not matter even at so many times its figures.
_FAR = 5
# What margins leave over is sought in so many rows for each root of all the rows, or at least in
# the second number. More rows show a fainter trace, and take time.
_JUDGED_PER_ROOT = 30
_FEWEST_JUDGED = 16_384


@dataclass(frozen=True)
class Policy:
    """What an estimator asks of this stage.

    Attributes
    ----------
    margins : "auto", "never" or a regressor.
    reach : how near paired rows are.
    fitted : the margins, if a copula has fitted them already.
    always : whether "auto" removes them in any case.
    """

    margins: Any
    rule: str
    reach: Reach
    fitted: Removal | None = None
    always: bool = False

    @property
    def regressor(self) -> Any:
        return None if isinstance(self.margins, str) else self.margins

    @property
    def may_remove(self) -> bool:
        return self.regressor is not None or self.margins == "auto"


@dataclass(frozen=True)
class Plan:
    """How the rows are changed before they are compared.

    `doubt` is the standard error of the tau that the margins leave over, and `note` says what was
    done about them.
    """

    adjustment: Adjustment | None = None
    doubt: float = 0.0
    note: str = ""


@dataclass(frozen=True)
class Setting:
    """The facts about all the rows that a task needs beside their sample.

    Where rows pair only within a label, a typical row's has `label_rows`. Unless the table
    `is_couple`, the `variables` may be only some of a matrix's. A `guessed_time` is an order that
    the fit itself took for one.
    """

    covariates: Covariates
    regressors: Regressors
    support: Support
    variables: tuple[str, ...]
    seed: int
    label_rows: float
    is_couple: bool
    guessed_time: bool

    @classmethod
    def of(cls, rows: PreparedRows) -> "Setting":
        regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
        label_rows = rows.matching.size if rows.matching else np.inf
        variables = rows.reading.variables
        facts = rows.support, variables, rows.seed, label_rows
        guessed_time = bool(rows.reading.handling.clock)
        return cls(rows.covariates, regressors, *facts, len(variables) == 2, guessed_time)

    @property
    def n_rows(self) -> int:
        return int(self.support.rows.sum())

    @property
    def adjusts_for_others(self) -> bool:
        return len(self.regressors.names) > self.regressors.n_covariates

    def rows_to_learn_from(self, among_any: bool) -> int:
        near_in_all = not (among_any or self.adjusts_for_others) and self.regressors.n_axes <= 2
        return rows_to_learn_from(self.n_rows, self.regressors, near_in_all)

    def judged(self, sample: Rows) -> Rows:
        """The rows in which what the margins leave over is sought."""
        count = max(_JUDGED_PER_ROOT * np.sqrt(self.n_rows), _FEWEST_JUDGED)
        rows = some_rows(sample, count, self.seed)
        is_number = self.guessed_time and not self.regressors.dates
        if is_number and rows.time is not None and not are_ticks(rows.time):
            # Rows that are alike along a measured number may as well share a margin as a memory.
            rows = replace(rows, time=None, stretch=None)
        return probes_first(rows)

    def partners(self, rows: Rows, reach: Reach) -> Array:
        """As `made_up_partners`, for rows that pair with neighbours."""
        sizes = self.support.rows.astype(float)
        typical = min(float(sizes @ sizes / sizes.sum()), self.label_rows)
        matrix = self.regressors(rows)
        return made_up_partners(matrix, typical, reach, *self.paired_columns(), self.seed)

    def paired_columns(self) -> tuple[Array, Array]:
        """Which regressors neighbours are near in, and which they are equal in."""
        column = np.arange(len(self.regressors.names))
        numeric = column < len(self.covariates.numeric)
        return numeric, ~numeric & (column < self.regressors.n_covariates)


def study_sample(
    sample: Rows, setting: Setting, policy: Policy, among_neighbours: bool, among_any: bool
) -> tuple[Plan | None, Plan | None]:
    """The plans that are asked for: for rows that pair with neighbours, and with any partners."""
    study = _study(sample, setting, policy, among_any)
    if isinstance(study, Plan):
        return study, study
    for_neighbours = study.for_neighbours() if among_neighbours else None
    return for_neighbours, study.for_any_partners() if among_any else None


def plan_for_all(sample: Rows, setting: Setting, policy: Policy) -> Plan | None:
    """For several variables whose rows pair with neighbours, if a sketch shows that none matters.

    That is far quicker than a study of each.
    """
    regressors = setting.regressors
    if policy.regressor is not None or policy.always or not regressors.alone:
        return None
    sketch = sketch_margins(sample, regressors, setting.seed) if can_fit(sample.y) else None
    if not sketch or not _Study(sample, sketch, setting, policy).is_far_from_mattering(each=True):
        return None
    check_not_settled(sample, regressors, setting.variables)
    return Plan(note=_left_in(policy))


def _study(sample: Rows, setting: Setting, policy: Policy, among_any: bool) -> "_Study | Plan":
    """A plan, if the margins need not or cannot be fitted."""
    regressors = setting.regressors
    if not regressors.names:
        return Plan()
    check_not_settled(some_rows(sample, SAMPLE_ROWS, setting.seed), regressors, setting.variables)
    if not can_fit(sample.y):
        if setting.adjusts_for_others:
            raise InputError(
                f"There are too few rows to adjust for anything: it takes {FEWEST_ROWS}, on which "
                "both variables vary. Pass more rows, or leave out adjust_for."
            )
        return Plan()

    if not policy.may_remove:
        return Plan(note=_left_in(policy))
    lesson = some_rows(sample, setting.rows_to_learn_from(among_any), setting.seed)
    is_optional = policy.regressor is None and not policy.always
    if is_optional and setting.paired_columns()[1].all():
        # Rows are compared only within their level, where the margins are the same.
        return Plan(note=_left_in(policy))
    if policy.fitted is not None:
        return _Study(lesson, policy.fitted.margins[0], setting, policy)
    if is_optional and regressors.alone and not among_any:
        sketch = sketch_margins(lesson, regressors, setting.seed)
        if sketch and (study := _Study(lesson, sketch, setting, policy)).is_far_from_mattering():
            return study.leaving_in()
    margins = fit_margins(lesson, regressors, setting.seed, policy.regressor)
    return _Study(lesson, margins, setting, policy)


class _Study:
    """Some of the rows that the `margins` have learned from, with those removed."""

    def __init__(self, lesson: Rows, margins: Margins, setting: Setting, policy: Policy) -> None:
        self.margins = margins
        self.setting = setting
        self.policy = policy
        self.rows = setting.judged(lesson)
        self.y, self.locations = margins(self.rows)

    def is_far_from_mattering(self, each: bool = False) -> bool:
        """On average over the variables or, if one had it all, for `each`."""
        overall, worst = self._mismatch()
        factor = _FAR * (self.y.shape[1] if each else 1)
        return not (self._matters(factor * overall, factor * worst) or self._hides_a_margin())

    def for_neighbours(self) -> Plan:
        needed = self.policy.always or self.margins.by_user or self.setting.adjusts_for_others
        if not (needed or self._matters(*self._mismatch()) or self._hides_a_margin()):
            return self.leaving_in()
        strata = self._strata() if self.margins.tied.any() else None
        doubt, shown = self._doubts(self._partners if self.setting.regressors.n_axes else None)
        note = self._removal_note() + _allowance(shown)
        return Plan(Adjustment(self.margins, strata), doubt, note)

    def for_any_partners(self) -> Plan:
        doubt, shown = self._doubts(None)
        return Plan(Adjustment(self.margins), doubt, self._removal_note() + _allowance(shown))

    def leaving_in(self) -> Plan:
        """What the margins were found to be does not matter, but what they missed may."""
        shown = self._doubts(self._partners)[1]
        if shown * np.sqrt(self.setting.n_rows) < _NEGLIGIBLE:
            shown = 0.0
        return Plan(None, shown, _left_in(self.policy) + _allowance(shown))

    def _hides_a_margin(self) -> bool:
        """In a matrix, only the variables whose margins are removed have their doubts measured."""
        if self.setting.is_couple:
            return False
        return is_foretold(self.rows, self.y, self.locations, self.margins)

    def _doubts(self, partners: Array | None) -> tuple[float, float]:
        """As `doubts`. A variable of a matrix is studied alone, and has none."""
        if not self.setting.is_couple:
            return 0.0, 0.0
        seen = self.rows, self.y, self.locations, [self.margins]
        (doubt,), (shown,) = doubts(*seen, np.array([[0, 1]]), partners, self.setting.n_rows)
        return float(doubt), float(shown)

    @cached_property
    def _partners(self) -> Array:
        return self.setting.partners(self.rows, self.policy.reach)

    def _matters(self, overall: float, worst: float) -> bool:
        limit = min(_MATTERS, 0.1 / np.sqrt(self.setting.n_rows))
        return overall > limit or worst > _MATTERS_LOCALLY

    def _strata(self) -> Strata:
        if self.rows.match is not None:
            return Strata.within_labels(self.locations, self.margins.tied)
        return Strata.of(self.locations, self.margins.tied, self.rows.levels, self.setting.n_rows)

    def _mismatch(self) -> tuple[float, float]:
        return mismatch(self.margins, self.rows, self.y, self.locations, self._partners)

    def _removal_note(self) -> str:
        names = np.array(self.setting.variables)
        tied = self.margins.tied
        parts = []
        if not tied.all():
            what = "location"
            if self.margins.reshapes:
                what = "location, scale and shape"
            elif any(margin.scale for margin in self.margins.margins):
                what = "location and scale"
            parts.append(f"{what} removed from {' and '.join(names[~tied])}")
        if tied.any():
            kept = " and ".join(names[tied])
            parts.append(f"ties kept in {kept}, pairing rows of like fitted mean")
        return f"{'; '.join(parts)} ({self.margins.method})"


def are_ticks(times: Array) -> bool:
    """Whether they are whole or evenly spaced, as a clock's are."""
    small, typical = np.quantile(np.diff(np.sort(times)), [0.1, 0.5])
    return bool(np.allclose(times, np.rint(times), rtol=1e-9) or small > typical / 2)


def _left_in(policy: Policy) -> str:
    why = "because paired rows hardly differ in them" if policy.may_remove else "as asked"
    return f"left in, {why}"


def _allowance(left: float) -> str:
    if left < _NOTABLE:
        return ""
    return f"; the intervals allow for the tau of about {left:.2f} that they may leave"
