"""The change that takes the margins out of a block of rows, for two variables or for many."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.model import Margins
from ckt_dask.margins.ranks import Ranking
from ckt_dask.margins.strata import Strata
from ckt_dask.rows.tables import Rows

FEWEST_ROWS = 8
_VARIABLES_PER_BATCH = 8

# The variables as they are to be compared, and their locations if one is tied.
Removed = tuple[Array, Array | None]


@dataclass(frozen=True)
class Adjustment:
    """For two variables whose rows pair with neighbours: their margins removed, and strata."""

    margins: Margins | None = None
    strata: Strata | None = None

    @reusing_memory()
    def removed(self, rows: Rows) -> Removed:
        if self.margins is None:
            return rows.y, None
        y, locations = self.margins(rows)
        return y, locations if self.margins.tied.any() else None

    @reusing_memory()
    def __call__(self, rows: Rows, removed: Removed | None = None) -> Rows:
        """`removed` spares removing the same margins again."""
        y, locations = removed or self.removed(rows)
        stratum = None if self.strata is None else self.strata(locations, rows.levels)
        return replace(rows, y=y, stratum=stratum, nuisance=None, lot=None)


@dataclass(frozen=True, repr=False)
class Removal:
    """For any variables, each with its own gaps: `margins[i]` applies to `columns[i]`.

    The `unfitted` variables lose all their values. A `ranking` turns the others into ranks.
    """

    columns: tuple[Array, ...] = ()
    margins: tuple[Margins, ...] = ()
    unfitted: tuple[int, ...] = ()
    ranking: Ranking | None = None

    @property
    def tied(self) -> Array:
        """In order."""
        both = zip(self.columns, self.margins, strict=True)
        each = (own[model.tied] for own, model in both)
        return np.sort(np.concatenate([np.empty(0, np.int64), *each]))

    def residuals(self, rows: Rows) -> tuple[Array, Array]:
        """By (row, variable): the variables as they are to be compared, and their locations."""
        y = np.array(rows.y, order="F")
        locations = np.zeros(y.shape, order="F")
        for own, model in zip(self.columns, self.margins, strict=True):
            raw = y[:, own]
            residuals, locations[:, own] = model(replace(rows, y=raw))
            y[:, own] = np.where(np.isnan(raw), np.nan, residuals)
        y[:, list(self.unfitted)] = np.nan
        return y, locations

    @reusing_memory()
    def __call__(self, rows: Rows) -> Rows:
        """With the `locations` of the tied variables, unless they have been ranked."""
        y, locations = self.residuals(rows)
        if self.ranking is not None:
            return replace(rows, y=self.ranking(rows, y, locations)[0], nuisance=None)
        of_tied = np.ascontiguousarray(locations[:, self.tied]) if len(self.tied) else None
        return replace(rows, y=np.ascontiguousarray(y), locations=of_tied, nuisance=None)


def present(sample: Rows, columns: Array | list[int]) -> Rows:
    """Some of the variables, on the rows that have them all."""
    y = sample.y[:, columns]
    return replace(sample, y=y).take(np.isnan(y).sum(axis=1) == 0)


def can_fit(y: Array) -> bool:
    return len(y) >= FEWEST_ROWS and bool((y != y[0]).any(axis=0).all())


def batches_of(sample: Rows) -> list[Array]:
    """Variables with the same gaps share their basis."""
    alike = defaultdict(list)
    for j, column in enumerate(np.ascontiguousarray(sample.y.T)):
        gaps = np.isnan(column)
        alike[gaps.tobytes() if can_fit(column[~gaps]) else j].append(j)
    size = _VARIABLES_PER_BATCH
    return [np.array(js[i : i + size]) for js in alike.values() for i in range(0, len(js), size)]
