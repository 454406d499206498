"""Decide, on a sample of the rows, whether their margins are removed, and what that leaves over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.engine.diagnostics import check_not_settled
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins, rows_to_learn_from, sketch_margins
from ckt_dask.margins.leftover import left_over, shift_by_shrinking, space_of, standardised
from ckt_dask.margins.mismatch import mismatch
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
# A sketch of the margins settles it if they would not matter even at so many times its figures.
_FAR = 5
# Margins are judged on this part of a large sample: without a network, and with one.
_JUDGED_PARTS = 9, 2
# Margins that explain less of the noise's variance have little to leave over.
_LITTLE_EXPLAINED = 0.05


@dataclass(frozen=True)
class Policy:
    """What an estimator asks of this stage.

    Attributes
    ----------
    margins : "auto", "allow" (leave them in, and widen the intervals for that), "never" or a
        regressor.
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

    Where rows pair only within a label, a typical row's has `label_rows`.
    """

    covariates: Covariates
    regressors: Regressors
    support: Support
    variables: tuple[str, ...]
    seed: int
    label_rows: float

    @classmethod
    def of(cls, rows: PreparedRows) -> "Setting":
        regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
        label_rows = rows.matching.size if rows.matching else np.inf
        variables = rows.reading.variables
        return cls(rows.covariates, regressors, rows.support, variables, rows.seed, label_rows)

    @property
    def n_rows(self) -> int:
        return int(self.support.rows.sum())

    @property
    def adjusts_for_others(self) -> bool:
        return len(self.regressors.names) > self.regressors.n_covariates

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

    lesson = some_rows(sample, rows_to_learn_from(setting.n_rows, regressors), setting.seed)
    is_optional = policy.regressor is None and not policy.always
    if is_optional and setting.paired_columns()[1].all():
        # Rows are compared only within their level, where the margins are the same.
        return Plan(note=_left_in(policy))
    if policy.fitted is not None:
        return _Study(lesson, policy.fitted.margins[0], setting, policy)
    if is_optional and regressors.alone and not among_any:
        sketch = sketch_margins(lesson, regressors, setting.seed)
        if sketch and _Study(lesson, sketch, setting, policy).is_far_from_mattering():
            return Plan(note=_left_in(policy))
    margins = fit_margins(lesson, regressors, setting.seed, policy.regressor)
    return _Study(lesson, margins, setting, policy)


class _Study:
    """Some of the rows that the `margins` have learned from, with those removed."""

    def __init__(self, lesson: Rows, margins: Margins, setting: Setting, policy: Policy) -> None:
        self.margins = margins
        self.setting = setting
        self.policy = policy
        self.n_fitted = len(lesson)
        part = _JUDGED_PARTS[margins.network is not None]
        self.rows = some_rows(lesson, max(len(lesson) / part, SAMPLE_ROWS), setting.seed)
        self.y, self.locations = margins(self.rows)

    def is_far_from_mattering(self, each: bool = False) -> bool:
        """On average over the variables or, if one had it all, for `each`."""
        overall, worst = self._mismatch()
        factor = _FAR * (self.y.shape[1] if each else 1)
        return not self._matters(factor * overall, factor * worst)

    def for_neighbours(self) -> Plan:
        policy = self.policy
        overall, worst = self._mismatch()
        needed = policy.always or self.margins.by_user or self.setting.adjusts_for_others
        if policy.may_remove and (needed or self._matters(overall, worst)):
            strata = self._strata() if self.margins.tied.any() else None
            return self._removing(strata, np.logical_or(*self.setting.paired_columns()))
        # Within a stated bandwidth, margins can pass for a tau of that size.
        if policy.margins != "allow" or overall < _MATTERS + self.margins.freedom:
            return Plan(note=_left_in(policy))
        return Plan(None, overall, _left_in(policy) + _allowance(overall * (overall > _NOTABLE)))

    def for_any_partners(self) -> Plan:
        return self._removing(None, np.zeros(len(self.setting.regressors.names), bool))

    def _removing(self, strata: Strata | None, near: Array) -> Plan:
        """Rows that are compared are `near` in some of the regressors."""
        adjustment = Adjustment(self.margins, strata)
        if len(self.margins.margins) != 2:
            return Plan(adjustment)
        near = near & self.setting.paired_columns()[0].any()
        fits = [self.margins] * 2
        about = fits, np.array([[0, 1]]), near, self.n_fitted
        (doubt,), (notable,) = leftover_doubts(
            self.rows, self.y, self.locations, self.margins.tied, *about
        )
        return Plan(adjustment, float(doubt), self._removal_note() + _allowance(notable))

    def _matters(self, overall: float, worst: float) -> bool:
        limit = min(_MATTERS, 0.1 / np.sqrt(self.setting.n_rows))
        return overall > limit or worst > _MATTERS_LOCALLY

    def _strata(self) -> Strata:
        if self.rows.match is not None:
            return Strata.within_labels(self.locations, self.margins.tied)
        return Strata.of(self.locations, self.margins.tied, self.rows.levels, self.setting.n_rows)

    def _mismatch(self) -> tuple[float, float]:
        sizes = self.setting.support.rows.astype(float)
        typical = min(float(sizes @ sizes / sizes.sum()), self.setting.label_rows)
        near, equal = self.setting.paired_columns()
        return mismatch(self.margins, self.rows, typical, self.policy.reach, near, equal)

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


def leftover_doubts(
    rows: Rows,
    y: Array,
    locations: Array,
    tied: Array,
    fits: Sequence[Margins],
    couples: Array,
    near: Array,
    n_fitted: int,
) -> tuple[Array, Array]:
    """By couple: the standard error of the tau that its margins leave, and that tau if notable.

    Each column of `y` has had one of the `fits` removed, which gave its `locations`. What rows
    share that are `near` in some regressors cancels between them.
    """
    freedom = np.array([min(fit.freedom, 0.8) for fit in fits])
    explained = (locations.var(axis=0) - 2 * freedom)[couples].min(axis=1)
    is_flexible = np.array([fit.by_user or fit.reshapes for fit in fits])[couples].any(axis=1)
    judged = (explained >= _LITTLE_EXPLAINED) | is_flexible
    doubt, notable = np.zeros((2, len(couples)))
    if not judged.any():
        return doubt, notable

    couples = couples[judged]
    residuals = standardised(y, locations, tied, rows.match)
    left, error = np.zeros((2, len(couples)))
    if rows.match is None:
        regressors = fits[0].regressors
        space = space_of(regressors.with_cycles(regressors(rows)))
        paired = space[:, np.flatnonzero(near)]
        left, error = left_over(regressors.unclocked(rows), residuals, couples, space, paired)

    # Margins that needed more than splines are never quite exact. Of others that must show.
    has_network = np.array([fit.network is not None for fit in fits])[couples].any(axis=1)
    seen = np.where(has_network, np.hypot(left, error), 2 * np.maximum(np.abs(left) - 2 * error, 0))
    shrunk = np.array([fit.shrunk for fit in fits])[couples].mean(axis=1)
    # Where the noise spans only a few rows, both variables' ranks follow the rows' own spacing.
    coarse = np.minimum(np.sqrt(explained[judged].clip(0)) / 2 / n_fitted, 0.5)
    doubt[judged] = np.linalg.norm(
        [seen, shift_by_shrinking(shrunk, residuals, couples), coarse], axis=0
    )
    notable[judged] = np.abs(left) * (np.abs(left) > _NOTABLE / 2 + 3.5 * error)
    return doubt, notable


def _left_in(policy: Policy) -> str:
    why = "because paired rows hardly differ in them" if policy.may_remove else "as asked"
    return f"left in, {why}"


def _allowance(left: float) -> str:
    if not left:
        return ""
    return f"; the intervals allow for the tau of about {left:.2f} that they may leave"
