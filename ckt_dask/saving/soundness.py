"""Check the parts of a loaded fit whose arrays are indexed by each other, or by compiled loops."""

from dataclasses import fields

import numpy as np

from ckt_dask.curves.fitted import Fitted
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, Records


def check_part(part: object) -> None:
    """Raise ValueError unless it is sound. Trees check themselves."""
    if isinstance(part, Points | Records):
        columns = [own for field in fields(part) if (own := getattr(part, field.name)) is not None]
        if len({len(own) for own in columns}) > 1 or part.z.ndim != 2:
            raise ValueError("the columns of a table differ in length")
        _check_indices(part.level, 0, MAX_LEVELS, "level")
    if isinstance(part, Records) and {part.weight.ndim, part.signed.ndim, part.count.ndim} != {1}:
        raise ValueError("the sums of some records are not columns")
    if isinstance(part, Support) and part.percentiles.shape != (
        len(part.rows),
        *part.overall.shape,
    ):
        raise ValueError("its levels differ in number")
    if isinstance(part, Fitted) and len(part.support.rows) < len(part.covariates.levels):
        raise ValueError("its levels differ in number")
    if isinstance(part, Cells):
        if not part.axis.shape == part.threshold.shape == part.child.shape:
            raise ValueError("the cells' nodes differ in number")
        _check_indices(part.axis, -1, np.inf, "axis")
        inner = part.axis >= 0
        # Children come after their parent, so that every walk ends.
        _check_indices(part.child[inner], np.flatnonzero(inner) + 1, len(inner) - 1, "node")
        _check_indices(part.child[~inner], 0, len(part), "cell")


def _check_indices(indices: Array, low: int | Array, stop: float, what: str) -> None:
    if (
        indices.ndim != 1
        or indices.dtype.kind != "i"
        or ((indices < low) | (indices >= stop)).any()
    ):
        raise ValueError(f"it refers to a {what} that does not exist")
