"""The stage between reading and scoring: study a sample of the rows, and change each block."""

from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.sizes import FEW_COUPLES
from ckt_dask.engine.study import Plan, Policy, Setting, plan_for_all, study_sample
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins
from ckt_dask.margins.leftover import doubts
from ckt_dask.margins.removal import Removal, can_fit, present
from ckt_dask.model.matrix import list_couples
from ckt_dask.pairs.pairing import Reach
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import SAMPLE_ROWS, some_rows
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
# Many variables' margins get at least so many rows, since each variable may have gaps.
_FEWEST_ROWS = 20_000
# So many rows show whether any of many variables has a margin that could matter to neighbours.
_SKETCHED_ROWS = 6000
# However many variables there are, their sample has about so many values at most.
_SAMPLE_VALUES = 8_000_000
# So many variables share a task, in a small matrix and a large one. Each has a fit of its own.
_VARIABLES_PER_TASK = 4, 25


@dataclass(frozen=True)
class Margined:
    """What is taken out of each variable, with each couple's `doubt` and a `note`, as in `Plan`."""

    removal: Removal
    doubt: Array
    note: str

    @classmethod
    def of(cls, plan: Plan) -> "Margined":
        """For one couple."""
        margins = plan.adjustment and plan.adjustment.margins
        removal = Removal((np.arange(2),), (margins,)) if margins else Removal()
        return cls(removal, np.array([plan.doubt]), plan.note)

    @classmethod
    def as_they_are(cls, n_variables: int) -> "Margined":
        return cls(Removal(), np.zeros(len(list_couples(n_variables))), "")


def study_couple(
    rows: PreparedRows, policy: Policy, among_neighbours: bool = True, among_any: bool = False
) -> tuple[Plan, Plan]:
    """As `study_sample`, for two variables. They share their margins' columns."""
    return rows.runner.compute(_STAGE, [_plans(rows, policy, among_neighbours, among_any)])[0]


def study_beside(
    other: Delayed, rows: PreparedRows, policy: Policy, among_neighbours: bool, among_any: bool
) -> tuple[Any, tuple[Plan, Plan]]:
    """The value of an `other` task, and `study_couple`'s, which keeps only one core busy."""
    plans = _plans(rows, policy, among_neighbours, among_any)
    value, both = rows.runner.compute(_STAGE, [other, plans])
    return value, both


def _plans(rows: PreparedRows, policy: Policy, among_neighbours: bool, among_any: bool) -> Delayed:
    setting = Setting.of(rows)
    sample = _sample(rows, max(setting.rows_to_learn_from(among_any), SAMPLE_ROWS))
    asked = {"among_neighbours": among_neighbours, "among_any": among_any}
    plans = task(study_sample, sample, setting=setting, policy=policy, **asked)
    return task(_allowing_for_gaps, plans, doubt=rows.reading.doubt)


def adjusted(rows: PreparedRows, plan: Plan) -> PreparedRows:
    """The rows as they are to be paired. Unless that is as they were, these lose their blocks."""
    return rows if plan.adjustment is None else rows.changed(plan.adjustment)


def study_variables(rows: PreparedRows, policy: Policy, among_any: bool) -> Margined:
    """For more than two variables. Each is studied alone, so that no other can change its fit."""
    setting = Setting.of(rows)
    n_variables = len(setting.variables)
    if not setting.regressors.names:
        return Margined.as_they_are(n_variables)
    removal, note, sample = remove_each(rows, policy, among_any)
    doubt = np.zeros(len(list_couples(n_variables)))
    if removal.margins:
        reach = None if among_any or not setting.regressors.n_axes else policy.reach
        known = {"removal": removal, "setting": setting, "reach": reach}
        doubt = rows.runner.call(_STAGE, _doubts, sample, **known)
    return Margined(removal, np.hypot(doubt, rows.reading.doubt), note)


def remove_each(
    rows: PreparedRows, policy: Policy, among_any: bool
) -> tuple[Removal, str, Delayed]:
    """The margins of `study_variables`, a note on them, and the sample that they come from."""
    runner = rows.runner
    setting = Setting.of(rows)
    n_variables = len(setting.variables)
    wanted = max(setting.rows_to_learn_from(among_any), _FEWEST_ROWS)
    affordable = max(_SAMPLE_VALUES // n_variables, 2 * _FEWEST_ROWS)
    (sample,) = runner.persist(_STAGE, [_sample(rows, min(wanted, affordable))])

    if policy.fitted is not None:
        removal, note = policy.fitted, ""
    else:
        study = partial(
            task, _study_each, sample, setting=setting, policy=policy, among_any=among_any
        )
        size = _VARIABLES_PER_TASK[_has_many_couples(setting)]
        runs = [range(n_variables)[start : start + size] for start in range(0, n_variables, size)]
        found = runner.compute(_STAGE, runner.spread(lambda run: study(columns=run), runs))
        plans = [plan for some in found for plan in some]
        removal = _removal_of(plans)
        note = next((plan.note for plan in plans if plan), "")
    return removal, _note(removal, n_variables) if removal.margins else note, sample


def fit_removal(
    rows: PreparedRows,
    sample: Delayed,
    batches: list[Array],
    regressor: Any,
    keep_ties: bool = True,
) -> Removal:
    """The margins of these batches of the variables, across the workers."""
    regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
    how = {"regressor": regressor, "keep_ties": keep_ties}
    fit = partial(task, fit_margins, regressors=regressors, seed=rows.seed, **how)
    fits = rows.runner.spread(lambda own: fit(task(present, sample, columns=own)), batches)
    return Removal(tuple(batches), tuple(rows.runner.compute(_STAGE, fits)))


def _sample(rows: PreparedRows, n_rows: int) -> Delayed:
    """A faint time has no say in the margins."""
    sample = rows.sample(n_rows)
    if rows.stretches is None or not rows.stretches.faint:
        return sample
    return task(replace, sample, time=None, stretch=None)


def _has_many_couples(setting: Setting) -> bool:
    return comb(len(setting.variables), 2) > FEW_COUPLES


def _study_each(
    sample: Rows, columns: range, setting: Setting, policy: Policy, among_any: bool
) -> list[Plan | None]:
    """Each of these variables' plan, or None if it has too few values for a margin."""
    if _has_many_couples(setting) and not among_any:
        some = some_rows(sample, _SKETCHED_ROWS, setting.seed)
        whole = present(some, list(columns))
        together = replace(setting, variables=setting.variables[columns.start : columns.stop])
        if len(whole) == len(some) and (plan := plan_for_all(whole, together, policy)):
            return [plan] * len(columns)

    plans = []
    for column in columns:
        own = present(sample, [column])
        alone = replace(setting, variables=setting.variables[column : column + 1])
        if can_fit(own.y):
            plans.append(study_sample(own, alone, policy, not among_any, among_any)[among_any])
        else:
            plans.append(None)
    return plans


def _removal_of(plans: list[Plan | None]) -> Removal:
    columns, margins = [], []
    for column, plan in enumerate(plans):
        if plan and plan.adjustment and plan.adjustment.margins:
            columns.append(np.array([column]))
            margins.append(plan.adjustment.margins)
    # Where margins matter, a variable that keeps its own would pass for dependent.
    unfitted = [column for column, plan in enumerate(plans) if plan is None and margins]
    return Removal(tuple(columns), tuple(margins), tuple(unfitted))


def _note(removal: Removal, n_variables: int) -> str:
    n_removed = sum(map(len, removal.columns))
    which = "each variable" if n_removed == n_variables else f"{n_removed} of the variables"
    note = f"removed from {which} ({max((own.method for own in removal.margins), key=len)})"
    if n_tied := len(removal.tied):
        note += f"; {n_tied} keep their ties, and are compared between rows of like fitted mean"
    return note


def _doubts(sample: Rows, removal: Removal, setting: Setting, reach: Reach | None) -> Array:
    """By couple. Rows that pair with neighbours have a `reach`.

    A couple with a variable that keeps its margin has none.
    """
    rows = setting.judged(sample)
    columns = np.concatenate(removal.columns)
    y, locations = (own[:, columns] for own in removal.residuals(rows))
    couples = list_couples(len(columns))
    partners = None if reach is None else setting.partners(rows, reach)
    doubt = doubts(rows, y, locations, removal.margins, couples, partners, setting.n_rows)[0]
    square = np.zeros((sample.y.shape[1],) * 2)
    square[*columns[couples].T] = doubt
    return (square + square.T)[*list_couples(len(square)).T]


def _allowing_for_gaps(plans: tuple[Plan | None, Plan | None], doubt: float) -> tuple[Plan, Plan]:
    """A filled gap leaves its covariate's slight effect in, as margins leave some of theirs."""
    each = (plan or Plan() for plan in plans)
    first, second = (replace(plan, doubt=float(np.hypot(plan.doubt, doubt))) for plan in each)
    return first, second
