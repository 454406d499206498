"""Put a small table into an order that its values alone decide.

Ties between equal covariates, samples and fillings all go by a hash of a row's position. With
positions that follow from the values, no answer depends on the input's order, or on a seed.
"""

from dataclasses import replace

import numpy as np

from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.filling import Filler
from ckt_dask.rows.counts.sampling import mixed
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.sampling.contrasts import StratifiedDesign
from ckt_dask.rows.survey import survey_rows
from ckt_dask.rows.tables import Rows, concatenate


def in_canonical_order(rows: PreparedRows) -> PreparedRows:
    """In one block, and with the seed 0. Any time that the input's order gave is kept."""
    reading = rows.reading
    filler = reading.filler and replace(reading.filler, seed=0)
    has_time = rows.stretches is not None and not reading.handling.clock
    known = {"reading": reading.described(), "filler": filler, "has_time": has_time}
    blocks = rows.runner.persist("Surveying", [task(_reordered, reading.blocks, **known)])
    reading = replace(reading, blocks=blocks, filler=filler, held=True)
    # Rows that were dropped have no positions now, so all the others are surveyed.
    survey = survey_rows(rows.runner, replace(reading, n_input=rows.n_rows), 0, must_vary=False)
    return replace(rows, reading=reading, survey=survey, seed=0)


def _reordered(blocks: list[Rows], reading: Reading, filler: Filler | None, has_time: bool) -> Rows:
    """Sorted by the covariates, so that other variables can only break their ties, then shuffled.

    Only the order of each column counts, and not its units.
    """
    rows = concatenate(blocks)
    keys = [*reading.known_covariates(rows).T, *rows.y.T, rows.weights]
    keys += [] if rows.marks is None else list(rows.marks.T)
    keys += [own for own in (rows.time if has_time else None, rows.group) if own is not None]
    keys += _sampling_keys(rows, reading)
    # A first key without ties settles the order.
    order = np.argsort(keys[0], kind="stable")
    if not np.all(np.diff(keys[0][order]) > 0):
        order = np.lexsort(keys[::-1])
    position = np.random.default_rng(0).permutation(len(rows))
    rows = mixed(replace(rows.take(order), position=position))
    design = reading.sampling
    if isinstance(design, StratifiedDesign) and design.facts.rows_are_units:
        assert rows.sampled_as is not None
        rows = replace(rows, sampled_as=design.renumbered(rows.sampled_as))
    return rows if filler is None else filler(rows)


def _sampling_keys(rows: Rows, reading: Reading) -> list[Array]:
    """What tells a survey's rows apart where all their values are equal."""
    if rows.sampled_as is None:
        return []
    if isinstance(reading.sampling, StratifiedDesign):
        return [rows.sampled_as]
    # The factors have been through a product, whose rounding follows the input's order.
    return list(rows.sampled_as.T.round(4))
