"""Refit the margins and tau without each fold of a sample, and rank the fold's rows by those."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from ckt_dask.copulas.choice import HeldOut
from ckt_dask.copulas.regions import covariates_at
from ckt_dask.engine.matrix import fit_as_they_are
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.model import Margins
from ckt_dask.margins.removal import FEWEST_ROWS, present
from ckt_dask.margins.whole.fit import refit_marginal
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.model.matrix import CurveSet
from ckt_dask.pairs.modes import Mode
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.subsets import fold_of
from ckt_dask.rows.survey import survey_rows
from ckt_dask.rows.tables import Points, Rows

N_FOLDS = 3
# With fewer groups, a fit without one fold would have too few of them to pair.
_FEWEST_UNITS = 6


def hold_out(
    read: PreparedRows,
    sample: Delayed,
    margins: dict[int, Marginal],
    fit: Callable[[Rows], Margins],
    mode: Mode,
    rule: str,
    taus: Callable[[Rows], Array] | None,
    regressors: Regressors,
) -> Delayed:
    """The HeldOut of the variables whose `margins` these are. With `taus`, tau is not refitted."""
    runner, stage, spans, curves = read.runner, "Holding out", [], []
    for fold in range(N_FOLDS):
        rank = partial(task, _spans, sample, fold=fold, seed=read.seed, fit=fit)
        each = [rank(column=column, like=own) for column, own in margins.items()]
        spans += runner.persist(stage, [task(np.dstack, each)])
        if taus is None:
            block = task(_training, sample, spans[-1], fold=fold, seed=read.seed)
            curves.append(fit_as_they_are(rows_of(read, block, list(margins)), mode, rule).curves)
    known = {"curves": curves, "taus": taus, "seed": read.seed, "regressors": regressors}
    return task(_held_out, sample, spans, **known)


def rows_of(read: PreparedRows, block: Delayed, columns: list[int]) -> PreparedRows:
    """A part of a sample that has only these variables, ready to pair."""
    names = tuple(read.reading.variables[j] for j in columns)
    # It is small enough to be surveyed whole.
    reading = replace(read.reading, blocks=[block], variables=names, n_input=1, expansion=None)
    survey = survey_rows(read.runner, reading, read.seed, must_vary=False)
    return replace(read, reading=reading, survey=survey)


def units_and_folds(sample: Rows, seed: int) -> tuple[Array, Array]:
    """Whole groups and runs of time share a fold. The folds have equal numbers of them."""
    units, unit = np.unique(sample.units(), return_inverse=True)
    if len(units) < _FEWEST_UNITS:
        units, unit = sample.position.view(np.uint64), np.arange(len(sample))
    return unit, fold_of(units, seed, N_FOLDS, even=True)[unit]


def _spans(
    sample: Rows, fold: int, column: int, like: Marginal, fit: Callable[[Rows], Margins], seed: int
) -> Array:
    training = present(sample.take(units_and_folds(sample, seed)[1] != fold), [column])
    masses = () if like.masses is None else like.masses.values
    if np.sum(~np.isin(training.y, masses)) < 2 * FEWEST_ROWS:
        return np.full((2, len(sample)), np.nan)
    return refit_marginal(training, like, fit).spans(sample, sample.y[:, column])


def _training(sample: Rows, spans: Array, fold: int, seed: int) -> Rows:
    ranked = replace(sample, y=spans.mean(axis=0), nuisance=None)
    return ranked.take(units_and_folds(sample, seed)[1] != fold)


def _held_out(
    sample: Rows,
    spans: list[Array],
    curves: list[CurveSet],
    taus: Callable[[Rows], Array] | None,
    seed: int,
    regressors: Regressors,
) -> HeldOut:
    unit, fold = units_and_folds(sample, seed)
    low, high = np.choose(fold[:, None], spans)
    tau = np.empty((len(sample), len(curves[0]))) if taus is None else taus(sample)
    for number, fitted in enumerate(curves):
        tau[fold == number] = fitted.tau(Points(sample.levels, sample.z).take(fold == number)).T
    x = covariates_at(regressors, Points(sample.levels, sample.z))
    return HeldOut((low + high) / 2, tau, sample.weights, unit, fold, (high - low) / 2, x)
