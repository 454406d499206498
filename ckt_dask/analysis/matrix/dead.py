"""Columns that never vary: found, left out of the fit, and put back into the matrix."""

from dataclasses import replace

import dask
import numpy as np

from ckt_dask.analysis.dataset import Dataset
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.matrices import read_variables
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import CurveSet, FittedMatrix, list_couples
from ckt_dask.rows import columns
from ckt_dask.rows.disclosure.places import FEWEST_SHARING
from ckt_dask.rows.prepared import PreparedRows

_TOO_FEW = "has no values, or under five"


def read_live(
    runner: Runner, model: Estimator, dataset: Dataset
) -> tuple[PreparedRows, Dataset, dict[str, float]]:
    """The rows, the dataset that they are of, and each dead column's one value, or NaN."""
    try:
        return read_variables(runner, model, dataset.inputs()), dataset, {}
    except InputError:
        # Only a table that fails pays for a pass to find them.
        dead = _dead_columns(runner, dataset)
        if not dead or len(dataset.between) - len(dead) < 2:
            raise
    live = replace(dataset, between=[name for name in dataset.between if name not in dead])
    return read_variables(runner, model, live.inputs()), live, dead


def dead_warnings(dead: dict[str, float], consequence: str) -> list[str]:
    if not dead:
        return []
    each = [
        f"{name!r} {_TOO_FEW if np.isnan(value) else f'is constant ({value:g})'}"
        for name, value in dead.items()
    ]
    more = f", and so on for {len(each) - 5} more" * (len(each) > 5)
    return [
        f"The variable {', '.join(each[:5])}{more}. Such a column has no tau, {consequence}. The "
        "other couples are as they would be without it."
    ]


def with_dead(matrix: FittedMatrix, names: list[str], blocks: list[str]) -> FittedMatrix:
    """Their couples share one more curve, which is unknown."""
    curves, live = matrix.curves, [names.index(name) for name in matrix.variables]
    blank = curves.take(np.zeros(1, np.int64))
    blank.rows[:] = 0
    blank.tests[:] = np.nan
    blank.counts[:] = 0, 0, 0, np.nan, 1
    square = np.full((len(names), len(names)), len(curves))
    square[*np.array(live)[matrix.couples.T]] = matrix.curve_of
    return replace(
        matrix,
        variables=tuple(names),
        blocks=tuple(blocks),
        curve_of=square[*list_couples(len(names)).T],
        curves=CurveSet.join([curves, blank]),
        separate=(*matrix.separate, None) if matrix.separate else (),
    )


def _dead_columns(runner: Runner, dataset: Dataset) -> dict[str, float]:
    frame, others = dataset.frame, [*dataset.given, *dataset.adjust_for]
    parts = frame.to_delayed() if dask.is_dask_collection(frame) else [frame]
    each = [task(_ranges, part, names=dataset.between, others=others) for part in parts]
    ranges = np.array(runner.compute("Surveying", each))
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    if (low > high).all():
        return {}
    shared = np.where(ranges[:, 2].sum(axis=0) >= FEWEST_SHARING, low, np.nan)
    columns_found = zip(dataset.between, shared.tolist(), low >= high, strict=True)
    return {name: value for name, value, is_dead in columns_found if is_dead}


def _ranges(frame: columns.Table, names: list[str], others: list[str]) -> Array:
    """The lowest value, the highest and their number, among the rows with all the covariates."""
    y = columns.read_variables(frame[names]).values[frame[others].notna().all(axis=1).to_numpy()]
    ends = np.fmin.reduce(y, initial=np.inf), np.fmax.reduce(y, initial=-np.inf)
    return np.array([*ends, np.sum(~np.isnan(y), axis=0)])
