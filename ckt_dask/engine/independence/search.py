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
from dask.base import tokenize

from ckt_dask.engine.independence.blocks import judge_in_blocks
from ckt_dask.engine.independence.plan import Setting
from ckt_dask.engine.independence.refusals import Untestable, check_enough_rows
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
from ckt_dask.rows.survey import FEWEST_ROWS, SAMPLE_ROWS
from ckt_dask.rows.tables import Rows
from ckt_dask.warning import warn

# A variable with unordered labels is tested by whether a row has each of so many commonest ones.
_MOST_INDICATORS = 8
# This stands for infinity.
_LARGEST = 1e300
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
    """The table's column at `place`. A category is numbered, and may have `no_order`.

    `gaps` marks the rows that lack a value, if any do.
    """

    place: int
    described: Covariates
    digest: bytes
    gaps: Array | None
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
        if frame.shape[1] < 2:
            raise InputError("The table has under two columns, so there is nothing to test.")
        each = [_as_numbers(frame.iloc[:, j], j, as_is) for j in range(frame.shape[1])]
        self._columns = [column for column, _ in each]
        self._store = store or Store(len(frame))
        self._warned: set[str] = set()
        self._n_rows = len(frame)
        if self._n_rows < FEWEST_ROWS:
            return

        names = [column.name for column in self._columns]
        numbers = pd.DataFrame(np.column_stack([own for _, own in each]), frame.index, names)
        inputs = Inputs(numbers[[]], _readable(numbers), groups=groups, time=time)
        with Runner(here=len(frame) <= SAMPLE_ROWS) as runner:
            n_columns = inputs.y.shape[1]
            read = prepare_rows(runner, inputs, None, SEED, must_vary=False, n_variables=n_columns)
            self._read = vetted(read, as_is)
            if is_one_piece(self._read):
                (rows,) = runner.compute("Reading", [self._read.sample()])
                self._rows = without_copies(rows, self._read.reading)
        # A store may serve other tables too, whose rows have other units.
        has_copies = bool(self._read.reading.handling.copies)
        self._units = tokenize(groups, time, [own.digest for own in self._columns if has_copies])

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
        with Runner(here=self._n_rows <= SAMPLE_ROWS):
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
        gaps = [own.gaps for own in columns if own.gaps is not None]
        n_complete = self._n_rows - (int(np.any(gaps, axis=0).sum()) if gaps else 0)
        check_enough_rows(n_complete, n_complete - 1, 0)
        # Rows with a gap in any of the columns are left out, so those columns say which remain.
        gappy = frozenset(own.digest for own in columns if own.gaps is not None)
        condition = tuple(own.digest for own in covariates), gappy, self._units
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
    places = [own.place for own in [*(own.column for own in couple), *covariates]]
    is_known = ~np.isnan(rows.y[:, places]).any(axis=1)
    return selected if is_known.all() else selected.take(np.flatnonzero(is_known))


def _readable(numbers: pd.DataFrame) -> pd.DataFrame:
    """A table that is read with all its rows, whatever its gaps.

    A column with no value becomes a constant, and two columns get a third: of two variables, the
    reader would drop every row with a gap.
    """
    numbers = numbers.fillna(dict.fromkeys(numbers.columns[numbers.isna().all()], 0.0))
    if numbers.shape[1] == 2:
        numbers.insert(2, f"{numbers.columns[0]} and {numbers.columns[1]}", 0.0)
    return numbers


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
        # Only the order of a variable counts, and a covariate's wild values are fenced in.
        values = np.clip(values, -_LARGEST, _LARGEST)

    levels: tuple[tuple[int, ...], ...] = ((),)
    if kind == "category":
        n_labels = int(np.nan_to_num(values).max(initial=0)) + 1
        levels = tuple((label,) for label in range(n_labels)) if n_labels <= MAX_LEVELS else ()
    described = Covariates((Covariate(str(column.name), kind),), True, levels)
    digest = blake2b(kind.encode() + values.tobytes(), digest_size=16).digest()
    gaps = np.isnan(values)
    return _Column(place, described, digest, gaps if gaps.any() else None, no_order), values
