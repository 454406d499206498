"""Walk a volatility along blocks of rows, whose times may lie in any order, and take it out."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.risk.latest import latest_rows
from ckt_dask.risk.volatility.fitting import candidates, clustering
from ckt_dask.risk.volatility.model import Filter, Progress, Volatility
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

_STAGE = "Following volatility"
_VARIABLES_PER_TASK = 10
# Each block tells where its times lie by so many of their quantiles.
_N_QUANTILES = 17


def with_volatility_removed(
    read: PreparedRows, dated: bool
) -> tuple[PreparedRows, Volatility | None]:
    """The rows as they would be at the usual volatility, if it clusters. These lose their blocks.

    The rates come from the latest rows, and the walk goes along all.
    """
    runner, filters = read.runner, fit_filters(read)
    if not filters:
        return read, None
    blank = Volatility(filters, len(read.reading.variables), -np.inf, dated)
    blocks, progress = walk_blocks(runner, read.reading.blocks, blank)
    (progress,) = runner.compute(_STAGE, [progress])
    return read.with_blocks(blocks), blank.after(progress)


def fit_filters(read: PreparedRows) -> tuple[Filter, ...]:
    """A date among the covariates has no say: the filter is what follows the time."""
    runner, width = read.runner, len(read.reading.variables)
    (latest,) = runner.persist(_STAGE, [latest_rows(read)])
    regressors = Regressors.of(read.covariates, read.reading.nuisance).without_dates()
    fit = partial(task, candidates, latest, regressors=regressors, seed=read.seed)
    runs = [range(width)[i : i + _VARIABLES_PER_TASK] for i in range(0, width, _VARIABLES_PER_TASK)]
    return runner.call(
        _STAGE, clustering, latest, runner.spread(lambda run: fit(columns=run), runs)
    )


def walk_blocks(
    runner: Runner, blocks: list[Delayed], volatility: Volatility
) -> tuple[list[Delayed], Delayed]:
    """The blocks at the usual volatility, and the `Progress` after them all.

    The time is cut into a span for each block, and each span goes on from the one before. It needs
    only the blocks that have rows in it, so a table in the order of time is never shuffled.
    """
    times = np.array(runner.collect(_STAGE, [task(_quantiles, block) for block in blocks]))
    ordered = np.sort(times[~np.isnan(times)])
    edges = np.unique(ordered[_N_QUANTILES::_N_QUANTILES])
    progress = task(Progress, **vars(volatility.start))
    parts: list[list[Delayed]] = [[] for _ in blocks]
    for span in pairwise([-np.inf, *edges, np.inf]):
        within = np.flatnonzero((times[:, -1] >= span[0]) & (times[:, 0] < span[1]))
        if not len(within):
            continue
        pieces = [task(_during, blocks[number], span=span) for number in within]
        walked = task(_walked, pieces, progress, volatility=volatility)
        *values, progress = unpack(walked, len(pieces) + 1)
        for number, own in zip(within, values, strict=True):
            parts[number].append(own)
    each = zip(blocks, parts, strict=True)
    return [task(_with_values, block, own, edges=edges) for block, own in each], progress


def _quantiles(rows: Rows) -> Array:
    assert rows.time is not None
    shares = np.linspace(0, 1, _N_QUANTILES)
    return np.quantile(rows.time, shares, method="lower") if len(rows) else np.nan * shares


def _during(rows: Rows, span: tuple[float, float]) -> Rows:
    assert rows.time is not None
    return rows.take((span[0] <= rows.time) & (rows.time < span[1]))


def _walked(pieces: list[Rows], since: Progress, volatility: Volatility) -> list[Array | Progress]:
    """Each piece's values at the usual volatility, and then the progress."""
    rows = concatenate(pieces)
    scales, progress = volatility.along(rows, since)
    ends = np.cumsum([len(own) for own in pieces])
    return [*np.split(scales.removed(rows.y), ends[:-1]), progress]


def _with_values(rows: Rows, by_span: list[Array], edges: Array) -> Rows:
    assert rows.time is not None
    y = np.empty(rows.y.shape)
    span = np.searchsorted(edges, rows.time, "right")
    y[np.argsort(span, kind="stable")] = np.concatenate([y[:0], *by_span])
    return replace(rows, y=y)
