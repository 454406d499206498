"""The stage between reading and pairing: study a sample of the rows, and change each block."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.study import (
    STAND_IN_ROWS,
    Inquiry,
    Plan,
    Policy,
    Setting,
    Study,
    concluded,
    study_sample,
)
from ckt_dask.engine.variables import study_variables
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins, rows_to_learn_from
from ckt_dask.margins.removal import Adjustment, Removal, Removed, present
from ckt_dask.model.census import StandIn, Sums, add_sums
from ckt_dask.model.screening import screen
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
# Many variables' margins get at least so many rows, since each variable may have gaps.
_FEWEST_ROWS = 16_000
_SAMPLE_VALUES, _MOST_PASSES = 8_000_000, 4


class Studied(NamedTuple):
    """A `Study` whose `rest` stays on the workers, like each block's `removed` margins, if held."""

    plan: Plan
    screened: Plan | None
    rest: Delayed | None
    removed: list[Delayed]


def study_couple(rows: PreparedRows, policy: Policy) -> Studied:
    runner, setting = rows.runner, _setting(rows)
    sample = rows.sample(max(rows_to_learn_from(rows.n_rows, setting.regressors), SAMPLE_ROWS))
    opened = task(study_sample, sample, setting=setting, policy=policy)
    evidence, removed = None, list[Delayed]()
    if policy.screen and rows.n_rows > 2 * min(STAND_IN_ROWS) and len(rows.covariates.columns) > 1:
        (opened,) = runner.persist(_STAGE, [opened])
        evidence, removed = _take_census(rows, opened)
    (study,) = runner.persist(_STAGE, [task(concluded, opened, evidence)])
    plan, screened = runner.call(_STAGE, _plans, study)
    plan = _allowing_for_gaps(plan, rows)
    screened = screened and _allowing_for_gaps(screened, rows)
    complete = len((screened or plan).paired) == len(rows.covariates.columns)
    return Studied(plan, screened, None if complete else task(getattr, study, "rest"), removed)


def _take_census(rows: PreparedRows, opened: Delayed) -> tuple[Delayed | None, list[Delayed]]:
    """The evidence of all the rows for screening, if that is wanted, and their removed margins."""
    runner, blocks, stage = rows.runner, rows.reading.blocks, "Screening"
    (evidence,) = runner.persist(stage, [task(_stand_in, opened)])
    if runner.call(stage, _is_none, evidence):
        return None, []
    # Only these small parts go to every worker.
    (change,) = runner.persist(stage, [task(getattr, opened, "for_screening")])
    removed = [task(Adjustment.removed, change, block) for block in blocks]
    for passes_left in reversed(range(_MOST_PASSES)):
        census = task(getattr, evidence, "census")
        each = [task(_sum, census, change, *own) for own in zip(blocks, removed, strict=True)]
        each = each if rows.reading.held else runner.in_waves(stage, add_sums, each)
        summed = task(_next_pass, evidence, combine(add_sums, each, 4), last=not passes_left)
        evidence, *held = runner.persist(stage, [summed, *removed * rows.reading.held])
        removed = held or removed
        if not runner.call(stage, _is_none, task(getattr, evidence, "sums")):
            break
    return evidence, removed * rows.reading.held


def _stand_in(opened: Study | Inquiry) -> StandIn | None:
    return opened.stand_in() if isinstance(opened, Inquiry) and opened.needs_census else None


def _is_none(value: object) -> bool:
    return value is None


def _sum(census: Any, change: Adjustment, block: Rows, removed: Removed) -> Sums:
    return census(change(block, removed))


def _next_pass(evidence: StandIn, sums: Sums, last: bool) -> StandIn:
    """With the sums, or else with a nearer census for another pass."""
    evidence = replace(evidence, sums=sums)
    if last or evidence.is_settled(evidence.waves):
        return evidence
    return evidence.following(screen(evidence)[2])


def adjusted(rows: PreparedRows, plan: Plan, removed: list[Delayed]) -> PreparedRows:
    """The rows as they are to be paired. Unless that is as they were, these lose their blocks."""
    if plan.adjustment is None:
        return rows
    covariates, projection = rows.covariates.subset(plan.paired)
    level_rows = np.bincount(projection.level, rows.reading.level_rows)
    return rows.mapped(plan.adjustment, covariates, level_rows, removed)


def adjust_variables(rows: PreparedRows, policy: Policy) -> tuple[PreparedRows, Plan, Removal]:
    """The same two steps for more than two variables, whose margins are fitted in batches."""
    runner, setting = rows.runner, _setting(rows)
    wanted = max(rows_to_learn_from(rows.n_rows, setting.regressors), _FEWEST_ROWS)
    # However many variables there are, the sample stays small enough for a worker.
    affordable = max(_SAMPLE_VALUES // len(setting.variables), _FEWEST_ROWS * 5 // 2)
    (sample,) = runner.persist(_STAGE, [rows.sample(min(wanted, affordable))])
    plan, batches = runner.call(_STAGE, study_variables, sample, setting=setting, policy=policy)
    plan = _allowing_for_gaps(plan, rows)
    if not batches:
        return rows, plan, Removal()
    removal = policy.fitted or fit_removal(rows, sample, batches, policy.regressor)
    note = f"removed from each variable ({max((m.method for m in removal.margins), key=len)})"
    if n_tied := len(removal.tied):
        note += f"; {n_tied} keep their ties, and are compared between rows of like fitted mean"
    changed = rows.changed(partial(_removed, removal=removal))
    return changed, replace(plan, note=note), removal


def _removed(rows: Rows, removal: Removal) -> Rows:
    """A variable with too few values for a margin loses them all: it would pass for dependent."""
    changed = removal(rows)
    unfitted = np.setdiff1d(np.arange(rows.y.shape[1]), np.concatenate(removal.columns))
    changed.y[:, unfitted] = np.nan
    return changed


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


def _setting(rows: PreparedRows) -> Setting:
    regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
    variables, size = rows.reading.variables, rows.matching.size if rows.matching else np.inf
    return Setting(
        rows.covariates, regressors, rows.support, variables, rows.stretches, rows.seed, size
    )


def _plans(study: Study) -> tuple[Plan, Plan | None]:
    return study.plan, study.screened


def _allowing_for_gaps(plan: Plan, rows: PreparedRows) -> Plan:
    """A filled gap leaves its covariate's slight effect in, as margins leave some of theirs."""
    return replace(plan, doubt=float(np.hypot(plan.doubt, rows.reading.doubt)))
