"""Tell a table that was sorted from one whose rows follow each other."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.quick_fit import columns_of, means_by, rank_shares, scaled

# A column that is sorted within stretches takes so many times as many steps onward as back. Each
# step back is typically past this share of the rows, which few of a drifting series' steps are.
_LOPSIDED, _RESTART = 1.5, 0.2
# A trend along the input is clear from so many standard errors, and a step, which is the best of
# many, from the second figure. A curve of so many columns follows a trend.
_CLEAR_TREND, _CLEAR_STEP, _TREND_COLUMNS = 3, 5, 2
# There is a step for so many rows, and at most so many. More would take up a series' own memory,
# and fewer take more tables for series. Set on benchmarks/defaults.py.
_ROWS_PER_STEP, _MOST_STEPS = 50, 5
# One change correlates with the next at -1/2 around any trend, and at 0 in a random walk. A series
# is nearer to the second, and so many standard errors from the first.
_CLEAR_CHANGES = 2.5


def is_series(y: Array) -> bool:
    """Whether two of the variables each go on from where they last were, as prices do.

    A sort does that to its own key alone, or to variables that all rise with it without exception.
    """
    changes = [np.diff(values[np.isfinite(values)]) for values in y.T]
    walks = [own for own in changes if _accumulate(own)]
    return len(walks) >= 2 and any(own.min() < 0 < own.max() for own in walks)


def _accumulate(changes: Array) -> bool:
    """Whether a change tends to stay, and is not undone by the next."""
    if np.count_nonzero(changes) <= len(changes) / 2:
        return False
    ranks = rank_shares(changes) - 1 / 2
    correlation = ranks[1:] @ ranks[:-1] / max(float(ranks @ ranks), 1e-12)
    error = np.sqrt(1 / (2 * len(changes)))
    return bool(correlation + 1 / 2 > max(1 / 4, _CLEAR_CHANGES * error))


def is_sorted(values: Array, within: Array | None = None) -> bool:
    """Whether they rise, or fall, throughout or in each of some stretches.

    Only the steps between rows that are equal in the column `within` count.
    """
    known = ~np.isnan(values)
    values = values[known]
    counted = True if within is None else within[known][1:] == within[known][:-1]
    rises = (values[1:] > values[:-1]) & counted
    falls = (values[1:] < values[:-1]) & counted
    back, onward = sorted((rises, falls), key=np.count_nonzero)
    if np.count_nonzero(onward) <= _LOPSIDED * np.count_nonzero(back):
        return False
    if not back.any():
        return True
    sizes = np.abs(np.diff(np.searchsorted(np.sort(values), values)))
    return sizes[back].mean() > max(_RESTART * len(values), _LOPSIDED * sizes[onward].mean())


def is_sorted_by_a_variable(y: Array, covariates: Array) -> bool:
    """Or by their total, and perhaps after a covariate, as an expanded table of counts is."""
    with np.errstate(over="ignore", invalid="ignore"):
        # Equal totals may differ in their last bits.
        total = np.asfortranarray(y).sum(axis=1).astype(np.float32)
    repeats = np.array([np.mean(own[1:] == own[:-1]) for own in covariates.T])
    # Of several that come in stretches, the last to be sorted on has the shortest.
    stretched = np.flatnonzero(repeats > 1 / 2)
    outer = [covariates[:, stretched[repeats[stretched].argmin()]]] if len(stretched) else []
    return any(is_sorted(values, within) for values in [*y.T, total] for within in [None, *outer])


def traces_of_sorting(residuals: Array) -> list[Array]:
    """Columns for what a table shows that was sorted by something which the fit lacks.

    A number that is related to the variables leaves a trend in their `residuals`, and a label with
    a few values, such as a species, leaves steps. Around those, the rows are independent.
    """
    places = np.linspace(-1, 1, len(residuals))
    columns = []
    if np.abs(places @ residuals).max() > _CLEAR_TREND * np.linalg.norm(places):
        columns.append(columns_of(places, False, _TREND_COLUMNS))
    segment = _segments(residuals)
    if segment.any():
        columns.append(columns_of(1.0 * segment, True, 0))
    return columns


def _segments(residuals: Array) -> Array:
    """The number of each row's segment, by binary segmentation at the clearest steps."""
    segment = np.zeros(len(residuals), np.int64)
    for _ in range(min(len(residuals) // _ROWS_PER_STEP, _MOST_STEPS)):
        means = means_by(segment, residuals).T.take(segment, axis=1).T
        sums = np.cumsum(scaled(residuals - means), axis=0)
        sizes = np.bincount(segment)
        size = sizes[segment]
        before = np.arange(1, len(segment) + 1) - (np.cumsum(sizes) - sizes)[segment]
        errors = np.sqrt(np.maximum(before * (size - before), 1) / size)
        clearness = np.abs(sums).max(axis=1) / errors
        if clearness.max() < _CLEAR_STEP:
            break
        segment[clearness.argmax() + 1 :] += 1
    return segment
