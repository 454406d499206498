"""Which of a survey's rows may pair.

A design-based tau counts the pairs within a unit, since they stand for those of its stratum. To bar
them would leave too few pairs within strata, and overstate a dependence that runs between strata.
So a survey's units do not act as groups, unless a numeric covariate belongs to them: a row's
neighbours would then all be from its own unit, and what they share would cancel.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ckt_dask.loops.hashing import uniforms
from ckt_dask.rows.checks.copies import row_hashes
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

_SAMPLE_ROWS = 20_000
# A covariate belongs to the units if this share of its neighbours, beyond chance, were sampled
# together. That is so where under about eight units share each of its values.
_SAMPLED_TOGETHER = 1 / 8


def with_units_settled(rows: PreparedRows) -> PreparedRows:
    """With groups only where pairs within them must be barred. The rows may lose their blocks."""
    reading = rows.reading
    if reading.sampling is None or reading.handling.copies:
        return rows
    sample = rows.sample(_SAMPLE_ROWS)
    column = rows.runner.call("Surveying", _covariate_of_units, sample, reading=reading.described())
    if column is None:
        return rows.changed(_without_groups) if rows.n_groups else rows
    if not rows.n_groups:
        rows = rows.changed(partial(_grouped_by, column=column, reading=reading.described()))
    return rows.handled(of_units=reading.covariate_columns[column].name)


def _covariate_of_units(sample: Rows, reading: Reading) -> int | None:
    """The number among `Reading.covariate_columns` of the one that belongs most to the units."""
    numeric = [j for j, own in enumerate(reading.covariate_columns) if own.kind != "category"]
    if not numeric:
        return None
    assert reading.sampling is not None
    values = reading.covariate_values(sample)
    shuffled = np.argsort(uniforms(sample.position.view(np.uint64), salt_for(0, "units")))
    orders = [shuffled[np.argsort(values[shuffled, j], kind="stable")] for j in numeric]
    by_order = np.array([shuffled, *orders])
    neighbours = by_order[:, :-1].ravel(), by_order[:, 1:].ravel()
    likeness = reading.sampling.likeness(sample.sampled_as, *neighbours)
    by_chance, *together = np.mean(likeness.reshape(len(by_order), -1) ** 2, axis=1)
    if max(together) - by_chance < _SAMPLED_TOGETHER:
        return None
    return numeric[int(np.argmax(together))]


def _without_groups(rows: Rows) -> Rows:
    return replace(rows, group=None)


def _grouped_by(rows: Rows, column: int, reading: Reading) -> Rows:
    """Replicate weights do not name the units, so the covariate's own values stand in for them."""
    return replace(rows, group=row_hashes([reading.covariate_values(rows)[:, column]]))
