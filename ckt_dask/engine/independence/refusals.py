"""Refuse a test that has no meaning: nothing is left of a variable, or of the rows."""

import numpy as np
from scipy.optimize import linprog

from ckt_dask.engine.diagnostics import check_not_settled
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.rows.tables import Rows

# A test needs so many rows, and so many more for each number among the covariates.
_FEWEST_ROWS, _ROWS_PER_NUMBER = 10, 5
# A variable may be settled if a first fit leaves less than this share of its variance.
_SUSPECT = 0.35
# It is, if a formula leaves less than this part of its spread.
_EXACT = 1e-4
# A formula is tried on about so many rows, and needs so many for each of its terms.
_TRIED_ROWS, _ROWS_PER_TERM = 400, 3
_HIGHEST_POWER = 14
# A variable with at most so many values may be a sum cut into classes. That is tried on so many
# rows, and needs so many on each side of its middle cut for each term, or chance could do as well.
_MOST_CLASSES, _CUT_ROWS, _EACH_SIDE_PER_TERM = 30, 2000, 10


class Untestable(InputError):
    """This one test cannot be made, though others on the same table can."""


def check_enough_rows(n_rows: int, n_spare: int, n_numbers: int) -> None:
    """`n_spare` rows are left once each label has its own effect."""
    needed = _FEWEST_ROWS + _ROWS_PER_NUMBER * n_numbers
    if n_spare + 1 < needed:
        labels = f", and {n_rows - n_spare - 1:,} more for their labels" * (n_spare + 1 < n_rows)
        raise Untestable(
            f"{n_rows:,} rows are too few for a test with these covariates: it takes {needed}"
            f"{labels}. Pass more rows, or fewer covariates or labels."
        )


def check_varies(y: Array, name: str) -> None:
    if y.min() == y.max():
        raise Untestable(
            f"The variable {name!r} is constant ({y[0]:g}) over {len(y):,} rows, so it can show no "
            "dependence. Choose a variable that varies."
        )


def check_unsettled(rows: Rows, regressors: Regressors, name: str, share_left: float) -> None:
    """For the one variable of the `rows`, of whose variance a first fit has a `share_left`."""
    if share_left > _SUSPECT:
        return
    try:
        check_not_settled(rows, regressors, [name])
    except InputError as error:
        raise Untestable(str(error).replace("tau has", "a test has")) from None
    numbers = regressors(rows)[:, regressors.n_labels == 0]
    if share_left < _EXACT**2 or _is_function(rows.x1, numbers):
        raise Untestable(
            f"The covariates settle the variable {name!r}: with them held fixed it cannot vary, "
            "and a test has no meaning. Leave out one of the columns that it is computed from."
        )


def _is_function(y: Array, numbers: Array) -> bool:
    """Whether it is a curve in one, a cut sum, a smooth formula, or a product of their powers."""
    if not (numbers.size and np.isfinite(y).all()):
        return False
    if any(_is_curve(y, x) for x in numbers.T) or _is_cut_sum(y, numbers):
        return True
    some = slice(None, None, len(y) // _TRIED_ROWS + 1)
    y, numbers = y[some], numbers[some]
    if _fits_exactly(y, _polynomials(numbers)):
        return True
    positive = numbers[:, numbers.min(axis=0) > 0]
    logs = np.column_stack([np.ones(len(y)), np.log(positive), _within_one(numbers)])
    return y.min() > 0 and _fits_exactly(np.log(y), logs)


def _polynomials(numbers: Array) -> Array:
    """A constant, the numbers, their products and their powers, as far as the rows afford."""
    scaled = _within_one(numbers)
    first, second = np.triu_indices(scaled.shape[1], 1)
    powers = np.polynomial.chebyshev.chebvander(scaled, _HIGHEST_POWER).mT[:, 2:]
    products = scaled[:, first] * scaled[:, second]
    columns = [np.ones(len(scaled)), scaled, products, powers.reshape(len(scaled), -1)]
    return np.column_stack(columns)[:, : len(scaled) // _ROWS_PER_TERM]


def _within_one(numbers: Array) -> Array:
    """Each column from -1 to 1."""
    low, high = numbers.min(axis=0) / 2, numbers.max(axis=0) / 2
    return (numbers - low - high) / np.maximum(high - low, 1e-300)


def _is_curve(y: Array, x: Array) -> bool:
    """Whether nearly every row lies on the line between its two neighbours in x."""
    order = np.argsort(x)
    x, y = x[order], y[order]
    # A value that repeats, such as a zero, lies between its like without any curve.
    if np.mean(y[1:] == y[:-1]) > 0.1 or not np.all(x[2:] > x[:-2]):
        return False
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    missed = np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2]))
    # Noise would miss the line by about as much as it moves from one row to the next.
    return bool(np.median(missed) < 0.05 * np.median(np.abs(np.diff(y))))


def _is_cut_sum(y: Array, numbers: Array) -> bool:
    """Whether planes part each of its few values from the next, with no row on the wrong side."""
    some = slice(None, None, len(y) // _CUT_ROWS + 1)
    y, columns = y[some], np.column_stack([np.ones(len(y)), _within_one(numbers)])[some]
    values, counts = np.unique(y, return_counts=True)
    smaller_side = np.minimum(np.cumsum(counts), len(y) - np.cumsum(counts))[:-1]
    enough = _EACH_SIDE_PER_TERM * columns.shape[1]
    if len(values) > _MOST_CLASSES or smaller_side.max(initial=0) < enough:
        return False
    for cut in values[np.argsort(-smaller_side)]:
        signed = columns * np.where(y > cut, -1, 1)[:, None]
        nothing = np.zeros(columns.shape[1])
        if not linprog(nothing, signed, -np.ones(len(y)), bounds=(None, None)).success:
            return False
    return True


def _fits_exactly(y: Array, columns: Array) -> bool:
    if len(y) < _ROWS_PER_TERM * columns.shape[1]:
        return False
    residual = y - columns @ np.linalg.lstsq(columns, y)[0]
    spread = np.median(np.abs(y - np.median(y)))
    return bool(np.quantile(np.abs(residual), 0.9) < _EXACT * spread)
