"""A result as plain values, which JSON can hold."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.answers import average, importance
from ckt_dask.analysis.breaks import breaks
from ckt_dask.analysis.censored.lines import up_to
from ckt_dask.analysis.search.record import Json
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.estimators.methods import method_of
from ckt_dask.measures.definitions import measure_of
from ckt_dask.model.fitted import ConstancyTest, Counts
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.sampling.contrasts import DesignFacts

_TEST_FIELDS = "statistic", "df", "df_denominator", "pvalue"


def as_dict(
    model: Estimator, labels: Json, table: pd.DataFrame, level: float, simultaneous: bool
) -> Json:
    """An answer that an old file has no data for is None."""
    fitted = fitted_of(model)
    counts, covariates = fitted.counts, fitted.covariates
    has_histogram = fitted.domain.histogram is not None
    answers = {
        **facts_of(counts, covariates, fitted.ties.rule, fitted.margins, fitted.attributes),
        **labels,
        "method": method_of(model) or type(model).__name__,
        "level": level,
        "simultaneous": simultaneous,
        "average": average(fitted, None, level).iloc[0].to_dict() if has_histogram else None,
        "constancy_test": fitted.tests.constancy,
        "independence_test": fitted.tests.independence,
        "importance": importance(fitted).reset_index() if has_histogram else None,
        "breaks": breaks(fitted, level) if has_histogram else None,
        "table": table,
    }
    return plain_values(answers)


def facts_of(
    counts: Counts, covariates: Covariates, rule: str, margins: str, attributes: Json
) -> Json:
    """What was estimated, and on what. `overall_tau` is of the fit's own measure."""
    measure, handling = measure_of(rule, attributes), counts.handling
    return {
        "between": counts.variables,
        "given": [column.name for column in covariates.columns],
        "adjust_for": [column.name for _, column in covariates.adjusted],
        "estimand": measure.title + up_to(attributes),
        "measure": measure.name,
        "ties": rule if measure.name == "kendall" else None,
        "case": handling.case or None,
        "censoring": attributes.get("censoring_"),
        "margins": margins or None,
        "n_rows": counts.n_rows,
        "n_dropped": counts.n_input - counts.n_rows,
        "missing": dict(handling.dropped),
        "gaps_kept": dict(handling.kept),
        "copies_in": handling.copies,
        "identifiers": handling.identifiers,
        "time_taken": handling.clock or None,
        "survey": _survey(counts.sampling),
        "n_pairs": counts.n_pairs,
        "tied_share": None if measure.graded else counts.tied_share,
        "overall_tau": measure.shown(counts.overall_tau),
    }


def _survey(design: DesignFacts | None) -> Json | None:
    """What does not apply to this kind of design is None."""
    if design is None:
        return None
    is_stratified = design.n_strata > 0
    return {
        "design": "strata" if is_stratified else "replicates",
        "columns": design.columns,
        "n_strata": design.n_strata or None,
        "n_units": design.n_units or None,
        "n_lone_units": design.n_lone_units if is_stratified else None,
        "n_replicates": design.n_replicates or None,
        "degrees_of_freedom": design.degrees_of_freedom,
    }


def plain_values(value: Any) -> Any:
    """A table becomes a list of rows, a date ISO text, and a missing value None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, ConstancyTest):
        value = {name: getattr(value, name) for name in _TEST_FIELDS}
    if isinstance(value, dict):
        return {str(name): plain_values(own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(own) for own in value]
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if pd.isna(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else label_key(value)
