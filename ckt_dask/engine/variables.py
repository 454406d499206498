"""Which of many variables to study: the couple that the covariates move most."""

from dataclasses import replace

import numpy as np

from ckt_dask.engine.diagnostics import check_not_settled
from ckt_dask.engine.study import Plan, Policy, Setting, concluded, study_sample
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.removal import batches_of, can_fit, present
from ckt_dask.rows.checks.quick_fit import normal_scores
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.survey import pick_rows
from ckt_dask.rows.tables import Rows

# The variables are ranked on about so many rows.
_QUICK_ROWS = 4000


def study_variables(sample: Rows, setting: Setting, policy: Policy) -> tuple[Plan, list[Array]]:
    """That couple's plan, and the batches of variables whose margins are to be removed."""
    regressors, names = setting.regressors, np.array(setting.variables, object)
    if not regressors.names:
        return Plan(None, ()), []
    batches = batches_of(sample)
    for own in batches:
        check_not_settled(present(sample, own), regressors, names[own].tolist())
    few = pick_rows(sample, _QUICK_ROWS / len(sample), salt_for(setting.seed, "quick rows"))
    worst = _top_couple(_moves(few, regressors), sample)
    couple = replace(setting, variables=tuple(names[worst]))
    study = study_sample(present(sample, worst), couple, replace(policy, fitted=None))
    plan = concluded(study).plan
    adjusts = plan.adjustment is not None
    # With several columns, a margin can move in ways that the quick fit does not see.
    adjusts |= policy.margins != "never" and len(regressors.names) > 1 and regressors.n_axes > 0
    usable = [own for own in batches if can_fit(present(sample, own).y)]
    return replace(plan, adjustment=None), usable * adjusts


def _moves(rows: Rows, regressors: Regressors) -> Array:
    """By least squares on normal scores: how far each variable's location moves."""
    matrix, known = regressors(rows), ~np.isnan(rows.y)
    scores = normal_scores(rows.y)
    n_knots = int(np.clip(np.sqrt(len(rows)) / len(regressors.names), 4, 40))
    columns = MarginBasis.of(matrix, regressors.n_labels, regressors.periods, n_knots).columns(
        matrix
    )
    gram = columns.T @ columns + 0.01 * len(rows) ** 0.5 * np.eye(columns.shape[1])
    fitted = columns @ np.linalg.solve(gram, columns.T @ scores)
    residuals = (scores - fitted) * known
    noise = np.maximum(np.sum(residuals**2, axis=0), 1e-12)
    if len(regressors.names) == 1 and regressors.n_axes == regressors.n_covariates == 1:
        # Paired rows are neighbours, so what counts is how fast a location moves.
        fitted = np.diff(fitted[np.argsort(matrix[:, 0])][:: len(rows) // 200 + 1], axis=0)
    return fitted.var(axis=0) / noise / np.maximum(known.mean(axis=0), 1e-3)


def _top_couple(merit: Array, rows: Rows) -> Array:
    """The couple whose lesser merit is greatest, among those with a fair number of rows."""
    known = (~np.isnan(rows.y)).astype(np.float32)
    shared = np.triu(known.T @ known, 1)
    lesser = np.where(shared >= max(shared.max() / 4, 1), np.minimum.outer(merit, merit), -np.inf)
    return np.array(np.unravel_index(lesser.argmax(), lesser.shape))
