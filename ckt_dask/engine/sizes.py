"""All that changes with the size of a table: in its rows, its covariates and its couples.

A limit here changes how an answer is computed. It moves the answer by a part of its standard
error.
"""

import numpy as np

from ckt_dask.measures.definitions import MEASURES
from ckt_dask.pairs.modes import BlockwisePairs, Mode, NearbyPairs
from ckt_dask.rows.prepared import PreparedRows

# Up to so many rows, a table is put into an order of its own, and one task regresses all its
# scores. A larger one adds them up block by block, and a sample of this size carries the sums.
SMALL_TABLE = 20_000
# Beyond so many covariates, no row has neighbours.
FEW_COVARIATES = 2
# Up to so many couples are fitted just as if each were alone. More start on a coarse basis, and
# only those that it does not fit get the full one.
FEW_COUPLES = 200
# Up to so many variables can have a curve for each couple. More have only their means.
MOST_WITH_CURVES = 600
# Those means need all the rows in one piece, with up to so many values.
MOST_TABLE_VALUES = 50_000_000

# Listed pairs take most of a large fit's time. From the first number of rows to the second, a row's
# partners fall gradually to the third, which leaves rho a variance 6% above that of all pairs.
_TAPERING_ROWS = 100_000, 1_000_000
_FEWEST_LISTED_PARTNERS = 8
_AFFORDED_PAIRS = 1_000_000
# The most partners that nearby pairs take by themselves.
_USUAL_PARTNERS = 32


def is_small(rows: PreparedRows) -> bool:
    return rows.n_rows <= SMALL_TABLE


def has_many_covariates(rows: PreparedRows) -> bool:
    return len(rows.covariates.columns) > FEW_COVARIATES


def fits_couples_alone(rows: PreparedRows) -> bool:
    """Whether each couple of a matrix gets its own `estimate`, at about three times the cost.

    With nothing to vary along, a couple is one number, which readers will compare with that call's.
    Only that call counts every pair of a large table, as a plain measure must.
    """
    n_variables = len(rows.reading.variables)
    n_couples = n_variables * (n_variables - 1) // 2
    if rows.covariates.columns or n_couples == 1:
        return False
    if n_couples > FEW_COUPLES:
        return rows.covariates.is_empty and not is_small(rows)
    return rows.covariates.is_empty or n_couples * rows.n_rows <= FEW_COUPLES * SMALL_TABLE


def takes_means_first(rows: PreparedRows) -> bool:
    """Whether a matrix gives its couples their means at once, and curves only when asked to."""
    n_variables = len(rows.reading.variables)
    if n_variables * (n_variables - 1) // 2 <= FEW_COUPLES:
        return False
    if len(rows.covariates.numeric) > len(two_valued(rows)):
        return False
    return is_small(rows) or rows.covariates.is_empty


def two_valued(rows: PreparedRows) -> list[str]:
    """The numeric covariates that are as good as labels, such as an arm of 0 and 1."""
    both = zip(rows.covariates.numeric, rows.support.values, strict=False)
    plain = ((own, values) for own, values in both if own.kind == "number" and not own.period)
    return [own.name for own, values in plain if len(values) == 2]


def takes_any_partners(rows: PreparedRows, mode: Mode, rule: str, removes_margins: bool) -> bool:
    """Whether rows are scored against any others of like tau, and not against their neighbours.

    That needs the margins removed, and a user who has not said which rows are to pair. Rows with
    only labels have no nearer partners than all those of their level, and ranks need no partners.
    """
    if mode not in (NearbyPairs(), BlockwisePairs()) or not removes_margins:
        return False
    if rows.reading.censored or rows.matching is not None:
        return False
    # Two variables with no covariate count all their pairs.
    if rows.covariates.is_empty and len(rows.reading.variables) == 2:
        return False
    # A row whose gap was filled has no neighbours either.
    if has_many_covariates(rows) or rows.reading.handling.diluted:
        return True
    if MEASURES[rule].graded:
        return is_small(rows) or len(rows.reading.variables) > 2
    return is_small(rows) and not rows.covariates.numeric


def listed_partners(rows: PreparedRows, most: float = _USUAL_PARTNERS) -> int:
    """The later partners of a row whose pairs are written down one by one."""
    if not rows.covariates.numeric:
        # Few rows afford all their pairs, and no covariate is blurred by them.
        most = max(min(_AFFORDED_PAIRS / rows.n_rows, rows.n_rows), most)
    ends = np.log([most, min(most, _FEWEST_LISTED_PARTNERS)])
    return round(np.exp(np.interp(np.log(rows.n_rows), np.log(_TAPERING_ROWS), ends)))


def suited(mode: Mode, rule: str, rows: PreparedRows) -> Mode:
    """With the automatic number of partners that this measure and these rows call for."""
    if not isinstance(mode, NearbyPairs) or mode.k != "auto":
        return mode
    graded = MEASURES[rule].graded
    if rows.covariates.numeric:
        changes = graded and rows.n_rows > _TAPERING_ROWS[0]
    else:
        changes = graded or (rows.reading.censored and rows.n_rows <= _TAPERING_ROWS[0])
    return NearbyPairs(listed_partners(rows), mode.max_distance, mode.min_lag) if changes else mode
