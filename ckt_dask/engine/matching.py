"""Adjust for a label with few rows, such as a subject, by pairing rows only within it.

Its effect could not be estimated from so few rows, and need not be: it cancels in each pair.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.rows.covariates import MAX_LEVELS, Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Matching, Rows

# A label with more rows, groups or times has its effect estimated. That leaves a bias of up to
# about 0.6 over their number, where the variables are tied.
_FEW_UNITS = 60
# Samples take a label whole, or in lots of about so many rows.
_LOT_ROWS = 64
# Two rows of one unit have factors at least so alike, also after each was calibrated by itself.
_ONE_UNIT = 0.9
_STAGE = "Surveying"


def matched(rows: PreparedRows) -> PreparedRows:
    """The rows with a `match` in place of one column to adjust for, or else as they are."""
    nuisance = rows.reading.nuisance
    if not any(own.categorical or rows.stretches for own in nuisance):
        return rows
    known = {"nuisance": nuisance, "n_rows": rows.n_rows}
    if (found := rows.runner.call(_STAGE, _choose, rows.sample(), **known)) is None:
        return rows
    column, kept, matching = found
    change = partial(_match, column=column, kept=kept, n_lots=int(matching.size / _LOT_ROWS) + 1)
    rows = rows.changed(change)
    reading = replace(rows.reading, nuisance=tuple(nuisance[j] for j in kept))
    about = {"matching": matching, "variables": reading.variables}
    matching = rows.runner.call(_STAGE, _measured, rows.sample(), **about)
    if rows.sampling is not None:
        in_unit = rows.runner.call(_STAGE, _lie_in_units, rows.sample(), sampling=rows.sampling)
        matching = replace(matching, in_unit=in_unit)
    return replace(rows, reading=reading, matching=matching)


def _lie_in_units(sample: Rows, sampling: SamplingDesign) -> bool:
    """Whether the rows of each label were sampled together."""
    assert sample.match is not None
    # In the input's order, the rows of a unit would follow each other in any label.
    shuffled = uniforms(sample.position.view(np.uint64), salt_for(0, "units"))
    order = np.lexsort((shuffled, sample.match))
    same = np.flatnonzero(np.diff(sample.match[order]) == 0)
    likeness = sampling.likeness(sample.sampled_as, order[same], order[same + 1])
    return bool(likeness.mean() > _ONE_UNIT)


def _choose(
    sample: Rows, nuisance: tuple[Covariates, ...], n_rows: int
) -> tuple[int, list[int], Matching] | None:
    """The column to match on, and those that are still to be adjusted for after that."""
    assert sample.nuisance is not None
    labels = [np.unique(own, return_inverse=True)[1] for own in sample.nuisance.T]
    found = []
    for j, (own, label) in enumerate(zip(nuisance, labels, strict=True)):
        counts = np.bincount(label)
        size = 1 + float(counts @ (counts - 1)) / len(sample) * n_rows / len(sample)
        if own.categorical:
            units = [_typical_count(label, bar) for bar in sample.bars]
            wanted = not own.levels or min(size, *units, np.inf) < _FEW_UNITS
        else:
            # No curve in time could follow what each single date does to all its rows.
            wanted = size >= 2 and bool(np.all(sample.nuisance[:, j] == sample.time))
        if wanted:
            found.append((bool(own.levels), size, j))
    if not found:
        return None
    _, size, column = min(found)
    label, name = labels[column], nuisance[column].columns[0].name
    kept = [j for j, own in enumerate(labels) if j != column]
    kept = [j for j in kept if nuisance[j].levels or _typical_count(label, labels[j]) > 1]
    if crossing := [nuisance[j].columns[0].name for j in kept if not nuisance[j].levels]:
        raise InputError(
            f"{name!r} and {crossing[0]!r} both have over {MAX_LEVELS} labels, and only one such "
            "column can be adjusted for. Merge the labels of one, or pass it as groups or time."
        )
    bars = sample.group, sample.time
    in_group, in_time = (own is not None and _typical_count(label, own) == 1 for own in bars)
    return column, kept, Matching(name, size, in_group, in_time, np.empty(0))


def _typical_count(label: Array, other: Array) -> float:
    """The number of values that another column has in a typical row's label."""
    own = np.unique(other, return_inverse=True)[1]
    return float(np.bincount(np.unique(label * len(own) + own) // len(own))[label].mean())


def _match(rows: Rows, column: int, kept: list[int], n_lots: int) -> Rows:
    assert rows.nuisance is not None
    # Adding 0 makes -0.0 the same as 0.0.
    match = pd.util.hash_array(rows.nuisance[:, column] + 0.0).view(np.int64)
    part = n_lots * uniforms(rows.position.view(np.uint64), salt_for(0, "lots"))
    nuisance = np.ascontiguousarray(rows.nuisance[:, kept]) if kept else None
    return replace(rows, match=match, lot=match + part.astype(np.int64), nuisance=nuisance)


def _measured(sample: Rows, matching: Matching, variables: tuple[str, ...]) -> Matching:
    """With what only a sample of whole labels shows."""
    assert sample.match is not None
    sample = sample.take(np.argsort(sample.match, kind="stable"))
    assert sample.match is not None
    same, name = sample.match[1:] == sample.match[:-1], matching.name
    if not same.any():
        raise InputError(
            f"No two rows have the same {name!r}, so nothing can be compared within it. Leave it "
            "out of adjust_for, or convert it if it is a number stored as text."
        )
    for variable, y in zip(variables, sample.y.T, strict=True):
        if len(variables) == 2 and (y[1:] == y[:-1])[same].all():
            raise InputError(
                f"The column {name!r} settles the variable {variable!r}: with {name!r} held fixed, "
                f"{variable!r} cannot vary, and tau has no meaning. Leave {name!r} out."
            )
    steps = (np.diff(z[np.lexsort((z, sample.match))])[same] for z in sample.z.T)
    counts = np.unique(sample.match, return_counts=True)[1]
    size = matching.size if matching.size > _LOT_ROWS * 8 else float(counts @ counts / len(sample))
    return replace(matching, size=size, gaps=np.array([np.quantile(own, 0.4) for own in steps]))
