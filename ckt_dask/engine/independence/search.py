"""Many tests on the columns of one table, as a search for a graph asks for them.

The table is read and checked once. Each variable's margin for a set of covariates is fitted once,
and is found again by the columns' contents.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from hashlib import blake2b
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ckt_dask.engine.independence.blocks import judge_in_blocks
from ckt_dask.engine.independence.plan import Setting
from ckt_dask.engine.independence.refusals import Untestable
from ckt_dask.engine.independence.scoring import SEED, Given, Variable, regressors_of
from ckt_dask.engine.independence.stages import (
    is_one_piece,
    judge,
    without_copies,
)
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner
from ckt_dask.loops.compiled import Array
from ckt_dask.model.independence import simes
from ckt_dask.rows.checks.vetting import vetted
from ckt_dask.rows.columns import Table, as_frame, kind_of, read_variables
from ckt_dask.rows.covariates import MAX_LEVELS, Covariate, Covariates
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows
from ckt_dask.warning import warn

# A variable with unordered labels is tested by whether a row has each of so many commonest ones.
_MOST_INDICATORS = 8
# The bytes that a search may keep of margins, and about what one takes for each row. Beyond that,
# the one that has gone unused for longest is dropped.
_MARGINS_BYTES, _BYTES_PER_ROW = 1e9, 40
# The same for sets of covariates, whose columns are soon made again.
_GIVEN_BYTES, _GIVEN_BYTES_PER_ROW = 2e8, 2000


@dataclass
class _Slot:
    given: Given | None = None


class Store:
    """What the tests on tables of so many rows have fitted, by the contents of their columns."""

    def __init__(self, n_rows: int) -> None:
        n_held = int(np.clip(n_rows, 500, SAMPLE_ROWS))
        n_margins = int(_MARGINS_BYTES / _BYTES_PER_ROW / n_held)
        n_slots = int(_GIVEN_BYTES / _GIVEN_BYTES_PER_ROW / n_held)
        self.variable: Callable[[Hashable], Variable] = lru_cache(n_margins)(lambda key: Variable())
        self.slot: Callable[[Hashable], _Slot] = lru_cache(n_slots)(lambda key: _Slot())


class _Column(NamedTuple):
    """The table's column at `place`. A category is numbered, and may have `no_order`."""

    place: int
    described: Covariates
    digest: bytes
    has_gaps: bool
    no_order: bool

    @property
    def name(self) -> str:
        return self.described.columns[0].name


class _Variable(NamedTuple):
    """A `column`, or with a `label`, whether it has that one."""

    column: _Column
    label: int | None = None

    def of(self, table: Array) -> Array:
        values = table[:, self.column.place]
        return values if self.label is None else 1.0 * (values == self.label)


class Search:
    """Tests between any of a frame's columns, which are given by their places.

    `groups` and `time` have a value for each row.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        groups: Table = None,
        time: Table = None,
        as_is: Collection[str] = (),
        store: Store | None = None,
    ) -> None:
        self._arguments = frame, groups, time, as_is
        frame = as_frame(frame, "data")
        each = [_as_numbers(frame.iloc[:, j], j, as_is) for j in range(frame.shape[1])]
        self._columns = [column for column, _ in each]
        names = [column.name for column in self._columns]
        numbers = pd.DataFrame(np.column_stack([own for _, own in each]), frame.index, names)
        inputs = Inputs(numbers[[]], numbers, groups=groups, time=time)
        with Runner(here=len(frame) <= SAMPLE_ROWS) as runner:
            read = prepare_rows(runner, inputs, None, SEED, must_vary=False, n_variables=len(names))
            self._read = vetted(read, as_is)
            if is_one_piece(self._read):
                (rows,) = runner.compute("Reading", [self._read.sample()])
                self._rows = without_copies(rows, self._read.reading)
        # Which rows are copies depends on all the columns, and a store may serve other tables too.
        has_copies = bool(self._read.reading.handling.copies)
        self._copies = frozenset(own.digest for own in self._columns if has_copies)
        self._store = store or Store(len(frame))
        self._warned: set[str] = set()

    def pvalue(
        self, firsts: Sequence[int], seconds: Sequence[int], given: Collection[int]
    ) -> float:
        """Is any of the `firsts` dependent on any of the `seconds`, with the `given` held fixed?

        What cannot be tested has 1, and a warning that says why.
        """
        if twice := {*firsts} & {*seconds} or {*firsts, *seconds} & {*given}:
            raise InputError(
                f"{self._columns[min(twice)].name!r} has two roles in one test. The two variables "
                "and the covariates must all be different columns."
            )
        # The order in which a host lists them must change nothing.
        covariates = sorted((self._columns[j] for j in set(given)), key=lambda own: own.digest)
        couples = product(self._variables(firsts), self._variables(seconds))
        pvalues, reason = [], ""
        with self._read.runner:
            for couple in couples:
                try:
                    pvalues.append(self._test(couple, covariates))
                except Untestable as refusal:
                    reason = str(refusal)
        if not pvalues and reason not in self._warned:
            self._warned.add(reason)
            warn(f"A test of independence gives p = 1. {reason}")
        return simes(np.array(pvalues), np.ones(len(pvalues)))

    def __deepcopy__(self, memo: object) -> "Search":
        """causal-learn copies a graph with its test, and the copy should keep the margins."""
        return self

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """In another process the table is read again."""
        return Search, self._arguments

    def _variables(self, places: Sequence[int]) -> list[_Variable]:
        variables = []
        for column in (self._columns[j] for j in places):
            n_labels = len(column.described.levels) or MAX_LEVELS
            if column.no_order and n_labels > 2:
                labels = range(min(n_labels, _MOST_INDICATORS))
                variables += [_Variable(column, label) for label in labels]
            else:
                variables.append(_Variable(column))
        return variables

    def _test(self, couple: tuple[_Variable, _Variable], covariates: list[_Column]) -> float:
        columns = [*(own.column for own in couple), *covariates]
        # Rows with a gap in any of the columns are left out, so those columns say which remain.
        gappy = frozenset(own.digest for own in columns if own.has_gaps)
        condition = tuple(own.digest for own in covariates), gappy, self._copies
        variables = [self._store.variable((v.column.digest, v.label, condition)) for v in couple]
        reading = replace(
            self._read.reading.described(),
            variables=tuple(own.column.name for own in couple),
            nuisance=tuple(own.described for own in covariates),
        )
        select = partial(_selected, couple=couple, covariates=covariates)

        if not is_one_piece(self._read):
            read = self._read.copy().changed(select)
            read = replace(read, reading=replace(reading, blocks=read.reading.blocks))
            return judge_in_blocks(read, variables).pvalues.overall
        rows = select(self._rows)
        slot = self._store.slot(condition)
        slot.given = given = slot.given or Given(rows, regressors_of(reading))
        setting = Setting(reading, len(rows), self._read.n_groups, self._read.stretches)
        return judge(rows, setting, given, variables).pvalues.overall


def _selected(rows: Rows, couple: tuple[_Variable, ...], covariates: list[_Column]) -> Rows:
    """The rows of one test, from those with all the columns."""
    y = np.column_stack([own.of(rows.y) for own in couple])
    nuisance = rows.y[:, [own.place for own in covariates]]
    selected = replace(rows, y=y, nuisance=nuisance)
    if not any(own.has_gaps for own in [*(own.column for own in couple), *covariates]):
        return selected
    is_known = ~np.isnan(rows.y[:, [own.column.place for own in couple]]).any(axis=1)
    return selected.take(np.flatnonzero(is_known & np.isfinite(nuisance).all(axis=1)))


def _as_numbers(column: pd.Series, place: int, as_is: Collection[str]) -> tuple[_Column, Array]:
    """As a variable is read, or for labels with no order, numbered from the commonest."""
    kind = kind_of(column.dtype)
    no_order = kind == "category" and not getattr(column.dtype, "ordered", False)
    if no_order:
        by_frequency = column.value_counts()
        codes = by_frequency.index[by_frequency > 0].get_indexer(column)
        values = np.where(codes < 0, np.nan, codes)
    else:
        values = read_variables(column.to_frame(), as_is).values[:, 0]

    levels: tuple[tuple[int, ...], ...] = ((),)
    if kind == "category":
        n_labels = int(np.nan_to_num(values).max(initial=0)) + 1
        levels = tuple((label,) for label in range(n_labels)) if n_labels <= MAX_LEVELS else ()
    described = Covariates((Covariate(str(column.name), kind),), True, levels)
    digest = blake2b(kind.encode() + values.tobytes(), digest_size=16).digest()
    return _Column(place, described, digest, not np.isfinite(values).all(), no_order), values
