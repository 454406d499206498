"""Fit a conditional copula: each margin, tau for each couple, and the family."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from math import comb
from typing import Any

import numpy as np

from ckt_dask.copulas.blend import Blend
from ckt_dask.copulas.blending import fit_blend
from ckt_dask.copulas.choice import Comparison, HeldOut, compare_families, counting_rows, trial_of
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.holding_out import hold_out, units_and_folds
from ckt_dask.copulas.law import draw_places
from ckt_dask.copulas.names import ELLIPTICAL, FAMILIES, SKEWED, VINE
from ckt_dask.copulas.panels import twins_of
from ckt_dask.copulas.regions import Regions
from ckt_dask.copulas.tail_counts import Ranked, TailCounts
from ckt_dask.copulas.vines.vine import Vine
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
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.survey import some_rows
from ckt_dask.rows.tables import Points, Rows

Fit = Callable[[Rows], Margins]

# The margins and the family rest on about so many rows, and the family on so many variables.
_MOST_ROWS, _MOST_COMPARED = 30_000, 10
# A point mass costs four slow chances a row, so then the family rests on fewer of both.
_TIED_ROWS, _TIED_COMPARED = 6000, 3
_FEWEST_ROWS = 50
# A vine's time grows with its rows times its edges. So many rows pin an edge's tau down to 0.01.
_MOST_IN_VINE, _VINE_WORK, _FEWEST_VINE_ROWS = 30, 600_000, 5000
# It tells how far an error in tau moves a vine's answers.
_LIKE_A_VINE = Family("student", 8)
# The tails of so many variables are counted. The copula's are drawn at so many places, with so many
# draws for each row, within these limits on the draws and on their values.
_MOST_COUNTED, _COUNTED_PLACES, _DRAWS_PER_ROW = _MOST_IN_VINE, 400, 20
_FEWEST_DRAWS, _MOST_DRAWN_VALUES = 10_000, 600_000


def check_family(family: str, n_variables: int) -> None:
    if n_variables > 2 and family not in ("auto", *ELLIPTICAL, SKEWED, VINE):
        raise InputError(
            f"The {family} copula is for two variables, and there are {n_variables}. Choose "
            "'gaussian', 'student', 'skewed', 'vine' or 'auto', or name two variables."
        )
    if family == VINE and n_variables > _MOST_IN_VINE:
        raise InputError(
            f"A vine takes up to {_MOST_IN_VINE} variables, and there are {n_variables:,}. Name "
            "fewer, or choose family='auto'."
        )


def fit_conditional_copula(
    read: PreparedRows,
    model: Estimator,
    inputs: Inputs,
    family: str,
    blocks: Sequence[str],
    followed: Collection[int],
) -> tuple[FittedCopula, list[str]]:
    """The fit and its warnings.

    A volatility has taken the time's effect out of the `followed` variables. Their margins ignore
    dates, along which they would find only noise, and carry its last turn into every forecast.
    """
    runner, stage, variables = read.runner, "Fitting distributions", read.reading.variables
    (sample,) = runner.persist(stage, [read.sample(_MOST_ROWS)])
    compared, tied = runner.call(stage, _check_variables, sample, names=variables)
    names = _candidates(family, len(variables), tied, model.ties)
    regressor = model.margins if hasattr(model.margins, "predict") else None
    removal = fit_removal(read, sample, runner.call(stage, batches_of, sample), regressor, False)
    regressors = Regressors.of(read.covariates, read.reading.nuisance)
    fit = partial(_fit_to_keep, regressors=regressors, seed=read.seed, regressor=regressor)
    undated = {j: partial(fit, regressors=regressors.without_dates()) for j in followed}
    undated = undated if regressors.dates else {}
    each = [
        task(_marginals, sample, columns=columns, margins=own, fit=fit, undated=undated)
        for columns, own in zip(removal.columns, removal.margins, strict=True)
    ]
    found = dict(chain(*runner.compute(stage, each)))
    margins, own = tuple(found[j] for j in range(len(variables))), {j: found[j] for j in compared}
    if tied:
        (sample,) = runner.persist(stage, [read.sample(_TIED_ROWS)])
    # Removing these margins would put an order among the rows of a point mass.
    matrix, warnings = fit_variables(read, model, inputs, blocks, None if tied else removal)
    covariates = runner.call(stage, _covariates_of, sample, described=read.covariates)
    fitted = FittedCopula(matrix, margins, read.reading.nuisance, _LIKE_A_VINE, None)
    is_named = family not in ("auto", VINE)
    fitted = replace(fitted, latent=bool(tied), regressors=covariates, named=is_named)
    if family == VINE:
        vine = runner.call("Fitting the vine", _vine, sample, copula=fitted, seed=read.seed)
        fitted = replace(fitted, vine=vine)
    else:
        taus = partial(_couples_taus, copula=fitted, columns=compared) if tied else None
        how = partial(fit, network=False), method_for(model).mode, model.ties, taus, covariates
        held = hold_out(read, sample, own, *how)
        # A point mass makes each family too slow to try blends of them.
        asked = {"names": names, "wanted": family, "regressors": None if tied else covariates}
        chosen, comparison, blend = runner.call("Comparing families", _choose, held, **asked)
        fitted = replace(fitted, family=chosen, comparison=comparison, blend=blend)
    counts = runner.call("Counting tails", _tail_counts, sample, copula=fitted, seed=read.seed)
    fitted = replace(fitted, counts=counts)
    if is_named and fitted.misfit:
        warnings.append(
            f"The {family} copula misses a tail. {fitted.misfit} Its joint probabilities are off "
            "by as much, and their intervals are widened to match. family='auto' follows the rows."
        )
    return fitted, warnings


def _choose(
    held: HeldOut, names: Sequence[str], wanted: str, regressors: Regressors | None
) -> tuple[Family, Comparison, Blend | None]:
    trial = trial_of(held, names)
    chosen, comparison = compare_families(trial, wanted)
    if wanted != "auto" or regressors is None:
        return chosen, comparison, None
    return chosen, comparison, fit_blend(trial, chosen, regressors)


def _covariates_of(sample: Rows, described: Covariates) -> Regressors:
    return Regressors.of(described, ()).without_rare_labels(replace(sample, nuisance=None))


def _vine(sample: Rows, copula: FittedCopula, seed: int) -> Vine:
    from ckt_dask.copulas.vines.selection import select_vine

    assert copula.regressors is not None
    width = len(copula.margins)
    rows = some_rows(sample, max(_VINE_WORK // comb(width, 2), _FEWEST_VINE_ROWS), seed)
    # A small point mass is spread over its ranks.
    ranks = np.random.default_rng(seed).uniform(size=rows.y.shape)
    low, high = _spans(rows, copula, range(width))
    weight = counting_rows(rows.weights)
    x, unit = copula.covariates(Points(rows.levels, rows.z)), units_and_folds(rows, seed)[0]
    return select_vine(low + ranks * (high - low), x, weight, unit, copula.regressors)


def _tail_counts(sample: Rows, copula: FittedCopula, seed: int) -> TailCounts | None:
    """On the rows that have all the counted variables. None if those are too few."""
    assert copula.regressors is not None
    fullest = np.argsort(np.isnan(sample.y).sum(axis=0), kind="stable")[:_MOST_COUNTED]
    columns = np.sort(fullest).tolist()
    rows = sample.take(np.isnan(sample.y[:, columns]).sum(axis=1) == 0)
    if len(rows) < _FEWEST_ROWS:
        return None
    low, high = _spans(rows, copula, columns)
    x = copula.covariates(Points(rows.levels, rows.z))

    generator = np.random.default_rng(seed)
    some = generator.permutation(len(rows))[: _COUNTED_PLACES if x.shape[1] else 1]
    places = rows.take(some)
    tau = _square_taus(places, copula, columns)
    law = copula.law(Points(places.levels, places.z), np.nan_to_num(tau))
    n_draws = np.clip(_DRAWS_PER_ROW * len(rows), _FEWEST_DRAWS, _MOST_DRAWN_VALUES // len(columns))
    drawn, place = draw_places(law, n_draws, generator)

    return TailCounts.of(
        Regions.of(x, copula.regressors.n_labels),
        Ranked((low + high) / 2, x, rows.weights),
        units_and_folds(rows, seed)[0],
        (high - low) / 2,
        Ranked(drawn, x[some][place], places.weights[place]),
    )


def _spans(rows: Rows, copula: FittedCopula, columns: Sequence[int]) -> Array:
    """By (lower or upper, row, one of the `columns`)."""
    return np.dstack([copula.margins[j].spans(rows, rows.y[:, j]) for j in columns])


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
    sample: Rows, columns: Array, margins: Margins, fit: Fit, undated: dict[int, Fit]
) -> list[tuple[int, Marginal]]:
    """Tau was given these `margins`. They serve again unless a rare label has an effect there.

    Nor do they for a variable that has an `undated` fit of its own.
    """
    found = []
    for j, column in enumerate(columns.tolist()):
        rows = present(sample, [column])
        own = replace(margins, margins=margins.margins[j : j + 1])
        has_rare = bool(margins.regressors.without_rare_labels(rows).merged)
        is_reused = not has_rare and column not in undated
        marginal = fit_marginal(rows, own if is_reused else None, undated.get(column, fit))
        found.append((column, marginal))
    return found


def _square_taus(rows: Rows, copula: FittedCopula, columns: list[int]) -> Array:
    """The copula's own, by (row, one of the `columns`, another)."""
    matrix = copula.matrix
    curve = matrix.square(np.arange(len(matrix.curves)))[np.ix_(columns, columns)].astype(int)
    np.fill_diagonal(curve, 0)
    points, step = Points(rows.levels, rows.z), max(2_000_000 // len(matrix.curves), 1)
    runs = (points.take(slice(i, i + step)) for i in range(0, len(points), step))
    tau = np.concatenate([matrix.tau(run).T[:, curve] for run in runs])
    tau[:, np.eye(len(columns), dtype=bool)] = 1
    among = replace(copula, margins=tuple(copula.margins[j] for j in columns))
    return among.own_taus(tau, rows)


def _couples_taus(rows: Rows, copula: FittedCopula, columns: list[int]) -> Array:
    """The same, by (row, couple)."""
    return _square_taus(rows, copula, columns)[:, *np.triu_indices(len(columns), 1)]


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
