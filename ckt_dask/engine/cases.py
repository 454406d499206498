"""For the AUC: which rows are the cases. With those as the higher value, it is Somers' D."""

from dataclasses import replace

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

_STAGE = "Surveying"


def with_cases(rows: PreparedRows) -> PreparedRows:
    """The rows, with their case named. They may lose their blocks.

    Raise InputError unless the first variable is a binary outcome, or a time with events.
    """
    outcome, marker = rows.reading.variables
    blocks = rows.reading.blocks
    if rows.reading.censored:
        (n_hidden,) = rows.runner.compute(
            _STAGE, [combine(sum, [task(_hidden, b) for b in blocks])]
        )
        if n_hidden:
            raise InputError(
                f"The marker {marker!r} is censored, and a C index needs its values. Name the time "
                "first and the marker second, or for two censored times use measure='somers'."
            )
        # A censored time cannot be turned round, and the marker's order serves as well.
        return rows.changed(_with_marker_reversed).handled(case=f"the earlier event in {outcome}")

    each = [task(_lowest_values, block) for block in blocks]
    (values,) = rows.runner.compute(_STAGE, [combine(_lowest_of_all, each)])
    labels = rows.reading.outcome_labels
    names = [label_key(labels[int(value)] if labels else value) for value in values.tolist()]
    if len(values) > 2:
        raise InputError(
            f"measure='auc' needs an outcome with two values, but {outcome!r} has three or more, "
            f"such as {', '.join(names)}. Name the outcome first and the marker second, and make "
            "it binary. For a time, add events; for a graded outcome, use measure='somers'."
        )
    return rows.handled(case=f"{outcome} = {names[1]}, against {names[0]}")


def _hidden(rows: Rows) -> int:
    assert rows.marks is not None
    return int(np.count_nonzero(rows.marks[:, 1] == 0))


def _with_marker_reversed(rows: Rows) -> Rows:
    return replace(rows, y=rows.y * [1, -1])


def _lowest_values(rows: Rows) -> Array:
    return _lowest_of_all([rows.x1])


def _lowest_of_all(parts: list[Array]) -> Array:
    """Three are enough to show that there are over two."""
    return np.unique(np.concatenate(parts))[:3]
