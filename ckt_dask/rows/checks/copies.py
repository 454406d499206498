"""Find the rows that a join has copied, and make each row and its copies one group.

Copies are equal in both variables, and in some or all of the covariates. So are other rows by
chance, where values are coarse, and those are observations of their own.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import add_hashes
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.assembly import as_groups
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows, distinct

_STAGE = "Surveying"
# A sample of many variables has fewer rows, for about so many values.
_SAMPLE_VALUES = 16 * SAMPLE_ROWS
# Rows are copies if there are so many sets of equal rows, with so many surplus rows in all, beyond
# a multiple of what chance explains.
_FEWEST_SETS, _FEWEST_SURPLUS, _UNEXPLAINED = 3, 10, 4
# They must put this factor on the variance, which leaves a 95% interval covering 94%.
_NOTABLE = 1.1
# A value is common if this share of the distinct rows have it, and at least so many.
_COMMON_SHARE, _FEWEST_COMMON = 0.02, 5


@dataclass(frozen=True)
class Copies:
    """Rows are copies if they are equal in the `key`, which numbers some of their columns.

    That says nothing of rows which hold only `common` values there, such as two zeros. Those are
    copies if they are equal in all their columns, unless all their values are common.
    """

    reading: Reading
    key: tuple[int, ...]
    common: tuple[Array, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the key's columns."""
        names = [*self.reading.variables, *(own.name for own in self.reading.covariate_columns)]
        return tuple(names[j] for j in self.key)

    def hashes(self, rows: Rows) -> Array:
        """The same for a row and its copies."""
        columns = columns_of(rows, self.reading)
        rare = [~np.isin(own, common) for own, common in zip(columns, self.common, strict=True)]
        hashes = row_hashes([rows.position])
        for key in range(len(columns)), self.key:
            telling = np.any([rare[j] for j in key], axis=0)
            hashes[telling] = row_hashes([columns[j] for j in key])[telling]
        return hashes

    def could_be(self, y: Array) -> Array:
        """Whether the key says anything of rows with these variables. With covariates, it may."""
        if len(self.key) > y.shape[1]:
            return np.ones(len(y), bool)
        return np.any([~np.isin(y[:, j], self.common[j]) for j in self.key], axis=0)

    def first_hashes(self, rows: Rows) -> Array:
        return distinct(self.hashes(rows))[: GROUP_BUCKETS + 1].copy()

    def grouped(self, rows: Rows, known: Array) -> Rows:
        return replace(rows, group=as_groups(self.hashes(rows), known))


def copies_among(rows: PreparedRows, as_is: Collection[str]) -> Copies | None:
    """For rows as they were read.

    Those given with counts have said what they stand for. So have those whose variables are all to
    be taken `as_is`.
    """
    reading = rows.reading
    if reading.expansion or all(name in as_is for name in reading.variables):
        return None
    most = min(SAMPLE_ROWS, _SAMPLE_VALUES // len(reading.variables))
    about = {"reading": reading.described(), "rate": min(most / rows.n_rows, 1)}
    return rows.runner.call(_STAGE, _find_copies, rows.sample(most), **about)


def with_copies_grouped(rows: PreparedRows, as_is: Collection[str]) -> PreparedRows:
    """Raise InputError if the rows have groups or strata already, whose units part the copies."""
    copies = copies_among(rows, as_is)
    if copies is None:
        return rows
    if rows.sampling is not None and rows.sampling.facts.n_strata:
        raise InputError(
            f"Many rows are copies of each other in {', '.join(map(repr, copies.names[:5]))}, as "
            "after a join, and the copies lie in different units of the survey. They would count "
            "as independent. Drop the copies (drop_duplicates), or pass as groups (--groups) the "
            "units that were sampled, such as households. If equal rows are observations of their "
            "own, name all the variables in as_is (--as-is)."
        )
    if rows.n_groups:
        raise InputError(
            f"Many rows are copies of each other in {', '.join(map(repr, copies.names[:5]))}, as "
            "after a join, and the copies lie in different groups. They would count as "
            "independent. Drop the copies (drop_duplicates), pass as groups (--groups) a column "
            "that holds each row's copies together, or leave groups out, so that the copies form "
            "them. If equal rows are observations of their own, name all the variables in as_is "
            "(--as-is)."
        )
    tasks = [task(copies.first_hashes, block) for block in rows.reading.blocks]
    known = distinct(np.concatenate(rows.runner.compute(_STAGE, tasks)))[: GROUP_BUCKETS + 1]
    return rows.changed(partial(copies.grouped, known=known)).handled(copies=copies.names)


def _find_copies(sample: Rows, reading: Reading, rate: float) -> Copies | None:
    """`sample` is a share `rate` of the rows.

    The key is the variables alone if they show the copies. Otherwise it has the covariates too,
    but perhaps for one, which the join brought in.
    """
    n_variables = sample.y.shape[1]
    if len(distinct(row_hashes(sample.y.T))) > len(sample) - _FEWEST_SURPLUS:
        return None
    columns = columns_of(sample, reading)
    everything = tuple(range(len(columns)))
    keys = [tuple(j for j in everything if j != left) for left in everything[n_variables:]]
    found = []
    for key in dict.fromkeys([everything[:n_variables], *keys, everything]):
        first = _distinct_if_copied([columns[j] for j in key], sample.bars, rate)
        if first is not None:
            found.append((key, first))
    if not found:
        return None
    key, first = min(found, key=lambda own: len(own[1]))
    return Copies(reading, key, tuple(_common_values(column[first]) for column in columns))


def columns_of(rows: Rows, reading: Reading) -> list[Array]:
    """The variables, and then the covariates."""
    return [*rows.y.T, *reading.known_covariates(rows).T]


def row_hashes(columns: Sequence[Array] | Array) -> Array:
    """One for each row: a sum of one term for each column."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for number, column in enumerate(columns):
        hashes += _terms(column, number)
    return hashes


def _terms(column: Array, number: int) -> Array:
    terms = np.zeros(len(column), np.uint64)
    # Adding 0 turns -0.0 into 0.0.
    add_hashes(terms, (column + 0).view(np.uint64), salt_for(0, "values", number))
    return terms


def _distinct_if_copied(columns: list[Array], bars: list[Array], rate: float) -> Array | None:
    """One of each set of equal rows, if there are far more such sets than chance explains.

    Copies that share a group or a time count once, since the intervals allow for those.
    """
    hashes = row_hashes(columns)
    index = np.arange(len(hashes))
    for bar in bars:
        index = index[np.unique(hashes[index] + bar[index].view(np.uint64), return_index=True)[1]]
    different, first, times = np.unique(hashes[index], return_index=True, return_counts=True)
    repeated = times[times > 1]
    if len(repeated) < _FEWEST_SETS:
        return None
    # A few very common rows, such as all zeros, are no sign of a join.
    repeated = np.minimum(repeated, np.quantile(repeated, 0.9))
    n_counted = len(times) - len(repeated) + repeated.sum()
    if 1 + repeated @ (repeated - 1) / rate / n_counted < _NOTABLE:
        return None
    if _outnumber_their_grid([column[index] for column in columns]):
        return None
    by_chance = _repeated_by_chance([column[index[first]] for column in columns], different)
    explained, surplus = _UNEXPLAINED * by_chance, np.sum(repeated - 1)
    is_copied = len(repeated) >= _FEWEST_SETS + explained and surplus >= _FEWEST_SURPLUS + explained
    return index[first] if is_copied else None


def _outnumber_their_grid(columns: list[Array]) -> bool:
    """Whether the rows are more than all combinations of their values, and so must repeat."""
    return prod(len(np.unique(column)) for column in columns) < len(columns[0])


def _repeated_by_chance(columns: list[Array], hashes: Array) -> float:
    """About how many of these distinct rows coarse values alone would repeat.

    Rows meet as often as they have a neighbour: a row that differs only by having the next value
    in one column. That holds however the columns depend on each other. On heaped values, such as
    round numbers among others, they meet as often as independent columns would make them. But
    unless the next value is the next point of a grid, no more rows can meet than share their value
    in the finest column. `hashes` are the rows', in order.
    """
    beside = on_grid = 0
    sharing = len(hashes)
    others_alike = np.full(len(hashes), float(len(hashes)))
    for number, column in enumerate(columns):
        values, rank, counts = np.unique(column, return_inverse=True, return_counts=True)
        sharing = min(sharing, int(counts[counts > 1].sum()))
        others_alike *= (counts[rank] - 1) / len(hashes)
        inner = np.flatnonzero(rank < len(values) - 1)
        above = hashes[inner] + np.diff(_terms(values, number))[rank[inner]]
        found = hashes[np.searchsorted(hashes, above).clip(max=len(hashes) - 1)] == above
        beside = max(beside, 2 * int(found.sum()))
        with np.errstate(over="ignore"):
            steps = np.diff(values)
        is_one_step = steps / 1.01 < np.fmin.reduce(steps, initial=np.inf)
        on_grid = max(on_grid, int(is_one_step[rank[inner[found]]].sum()))
    heaped = float(np.minimum(others_alike, 1).sum())
    return max(min(max(beside, heaped), sharing), on_grid)


def _common_values(column: Array) -> Array:
    values, counts = np.unique(column, return_counts=True)
    return values[counts >= max(_COMMON_SHARE * len(column), _FEWEST_COMMON)]
