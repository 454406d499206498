"""The pipeline for a table of couples: margins removed, the rows' scores, and their means.

The rows are few enough for one piece. It is the couples that are spread over the tasks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.adjusting import remove_each
from ckt_dask.engine.findings import Ground, blank_fit, counts_of, even_ties
from ckt_dask.engine.partners import Scorer
from ckt_dask.engine.stages import Method, settled_rows
from ckt_dask.engine.study import Setting
from ckt_dask.engine.table.means import TableRows
from ckt_dask.engine.table.tiles import Tile, over_tiles, runs_of
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.leftover import doubts
from ckt_dask.margins.model import Margins
from ckt_dask.margins.removal import FEWEST_ROWS, Removal
from ckt_dask.margins.strata import Strata
from ckt_dask.measures.row_scores import numbered
from ckt_dask.model.couple_table import FittedTable, kept_categories, subgroups_of
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.scores import Units
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

_STAGE = "Removing margins"


def fit_table(
    read: PreparedRows, method: Method, variables: Sequence[str]
) -> tuple[FittedTable, TableRows]:
    """Of these `variables`, any that were not read have no values."""
    read = settled_rows(read, method.mode, method.matches, canonical=True)
    runner = read.runner
    covariates = read.covariates
    policy = method.policy(pair_up(method.mode, read))
    removal, note = Removal(), ""
    # Rows are compared within their level, so labels alone leave no margin to remove.
    if covariates.numeric or read.reading.nuisance:
        removal, note = remove_each(read, policy, among_any=True)[:2]
    scorer = Scorer.of(read, policy.rule, removal.tied, by_level=True)

    rows = runner.call(_STAGE, concatenate, read.reading.blocks)
    place_of = {name: place for place, name in enumerate(variables)}
    places = np.array([place_of[name] for name in read.reading.variables])
    y = np.full((len(variables), len(rows)), np.nan)
    y[places] = rows.y.T
    y[places[list(removal.unfitted)]] = np.nan
    rows = replace(rows, y=np.empty((len(rows), 0)))
    box = np.zeros(y.shape, np.int32)
    doubt = np.full(len(y) * (len(y) - 1) // 2, read.reading.doubt, np.float32)
    if removal.margins:
        margins: list[Margins | None] = [None] * len(y)
        for (column,), fit in zip(removal.columns, removal.margins, strict=True):
            margins[places[column]] = fit
        y, box, left = _removed(runner, rows, y, margins, Setting.of(read))
        doubt = np.hypot(doubt, left)

    # Along a number, partners come from the same region, where they have about the same tau.
    part = scorer.regions.locate(rows.levels, rows.z) if covariates.numeric else rows.levels
    units = scorer.units
    if rows.match is not None and read.matching is not None:
        part = numbered(numbered(rows.match) * (part.max() + 1) + part)
        if read.matching.size < FEWEST_ROWS and rows.group is None and read.sampling is None:
            # So few rows of a label share too many of their pairs to count as independent.
            rows = replace(rows, group=rows.match.view(np.uint64))
            units = Units(n_units=int(numbered(rows.match).max()) + 1), *units
    table_rows = TableRows(rows, y, box, part, doubt, units, policy.rule)

    partitions = [subgroups_of(covariates, own, rows.levels) for own in kept_categories(covariates)]
    means = table_rows.means(runner, partitions)
    domain = Ground.of(read).domain_for(covariates, np.unique(rows.levels), adds_up=False)
    counts = counts_of(read, policy.rule, "all")
    common = blank_fit(covariates, domain, even_ties(policy.rule, scorer.regions), counts, note)
    return FittedTable(tuple(variables), common, tuple(means)), table_rows


def _removed(
    runner: Runner, rows: Rows, y: Array, margins: list[Margins | None], setting: Setting
) -> tuple[Array, Array, Array]:
    """`y` without its `margins`, the boxes of the tied variables, and each couple's doubt."""
    (shared,) = runner.persist(_STAGE, [task(replace, rows)])

    def remove(run: range) -> Delayed:
        own = margins[run.start : run.stop]
        return task(_Removed.of, shared, y=y[run], margins=own)

    runs = runs_of(len(y))
    removed = dict(zip(runs, runner.persist(_STAGE, runner.spread(remove, runs)), strict=True))

    def measure(tile: Tile) -> Delayed:
        own = [removed[run] for run in tile.runs]
        return task(_doubts_of, shared, own, tile=tile, setting=setting)

    doubt = np.zeros(len(y) * (len(y) - 1) // 2, np.float32)
    for places, own in over_tiles(runner, _STAGE, len(y), measure):
        doubt[places] = own
    gathered = runner.compute(
        _STAGE, [task(attrgetter("y", "box"), own) for own in removed.values()]
    )
    residuals, box = (np.concatenate(own) for own in zip(*gathered, strict=True))
    return residuals, box, doubt


@dataclass(frozen=True, repr=False)
class _Removed:
    """A run of variables without their `margins`. Each array is by (variable, row).

    A tied variable keeps its values, and each `box` holds the rows of about one location.
    """

    margins: list[Margins | None]
    y: Array
    locations: Array
    box: Array

    @classmethod
    def of(cls, rows: Rows, y: Array, margins: list[Margins | None]) -> "_Removed":
        fitted = {column: own for column, own in enumerate(margins) if own is not None}
        removal = Removal(tuple(np.array([column]) for column in fitted), tuple(fitted.values()))
        residuals, locations = removal.residuals(replace(rows, y=y.T))
        box = np.zeros(y.shape, np.int32)
        tied = np.ones(1, bool)
        for column in removal.tied:
            location = locations[:, [column]]
            if rows.match is None:
                strata = Strata.of(location, tied, rows.levels, len(rows))
            else:
                strata = Strata.within_labels(location, tied)
            box[column] = strata(location, np.zeros(len(rows), np.int64))
        return cls(margins, residuals.T, locations.T, box)


def _doubts_of(rows: Rows, runs: list[_Removed], tile: Tile, setting: Setting) -> Array:
    """By couple. One with a variable that has no margin has none."""
    margins = [own for run in runs for own in run.margins]
    is_fitted = np.array([own is not None for own in margins])
    doubt = np.zeros(len(tile.couples))
    judged = is_fitted[tile.couples].all(axis=1)
    if not judged.any():
        return doubt
    residuals = np.vstack([run.y for run in runs])[is_fitted]
    locations = np.vstack([run.locations for run in runs])[is_fitted]
    rows = setting.judged(replace(rows, y=residuals.T, locations=locations.T))
    assert rows.locations is not None
    couples = (np.cumsum(is_fitted) - 1)[tile.couples[judged]]
    fits = [own for own in margins if own is not None]
    doubt[judged] = doubts(rows, rows.y, rows.locations, fits, couples, None, setting.n_rows)[0]
    return doubt
