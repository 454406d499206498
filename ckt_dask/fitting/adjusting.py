"""The stage between reading and pairing: study a sample of the rows, and change each block."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.codes import describe_codes, is_checked, suspected_codes
from ckt_dask.execution.runner import task
from ckt_dask.fitting.study import Plan, Policy, Setting, Study, study_sample
from ckt_dask.fitting.variables import study_variables
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.model import fit_margins
from ckt_dask.margins.removal import Removal, present
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows

_STAGE = "Fitting margins"
# The seconds that this stage may take without a word.
_PATIENCE = 15
# Many variables' margins are fitted on about so many rows: with one regressor, and with several.
_MOST_ROWS = 16_000, 40_000


def study_couple(rows: PreparedRows, policy: Policy) -> tuple[Plan, Plan | None, Delayed | None]:
    """The fields of a `Study` of two variables. The last stays on the workers."""
    # `estimate` has looked for codes in every row already.
    known = {"setting": _setting(rows), "policy": policy, "checked": is_checked()}
    (study,) = rows.runner.persist(_STAGE, [task(_study, rows.sample(), **known)])
    plan, screened = rows.runner.call(_STAGE, _plans, study)
    complete = len((screened or plan).paired) == len(rows.covariates.columns)
    return plan, screened, None if complete else task(getattr, study, "rest")


def adjusted(rows: PreparedRows, plan: Plan) -> PreparedRows:
    """The rows as they are to be paired. Unless that is as they were, these lose their blocks."""
    if plan.adjustment is None:
        return rows
    covariates, projection = rows.covariates.subset(plan.paired)
    level_rows = np.bincount(projection.level, rows.reading.level_rows)
    return rows.mapped(plan.adjustment, covariates, level_rows)


def adjust_variables(rows: PreparedRows, policy: Policy) -> tuple[PreparedRows, Plan, Removal]:
    """The same two steps for more than two variables, whose margins are fitted in batches."""
    runner, setting = rows.runner, _setting(rows)
    (sample,) = runner.persist(_STAGE, [rows.sample(_MOST_ROWS[len(setting.regressors.names) > 1])])
    plan, batches = runner.call(_STAGE, study_variables, sample, setting=setting, policy=policy)
    if not batches:
        return rows, plan, Removal()
    removal = policy.fitted or fit_removal(rows, sample, batches, policy.regressor)
    note = f"removed from each variable ({max((m.method for m in removal.margins), key=len)})"
    if n_tied := len(removal.tied):
        note += f"; {n_tied} keep their ties, and are compared between rows of like fitted mean"
    changed = rows.mapped(removal, rows.covariates, rows.reading.level_rows)
    return changed, replace(plan, note=note), removal


def fit_removal(
    rows: PreparedRows,
    sample: Delayed,
    batches: list[Array],
    regressor: Any,
    keep_ties: bool = True,
) -> Removal:
    """The margins of these batches of the variables, across the workers."""
    regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
    how = {"regressor": regressor, "trees": "each", "keep_ties": keep_ties}
    fit = partial(task, fit_margins, regressors=regressors, seed=rows.seed, **how)
    fits = rows.runner.spread(lambda own: fit(task(present, sample, columns=own)), batches)
    return Removal(tuple(batches), tuple(rows.runner.compute(_STAGE, fits)))


def _setting(rows: PreparedRows) -> Setting:
    regressors = Regressors.of(rows.covariates, rows.reading.nuisance)
    _announce(regressors, rows.n_rows)
    variables = rows.reading.variables
    return Setting(rows.covariates, regressors, rows.support, variables, rows.stretches, rows.seed)


def _plans(study: Study) -> tuple[Plan, Plan | None]:
    return study.plan, study.screened


def _study(sample: Rows, setting: Setting, policy: Policy, checked: bool) -> Study:
    study = study_sample(sample, setting, policy)
    if checked:
        return study
    columns = [*zip(setting.variables, sample.y.T, strict=True)]
    covariates = zip(setting.covariates.numeric, sample.z.T, strict=False)
    columns += [(own.name, values) for own, values in covariates if own.kind == "number"]
    messages = [
        f"{describe_codes(name, codes)} If it is one, replace it with NaN."
        for name, values in columns
        if (codes := suspected_codes(values))
    ]
    return study._replace(plan=replace(study.plan, warnings=(*messages, *study.plan.warnings)))


def _announce(regressors: Regressors, n_rows: int) -> None:
    """Each label is a column of the margins and the tests. Measured on 20,000 rows, on one core."""
    n_labels = int(regressors.n_labels.sum())
    seconds = 3.5e-10 * min(n_rows, SAMPLE_ROWS) * n_labels**2 + 1.5e-8 * n_labels**3
    if seconds > _PATIENCE:
        warnings.warn(
            f"With {n_labels:,} labels in {regressors.names[regressors.n_labels.argmax()]!r}"
            f"{' and other columns' * int(regressors.n_labels.max() < n_labels)}, the margins and "
            f"tests alone will need roughly {float(f'{seconds:.1g}'):,.0f} seconds, and the curves "
            "may need as long again. If the labels are subjects, pass them as groups (--groups) "
            "instead. Otherwise, merging the rare ones is much faster.",
            stacklevel=2,
        )
