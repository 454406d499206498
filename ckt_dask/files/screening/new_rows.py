"""Screen rows for a fit that exists: those to predict at, and those to forecast."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ckt_dask.files.names import with_columns
from ckt_dask.files.reader import Part, Parts
from ckt_dask.files.screening.inventory import Uses
from ckt_dask.files.screening.refusals import refuse_codes
from ckt_dask.files.screening.screen import Screen
from ckt_dask.files.screening.spellings import respelled_as
from ckt_dask.rows.codes import is_large_code, spelled
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.support import Support


def screened_series(
    frame: pd.DataFrame, numeric: Sequence[str], as_is: Sequence[str]
) -> pd.DataFrame:
    """Later rows for a forecast, without non-answers in their `numeric` columns, or a refusal."""
    screen = Screen(Uses(numeric), as_is, in_files=False, later=True)
    return screen.apply(Parts(Part(frame, Counter())))[0]


def screened_places(
    frame: pd.DataFrame, covariates: Covariates, support: Support, as_is: Collection[str]
) -> pd.DataFrame:
    """A file's rows to predict at, with their labels spelled as the fit's are, or a refusal."""
    _check_codes(frame, covariates, support, as_is)
    return _with_fitted_spellings(frame, covariates, as_is)


def _check_codes(
    frame: pd.DataFrame, covariates: Covariates, support: Support, as_is: Collection[str]
) -> None:
    """Refuse a code such as -999 that lies far outside the range that a covariate had in the fit.

    Each row is judged by itself, since rows to predict at may be few, or a grid.
    """
    found = {}
    ranges = support.overall[:, [0, -1]]
    for covariate, (low, high) in zip(covariates.numeric, ranges, strict=False):
        column = frame[covariate.name]
        if covariate.name in as_is or covariate.kind != "number" or column.dtype.kind != "f":
            continue
        margin = (high - low) / 2
        lowest = max(low - margin, 0) if low >= 0 else low - margin
        far = np.unique(column[(column < lowest) | (column > high + margin)])
        ends = np.union1d(far[:1], far[-1:])
        found[covariate.name] = [spelled(value) for value in ends if is_large_code(value)]
    refuse_codes(found, {}, later=True)


def _with_fitted_spellings(
    frame: pd.DataFrame, covariates: Covariates, as_is: Collection[str]
) -> pd.DataFrame:
    """Spell a file's labels as the fit does, where they differ only in case or spacing."""
    changed = {}
    for j, covariate in enumerate(covariates.categorical):
        column = frame[covariate.name]
        if covariate.name in as_is or column.dtype == "category":
            continue
        known = dict.fromkeys(str(level[j]) for level in covariates.levels)
        unknown = [label for label in column.dropna().unique() if label not in known]
        if spellings := respelled_as(unknown, known):
            changed[covariate.name] = column.replace(spellings)
    return with_columns(frame, changed)
