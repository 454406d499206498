"""Take a whole number to adjust for as a label, where its values have effects that no curve has.

The number of a school or a subject says nothing of the next one's, so a curve through such numbers
removes nothing. An age does, and stays a number.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.copies import row_hashes
from ckt_dask.rows.checks.quick_fit import (
    Projection,
    additive_columns,
    means_by,
    normal_scores,
)
from ckt_dask.rows.columns import Level
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows

_STAGE = "Surveying"
# A sample of many variables has fewer rows, for about so many values.
_SAMPLE_VALUES = 16 * SAMPLE_ROWS
# The margins' splines follow so many values each on its own.
_FEW_VALUES = 4
# Only a column in which this share of the rows have a value that repeats can hold labels.
_LEAST_REPEATED = 0.5
# A curve through the values has a column for so many of them.
_VALUES_PER_COLUMN = 8
# Of what sets the values apart, neighbouring ones must show this share.
_ROUGH = 0.25
# The chance that a smooth number is taken for a label. With less, the effects that go unseen cost
# coverage. With more, it costs width: about a fifth, but twice the width where rows must also be
# near in a covariate, so there the second figure holds. Set on benchmarks/defaults.py.
_LEVEL, _STRICT_LEVEL = 0.05, 0.005


def with_identifiers(rows: PreparedRows, for_later_rows: bool) -> PreparedRows:
    """The rows, with each such column retyped as a category.

    A date can be a label too, of all that its rows have in common, unless the fit is
    `for_later_rows`. Such a fit needs clearer evidence, as it refuses labels that it has not seen.
    """
    reading, runner = rows.reading, rows.runner
    kinds = ("number",) if for_later_rows or rows.stretches else ("number", "date")
    columns = [own.columns[0] for own in reading.nuisance]
    numbers = [j for j, own in enumerate(columns) if own.kind in kinds and not own.period]
    if not numbers:
        return rows
    sample = rows.sample(min(SAMPLE_ROWS, _SAMPLE_VALUES // len(reading.variables)))
    about = {"reading": reading.described(), "numbers": numbers, "n_rows": rows.n_rows}
    level = _STRICT_LEVEL if for_later_rows or rows.covariates.columns else _LEVEL
    found = runner.call(_STAGE, _identifiers, sample, level=level, **about)
    if not found:
        return rows
    nuisance, listed = list(reading.nuisance), {}
    for j in found:
        each = runner.compute(_STAGE, [task(_values, block, column=j) for block in reading.blocks])
        values = np.unique(np.concatenate(each))
        levels: tuple[Level, ...] = ()
        if len(values) <= MAX_LEVELS and columns[j].kind == "number":
            listed[j] = values
            levels = tuple((value,) for value in values.tolist())
        column = replace(columns[j], kind="category")
        nuisance[j] = replace(nuisance[j], columns=(column,), levels=levels)
    rows = rows.changed(partial(_numbered, listed=listed))
    rows = replace(rows, reading=replace(rows.reading, nuisance=tuple(nuisance)))
    return rows.handled(identifiers=tuple(columns[j].name for j in found))


def _values(rows: Rows, column: int) -> Array:
    """The distinct values, or more of them than can be listed."""
    assert rows.nuisance is not None
    return np.unique(rows.nuisance[:, column])[: MAX_LEVELS + 1].copy()


def _numbered(rows: Rows, listed: dict[int, Array]) -> Rows:
    assert rows.nuisance is not None
    nuisance = rows.nuisance.copy()
    for column, values in listed.items():
        nuisance[:, column] = np.searchsorted(values, nuisance[:, column])
    return replace(rows, nuisance=nuisance)


def _identifiers(
    sample: Rows, reading: Reading, numbers: list[int], n_rows: int, level: float
) -> list[int]:
    """Those of the columns to adjust for, with these `numbers`, that act as labels."""
    covariates, described = reading.known_covariates(sample), reading.covariate_columns
    first = len(described) - len(reading.nuisance)
    rate = min(len(sample) / n_rows, 1)
    candidates = []
    for j in numbers:
        values = covariates[:, first + j]
        is_whole = described[first + j].kind == "date" or not np.nan_to_num(values % 1).any()
        if is_whole and _repeat(values, rate):
            candidates.append(j)
    if not candidates:
        return []
    scores = normal_scores(sample.y)
    columns = additive_columns(covariates, [own.kind == "category" for own in described])
    found = []
    for j in candidates:
        values = covariates[:, first + j]
        n_smooth = len(np.unique(values)) // _VALUES_PER_COLUMN + 1
        curve = columns[first + j][:, :n_smooth]
        others = [own for number, own in enumerate(columns) if number != first + j]
        residuals = Projection([curve, *others], len(sample)).residuals(scores)
        residuals[np.isnan(sample.y)] = 0
        residuals, values = _by_unit(residuals, values, sample.bars)
        if not _repeat(values, rate):
            continue
        pvalue = own_effects_pvalue(residuals, values, curve.shape[1])
        if pvalue * len(candidates) < level:
            found.append(j)
    return found


def _by_unit(residuals: Array, values: Array, bars: list[Array]) -> tuple[Array, Array]:
    """The known values, with one mean residual for the rows of one value and one group or time.

    Such rows agree in any case: a subject has the same age at each visit.
    """
    known = ~np.isnan(values)
    residuals, values = residuals[known], values[known]
    if not bars:
        return residuals, values
    each = [row_hashes([values, bar[known]]) for bar in bars]
    units = [np.unique(hashes, return_index=True, return_inverse=True)[1:] for hashes in each]
    first, unit = min(units, key=lambda own: len(own[0]))
    return means_by(unit, residuals), values[first]


def _repeat(values: Array, rate: float) -> bool:
    """Whether most rows' values recur. These are a share `rate` of them, so few of those show."""
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    repeated = counts[counts > 1]
    return len(repeated) > _FEW_VALUES and repeated.sum() >= _LEAST_REPEATED * rate * counts.sum()


def own_effects_pvalue(residuals: Array, values: Array, n_smooth: int) -> float:
    """A test of lack of fit: do rows of one value agree more than those of neighbouring values?

    It is the analysis of variance of the residuals' leading principal components, for a curve of
    `n_smooth` columns. What a curve has missed is alike in neighbouring values, and does not count.
    """
    _, label, counts = np.unique(values, return_inverse=True, return_counts=True)
    variances, directions = np.linalg.eigh(residuals.T @ residuals)
    used = np.flatnonzero(variances > 1e-9 * variances[-1])[-2:]
    # Only a value that repeats shows its own noise, and that may differ from value to value.
    repeated = counts > 1
    n_values = np.count_nonzero(repeated)
    n_between = max(n_values - (1 + n_smooth) * np.mean(repeated) ** 2, 1)
    n_within = n_values**2 / np.sum(1 / (counts[repeated] - 1))
    pvalues = []
    for component in (residuals @ directions[:, used]).T:
        means = np.bincount(label, component) / counts
        squares = np.bincount(label, (component - means[label]) ** 2)
        within = np.mean(squares[repeated] / (counts[repeated] - 1)) + 1e-12
        standardised = (means * np.sqrt(counts))[repeated]
        between = standardised @ standardised / n_between
        between_neighbours = np.mean(np.diff(standardised) ** 2) / 2
        is_rough = between_neighbours - within > _ROUGH * (between - within)
        pvalues.append(special.fdtrc(n_between, n_within, between / within) if is_rough else 1.0)
    return min(pvalues, default=1.0) * len(pvalues)
