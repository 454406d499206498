"""Fit a conditional copula: each margin, tau for each couple, and the family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ckt_dask.copulas.bridge import latent_taus
from ckt_dask.copulas.choice import Comparison, compare_families
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.holding_out import hold_out
from ckt_dask.copulas.names import ELLIPTICAL, FAMILIES, SKEWED
from ckt_dask.copulas.panels import twins_of
from ckt_dask.engine.adjusting import fit_removal
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, method_for
from ckt_dask.estimators.matrices import fit_variables
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins
from ckt_dask.margins.model import Margins
from ckt_dask.margins.removal import batches_of, present
from ckt_dask.margins.whole.fit import fit_marginal
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.margins.whole.masses import MOST_TIES, point_masses, tied_share
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.tables import Points, Rows

# The margins and the family rest on about so many rows, and the family on so many variables.
_MOST_ROWS, _MOST_COMPARED = 30_000, 10
# A point mass costs four slow chances a row, so then the family rests on fewer of both.
_TIED_ROWS, _TIED_COMPARED = 6000, 3
_FEWEST_ROWS = 50


@dataclass(frozen=True)
class FittedCopula:
    """`nuisance` describes the columns that only the `margins` vary with.

    `dead` has the one value of each column that was left out. If `latent`, the matrix has the taus
    of variables with point masses, which are not yet the copula's.
    """

    matrix: FittedMatrix
    margins: tuple[Marginal, ...]
    nuisance: tuple[Covariates, ...]
    family: Family
    comparison: Comparison
    dead: dict[str, float] = field(default_factory=dict)
    latent: bool = False

    def own_taus(self, tau: Array, rows: Rows) -> Array:
        """The copula's taus from the matrix's, both by (row, variable, variable)."""
        if not self.latent:
            return tau
        spans = [margin.mass_spans(rows) for margin in self.margins]
        return latent_taus(tau, spans, self.matrix.mean.ties.rule)


def check_family(family: str, n_variables: int) -> None:
    if n_variables > 2 and family not in ("auto", *ELLIPTICAL, SKEWED):
        raise InputError(
            f"The {family} copula is for two variables, and there are {n_variables}. Choose "
            "'gaussian', 'student', 'skewed' or 'auto', or name two variables."
        )


def fit_conditional_copula(
    read: PreparedRows, model: Estimator, inputs: Inputs, family: str, blocks: Sequence[str]
) -> tuple[FittedCopula, list[str]]:
    """The fit and its warnings."""
    runner, stage, variables = read.runner, "Fitting distributions", read.reading.variables
    (sample,) = runner.persist(stage, [read.sample(_MOST_ROWS)])
    compared, tied = runner.call(stage, _check_variables, sample, names=variables)
    names = _candidates(family, len(variables), tied, model.ties)
    regressor = model.margins if hasattr(model.margins, "predict") else None
    removal = fit_removal(read, sample, runner.call(stage, batches_of, sample), regressor, False)
    regressors = Regressors.of(read.covariates, read.reading.nuisance)
    fit = partial(_fit_to_keep, regressors=regressors, seed=read.seed, regressor=regressor)
    each = [
        task(_marginals, sample, columns=columns, margins=own, fit=fit)
        for columns, own in zip(removal.columns, removal.margins, strict=True)
    ]
    found = dict(chain(*runner.compute(stage, each)))
    margins, own = tuple(found[j] for j in range(len(variables))), {j: found[j] for j in compared}
    if tied:
        (sample,) = runner.persist(stage, [read.sample(_TIED_ROWS)])
    # Removing these margins would put an order among the rows of a point mass.
    matrix, warnings = fit_variables(read, model, inputs, blocks, None if tied else removal)
    taus = partial(_latent_taus, matrix=matrix, margins=own) if tied else None
    how = partial(fit, network=False), method_for(model).mode, model.ties, taus
    held, stage = hold_out(read, sample, own, *how), "Comparing families"
    chosen, comparison = runner.call(stage, compare_families, held, names=names, wanted=family)
    fitted = FittedCopula(
        matrix, margins, read.reading.nuisance, chosen, comparison, {}, bool(tied)
    )
    return fitted, [*warnings, *comparison.misfits(chosen.name)]


def _candidates(family: str, width: int, tied: list[str], rule: str) -> tuple[str, ...]:
    if not tied:
        return (
            *(FAMILIES if width == 2 else ELLIPTICAL),
            *[SKEWED] * (width > 2 or family == SKEWED),
        )
    if family not in ("auto", *ELLIPTICAL) or rule == "drop":
        raise InputError(
            f"The variable {tied[0]!r} has a large point mass. Tau then settles only the gaussian "
            "and the student copula, under ties='a' or 'b'. Choose one of those, or family='auto'."
        )
    return ELLIPTICAL


def _fit_to_keep(
    sample: Rows, regressors: Regressors, seed: int, regressor: Any, network: bool = True
) -> Margins:
    regressors = regressors.without_rare_labels(sample)
    return fit_margins(sample, regressors, seed, regressor, network, keep_ties=False)


def _marginals(
    sample: Rows, columns: Array, margins: Margins, fit: Callable[[Rows], Margins]
) -> list[tuple[int, Marginal]]:
    """Tau was given these `margins`. They serve again unless a rare label has an effect there."""
    found = []
    for j, column in enumerate(columns.tolist()):
        rows = present(sample, [column])
        own = replace(margins, margins=margins.margins[j : j + 1])
        has_rare = bool(margins.regressors.without_rare_labels(rows).merged)
        found.append((column, fit_marginal(rows, None if has_rare else own, fit)))
    return found


def _latent_taus(sample: Rows, matrix: FittedMatrix, margins: dict[int, Marginal]) -> Array:
    """By (row, couple) of some of the variables."""
    curve = matrix.square(np.arange(len(matrix.curves)))[np.ix_(*[list(margins)] * 2)].astype(int)
    np.fill_diagonal(curve, 0)
    points, step = Points(sample.levels, sample.z), max(2_000_000 // len(matrix.curves), 1)
    runs = (points.take(slice(i, i + step)) for i in range(0, len(points), step))
    tau = np.concatenate([matrix.tau(run).T[:, curve] for run in runs])
    spans = [margin.mass_spans(sample) for margin in margins.values()]
    return latent_taus(tau, spans, matrix.mean.ties.rule)[:, *np.triu_indices(len(margins), 1)]


def _check_variables(sample: Rows, names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Refuse a variable without a copula. Give those to compare the families on, and the tied."""
    for name, y in zip(names, sample.y.T, strict=True):
        _check_variable(name, y[~np.isnan(y)])
    tied = [name for name, y in zip(names, sample.y.T, strict=True) if tied_share(y) > MOST_TIES]
    n_rows = np.sum(~np.isnan(sample.y), axis=0)
    full = np.flatnonzero(n_rows >= np.sort(n_rows)[-2] / 2)
    most = _TIED_COMPARED if tied else _MOST_COMPARED
    some = full[np.unique(np.linspace(0, len(full) - 1, most).round().astype(int))]
    # A twin's couple is singular, and would decide the family alone.
    distinct = np.delete(some, [second for _, second in twins_of(sample.y[:, some])])
    return (distinct if len(distinct) > 1 else some).tolist(), tied


def _check_variable(name: str, y: Array) -> None:
    masses = point_masses(y)
    rest, beside = y[~np.isin(y, masses)], " and ".join(f"{value:g}" for value in masses)
    if len(rest) < _FEWEST_ROWS:
        raise InputError(
            f"The variable {name!r} has {len(rest)} rows{beside and f' other than {beside}'} to "
            f"fit its distribution on, and a copula needs {_FEWEST_ROWS}. Pass more rows, or leave "
            "it out."
        )
    if (tied := tied_share(rest)) > MOST_TIES:
        raise InputError(
            f"The variable {name!r} is heavily tied: {tied:.0%} of its pairs are equal"
            f"{beside and f', even without the rows at {beside}'}. A copula takes at most two "
            "values that many rows share. Leave it out, or estimate tau, with estimate_matrix and "
            "ties='b' (ckt matrix)."
        )
