"""The margins of many variables, each fitted once, on the rows that have it."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import special

from ckt_dask.curves.allowance import Allowance
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.diagnostics import copies, serial_dependence
from ckt_dask.margins.model import Margins, fit_margins
from ckt_dask.margins.study import Policy, Setting, study_sample
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.survey import pick_rows
from ckt_dask.rows.tables import Rows, concatenate

FEWEST_ROWS = 8
# The margins are fitted on about so many rows, and the variables are ranked for a check on so many.
_MOST_ROWS, _QUICK_ROWS = (16_000, 40_000), 4000
_VARIABLES_PER_TASK = 8


# Dask names a task by the text of its callable.
@dataclass(frozen=True, repr=False)
class Removal:
    """The change to each block: `margins[i]` applies to the variables `columns[i]`.

    The locations of the `tied` variables are appended to `y`.
    """

    columns: tuple[Array, ...] = ()
    margins: tuple[Margins, ...] = ()

    @property
    def tied(self) -> Array:
        both = zip(self.columns, self.margins, strict=True)
        each = (own[[m.tied for m in model.margins]] for own, model in both)
        return np.concatenate([np.empty(0, np.int64), *each])

    def __call__(self, rows: Rows) -> Rows:
        y, locations = np.array(rows.y, order="F"), []
        for own, model in zip(self.columns, self.margins, strict=True):
            raw = y[:, own]
            residuals, located = model(replace(rows, y=raw))
            y[:, own] = np.where(np.isnan(raw), np.nan, residuals)
            locations.append(located[:, [m.tied for m in model.margins]])
        return replace(rows, y=np.hstack([y, *locations]), nuisance=None)


@dataclass(frozen=True)
class Verdict:
    """What a sample showed. `batches` are variables with the same gaps, or empty for no removal."""

    batches: list[Array]
    allowance: Allowance
    note: str
    warnings: tuple[str, ...]


def sample_of(rows: PreparedRows, most: int) -> Delayed:
    pick = {"rate": most / rows.n_rows, "salt": salt_for(rows.seed, "margin rows")}
    return task(concatenate, [task(pick_rows, block, **pick) for block in rows.reading.blocks])


def present(sample: Rows, columns: Any) -> Rows:
    """Some of the variables, on the rows that have them all."""
    y = sample.y[:, columns]
    return replace(sample, y=y).take(np.isnan(y).sum(axis=1) == 0)


def remove_all_margins(rows: PreparedRows, policy: Policy) -> tuple[PreparedRows, Removal, Verdict]:
    """The rows as they are to be paired. The sample stays on the workers."""
    runner, reading, stage = rows.runner, rows.reading, "Fitting margins"
    regressors = Regressors.of(rows.covariates, reading.nuisance)
    setting = Setting(
        rows.covariates, regressors, rows.support, reading.variables, rows.stretches, rows.seed
    )
    (sample,) = runner.persist(stage, [sample_of(rows, _MOST_ROWS[len(regressors.names) > 1])])
    verdict = runner.call(stage, _judge, sample, setting=setting, policy=policy)
    if not verdict.batches:
        return rows, Removal(), verdict
    regressor = None if isinstance(policy.margins, str) else policy.margins
    fits = runner.spread(
        lambda own: task(_fit, sample, columns=own, setting=setting, regressor=regressor),
        verdict.batches,
    )
    removal = Removal(tuple(verdict.batches), tuple(runner.compute(stage, fits)))
    note = f"removed from each variable ({max((m.method for m in removal.margins), key=len)})"
    if n_tied := len(removal.tied):
        note += f"; {n_tied} keep their ties, and are compared between rows of like fitted mean"
    changed = rows.mapped(removal, rows.covariates, reading.level_rows)
    return changed, removal, replace(verdict, note=note)


def _fit(sample: Rows, columns: Array, setting: Setting, regressor: Any) -> Margins:
    return fit_margins(
        present(sample, columns), setting.regressors, setting.seed, regressor, "each"
    )


def _judge(sample: Rows, setting: Setting, policy: Policy) -> Verdict:
    """Study, as a fit of two variables would, the couple that the covariates move the most."""
    regressors, names = setting.regressors, np.array(setting.variables, object)
    batches = _batches(sample)
    for own in batches:
        if copied := copies(present(sample, own), regressors, names[own].tolist()):
            raise InputError(copied[0])
    few = pick_rows(sample, _QUICK_ROWS / len(sample), salt_for(setting.seed, "quick rows"))
    moved, residuals = _quick_fit(few, regressors)
    worst = _top_couple(moved, sample)
    couple = replace(setting, variables=tuple(names[worst]))
    study = study_sample(present(sample, worst), couple, policy)
    warnings = [*study.warnings, *_memory_warnings(few, residuals, setting)]
    adjusts = study.adjustment is not None and study.adjustment.margins is not None
    # With several columns, a margin can move in ways that the quick fit does not see.
    adjusts |= policy.margins != "never" and len(regressors.names) > 1 and regressors.n_axes > 0
    usable = [own for own in batches if _varies(present(sample, own).y)]
    if adjusts and (left := sorted(set(names) - {n for own in usable for n in names[own]})):
        warnings.append(
            f"{', '.join(map(repr, left[:5]))} had too few rows, or too few values, for the "
            "margins to be removed, which can pass for dependence. Leave such variables out."
        )
    allowance = Allowance(study.allowance.factor, study.allowance.bias)
    return Verdict(usable * adjusts, allowance, study.note, tuple(dict.fromkeys(warnings)))


def _varies(y: Array) -> bool:
    return len(y) >= FEWEST_ROWS and bool((y != y[0]).any(axis=0).all())


def _batches(sample: Rows) -> list[Array]:
    """Variables with the same gaps share their basis."""
    alike = defaultdict(list)
    for j, column in enumerate(np.ascontiguousarray(sample.y.T)):
        gaps = np.isnan(column)
        alike[gaps.tobytes() if _varies(column[~gaps]) else j].append(j)
    size = _VARIABLES_PER_TASK
    return [np.array(js[i : i + size]) for js in alike.values() for i in range(0, len(js), size)]


def _quick_fit(rows: Rows, regressors: Regressors) -> tuple[Array, Array]:
    """By least squares on normal scores: how far each location moves, and the residuals."""
    matrix, known = regressors(rows), ~np.isnan(rows.y)
    scores = np.zeros(rows.y.shape)
    for score, y, own in zip(scores.T, rows.y.T, known.T, strict=True):
        _, same, counts = np.unique(y[own], return_inverse=True, return_counts=True)
        score[own] = special.ndtri((np.cumsum(counts) - counts / 2) / max(own.sum(), 1))[same]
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
    moved = fitted.var(axis=0) / noise / np.maximum(known.mean(axis=0), 1e-3)
    return moved, residuals / np.sqrt(noise / np.maximum(known.sum(axis=0), 1))


def _top_couple(merit: Array, rows: Rows) -> Array:
    """The couple whose lesser merit is greatest, among those with a fair number of rows."""
    known = (~np.isnan(rows.y)).astype(np.float32)
    shared = np.triu(known.T @ known, 1)
    lesser = np.where(shared >= max(shared.max() / 4, 1), np.minimum.outer(merit, merit), -np.inf)
    return np.array(np.unravel_index(lesser.argmax(), lesser.shape))


def _memory_warnings(rows: Rows, residuals: Array, setting: Setting) -> list[str]:
    """The check for prices and other series, on the couple whose rows remember the most."""
    order = np.arange(len(rows)) if rows.time is None else np.argsort(rows.time, kind="stable")
    n_known = np.maximum(np.sum(~np.isnan(rows.y), axis=0), 1)
    memory = np.sum(residuals[order[1:]] * residuals[order[:-1]], axis=0) / n_known
    couple = _top_couple(memory, rows)
    # The best of many variables would pass the usual threshold by chance.
    if memory[couple].min() < 3.5 / np.sqrt(n_known[couple].min()):
        return []
    own = residuals[~np.isnan(rows.y[:, couple]).any(axis=1)][:, couple]
    names = [setting.variables[j] for j in couple]
    return serial_dependence(present(rows, couple), own, [], names)
