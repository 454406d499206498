"""Look subgroups up in a table of couples: among the means that it kept, or else in its rows."""

from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix.couples import Couples, Subgrouped
from ckt_dask.analysis.subgroups import Subgroups, numbers_of
from ckt_dask.engine.table.means import TableRows
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner
from ckt_dask.model.couple_means import CoupleMeans
from ckt_dask.model.couple_table import FittedTable, subgroups_of
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.tables import Points


def couples_of_table(table: FittedTable, rows: TableRows | None) -> Couples:
    def by(names: Any, bins: Any) -> Subgrouped:
        # These are the subgroups of any other fit, and are refused alike.
        labels = Subgroups.of(table.common, names, bins).labels
        kept = None if bins is not None else kept_subgroups(table, list(labels))
        if kept is not None:
            return kept
        if rows is None:
            raise InputError(
                "A saved matrix of so many couples holds no rows, and has its means only by each "
                "category, or by all of them. Refit it to get other subgroups, with a number that "
                "names them in categorical."
            )
        return _from_rows(table, rows, labels)

    whole = table.whole
    return Couples(table.variables, table.common, lambda: (whole, whole.rows), by, slice(None))


def kept_subgroups(table: FittedTable, names: list[str]) -> Subgrouped | None:
    """By the labels of the covariates with these `names`, in that order."""
    covariates = table.common.covariates
    categories = [
        number - len(covariates.numeric) for number in numbers_of(covariates, names, "by")
    ]
    if (means := table.by_labels(tuple(sorted(categories)))) is None:
        return None
    level_rows = table.common.domain.support.rows
    levels = np.flatnonzero(level_rows)
    asked = subgroups_of(covariates, tuple(categories), levels)
    firsts = np.unique(asked, return_index=True)[1]
    kept = subgroups_of(covariates, tuple(sorted(categories)), levels)[firsts]
    anywhere = np.zeros((len(firsts), len(covariates.periods)))
    labels = covariates.decode(Points(levels[firsts], anywhere))[names]
    return Subgrouped(labels, np.bincount(asked, level_rows[levels]), [means[own] for own in kept])


def means_at(table: FittedTable, places: pd.DataFrame) -> list[CoupleMeans] | None:
    """For each place, if the table has kept a subgroup with just those labels and with means."""
    names = list(places)
    if (kept := kept_subgroups(table, names)) is None:
        return None
    if not names:
        return [table.whole] * len(places)
    by_labels = dict(zip(_keys(kept.labels), kept.means, strict=True))
    found = [by_labels[key] for key in _keys(places) if key in by_labels]
    are_known = len(found) == len(places) and all(np.isfinite(own.tau).any() for own in found)
    return found if are_known else None


def _keys(labels: pd.DataFrame) -> list[tuple[str, ...]]:
    return [tuple(map(label_key, own)) for own in labels.to_numpy(object)]


def _from_rows(table: FittedTable, source: TableRows, labels: pd.DataFrame) -> Subgrouped:
    """The subgroups that have these `labels`. A row in none of them is left out."""
    rows = source.rows
    frame = table.common.covariates.decode(Points(rows.levels, rows.z))[list(labels)]
    for name, own in labels.items():
        if isinstance(getattr(own.dtype, "categories", None), pd.IntervalIndex):
            frame[name] = pd.cut(frame[name], own.cat.categories)
    subgroup = pd.MultiIndex.from_frame(labels).get_indexer(pd.MultiIndex.from_frame(frame))
    present, subgroup = np.unique(subgroup, return_inverse=True)
    with Runner() as runner:
        (means,) = source.means(runner, [subgroup])
    inside = np.flatnonzero(present >= 0)
    labels = labels.iloc[present[inside]].reset_index(drop=True)
    return Subgrouped(labels, np.bincount(subgroup)[inside], [means[own] for own in inside])
