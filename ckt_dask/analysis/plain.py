"""A result as plain values, which JSON can hold."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.answers import average, importance
from ckt_dask.analysis.breaks import breaks
from ckt_dask.curves.fitted import ConstancyTest
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.estimators.methods import method_of
from ckt_dask.rows.columns import label_key


def as_dict(
    model: Estimator, labels: dict[str, Any], table: pd.DataFrame, level: float, simultaneous: bool
) -> dict[str, Any]:
    """An answer that an old file has no data for is None."""
    fitted = fitted_of(model)
    counts, covariates, whole = (
        fitted.counts,
        fitted.covariates,
        fitted.domain.histogram is not None,
    )
    plain: dict[str, Any] = _plain(
        {
            "between": counts.variables,
            "given": [column.name for column in covariates.columns],
            "adjust_for": [column.name for _, column in covariates.adjusted],
            **labels,
            "method": method_of(model) or type(model).__name__,
            "ties": fitted.ties.rule,
            "margins": fitted.margins or None,
            "n_rows": counts.n_rows,
            "n_dropped": counts.n_input - counts.n_rows,
            "n_pairs": counts.n_pairs,
            "tied_share": counts.tied_share,
            "overall_tau": counts.overall_tau,
            "level": level,
            "simultaneous": simultaneous,
            "average": average(fitted, None, level).iloc[0].to_dict() if whole else None,
            "constancy_test": _test(fitted.tests.constancy),
            "independence_test": _test(fitted.tests.independence),
            "importance": importance(fitted).reset_index() if whole else None,
            "breaks": breaks(fitted, level) if whole else None,
            "table": table,
        }
    )
    return plain


def _test(test: ConstancyTest | None) -> dict[str, float] | None:
    if test is None:
        return None
    return {
        "statistic": test.statistic,
        "df": test.df,
        "df_denominator": test.df_denominator,
        "pvalue": test.pvalue,
    }


def _plain(value: Any) -> Any:
    """A table becomes a list of rows, a date ISO text, and a missing value None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {str(name): _plain(own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if pd.isna(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else label_key(value)
