"""The one reader behind the command and ``estimate()``."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import task
from ckt_dask.files import limits
from ckt_dask.files.formats.base import Piece
from ckt_dask.files.formats.columnar import ColumnarReader
from ckt_dask.files.formats.text.batches import TextBatch
from ckt_dask.files.lazy import frame_of
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.plans import Plan, keeping_limits, plan_apart, plan_files
from ckt_dask.files.reconcile import check_units
from ckt_dask.files.sources import Source, find_files
from ckt_dask.files.values.convert import convert, converts_by_cell, count_non_answers, dtype_of
from ckt_dask.files.values.limits import are_limits, below_name, without_idle_marks
from ckt_dask.files.values.problems import BadCell
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.rows.non_answers import Labels
from ckt_dask.warning import silenced

if TYPE_CHECKING:
    import dask.dataframe as dd

# The share of a partition below which a piece is small.
_SMALL_LOAD = 0.05
# What the numbers of a column of truth values stand for.
TRUTH_LABELS: Labels = {0.0: "False", 1.0: "True"}


class Part(NamedTuple):
    """Some rows, and how many of their cells were read as missing for giving no answer."""

    frame: pd.DataFrame
    # By column and label.
    non_answers: Counter[tuple[str, str]]


@dataclass(frozen=True)
class Parts:
    """A table as one `Part` in memory or, if it is `lazy`, as a task for each partition's.

    `first` has some of its first rows, or at least its types. `labels` holds what a file says
    that each column's codes stand for.
    """

    first: Part
    lazy: list[Delayed] | None = None
    labels: Mapping[str, Labels] = field(default_factory=dict)

    def table(self) -> "pd.DataFrame | dd.DataFrame":
        if self.lazy is None:
            return self.first.frame
        return frame_of([task(_frame_in, part) for part in self.lazy], self.first.frame.iloc[:0])


def read_table(
    source: Source,
    columns: Sequence[str] | None,
    *,
    numeric: Collection[str] = (),
    categorical: Collection[str] = (),
    labels: Collection[str] = (),
    keep_others: bool = False,
    options: ReadOptions | None = None,
    as_is: Collection[str] = (),
) -> "pd.DataFrame | dd.DataFrame":
    """Read columns from CSV, TSV, Parquet, Feather, Stata, SPSS, SAS, JSON lines or xlsx files.

    Parameters
    ----------
    source
        A path, a folder, a pattern or ``"-"`` for standard input, or a sequence of those.
    columns
        The columns to read, or None for all. They come back spelled as given here.
    numeric
        Columns that must be numbers or dates. True and false become 1 and 0.
    categorical, labels
        Columns to read as text, spelled alike in every format: levels, and ids of groups.
    keep_others
        Also return the other columns, unchecked and as the file has them, in the file's order.
    options
        What settles an ambiguous file.
    as_is
        Columns in which a non-answer among numbers, such as a code labelled "Refused", is not
        read as missing.

    Returns
    -------
    A pandas DataFrame or, for input beyond about two million rows, a lazy Dask DataFrame, which
    reports a bad cell when it is computed. Each column is ``float64``, ``datetime64[us]``,
    ``boolean``, ``str`` or ordered categories, as the file declares them. Durations are in days.
    Wholly empty rows are left out.
    """
    roles = roles_of(columns, numeric, categorical, labels)
    others = Role.COPIED if keep_others else Role.ANY if columns is None else None
    if not roles and others is None:
        raise InputError("No column was asked for. Name at least one, or pass None for all.")
    return read_parts(source, roles, options, as_is, others=others).table()


def roles_of(
    columns: Sequence[str] | None,
    numeric: Collection[str],
    categorical: Collection[str],
    labels: Collection[str],
) -> dict[str, Role]:
    """Each column's role, from the arguments of `read_table`."""
    roles = dict.fromkeys(columns or (), Role.ANY)
    named = {Role.LABEL: labels, Role.CATEGORICAL: categorical, Role.NUMERIC: numeric}
    for role, names in named.items():
        roles |= {name: role for name in names if columns is None or name in roles}
    return roles


def read_parts(
    source: Source,
    roles: Mapping[str, Role],
    options: ReadOptions | None,
    as_is: Collection[str],
    *,
    others: Role | None = None,
    limited: Collection[str] = (),
) -> Parts:
    """Read the columns in `roles` and, in the role `others` if given, the first file's others.

    In the `limited` columns a cell such as <0.5 is read as 0.5, and marked in a further column that
    `below_name` names. Lazy input must show such a cell among the first rows of a file.
    """
    plans = plan_files(find_files(source), roles, others, options or ReadOptions(), as_is)
    parts = _partitions(plans)
    if lazy := sum(part.load for part in parts) > limits.EAGER_PARTITIONS:
        limited = [own.name for own in plans[0].columns if own.name in limited and own.censoring]
    if limited:
        parts = _partitions(plans := keeping_limits(plans, limited))
    labels = _labels_of(plans)
    if lazy:
        tasks = [task(_read_partition, part=part) for part in parts]
        return Parts(_first_rows(plans[0]), tasks, labels)
    whole = _read_partition(_Partition([piece for part in parts for piece in part.pieces]))
    if whole.frame.empty:
        raise InputError(
            f"{plans[0].table.name} has a header but no rows. Export it again, with its data."
        )
    frame = without_idle_marks(whole.frame, list(limited))
    return Parts(Part(frame, whole.non_answers), None, labels)


@dataclass
class _Partition:
    pieces: list[tuple[Plan, Piece]] = field(default_factory=list)
    load: float = 0.0


def _partitions(plans: Sequence[Plan]) -> list[_Partition]:
    """Gather the pieces, in order, so that many small files do not make many small tasks."""
    parts: list[_Partition] = []
    for plan in plans:
        for piece in plan.table.pieces():
            if not parts or parts[-1].load + piece.load > 1:
                parts.append(_Partition())
            parts[-1].pieces.append((plan, piece))
            parts[-1].load += piece.load
    return parts


def _labels_of(plans: Sequence[Plan]) -> dict[str, Labels]:
    labels: dict[str, Labels] = {}
    for plan in plans:
        for column in plan.columns:
            if column.kind is Kind.BOOLEAN and column.role is Role.NUMERIC:
                labels[column.name] = TRUTH_LABELS
            elif column.labels:
                labels[column.name] = {**labels.get(column.name, {}), **dict(column.labels)}
    return labels


def _first_rows(plan: Plan) -> Part:
    """The sample, converted. If it has a bad cell, the reading of its partition names the line."""
    cells = plan.table.sample([column.position for column in plan.columns])
    with silenced(), suppress(BadCell):
        return _part_of(plan.columns, cells, [*map(convert, plan.columns, cells)])
    types = {column.name: dtype_of(column) for column in plan.columns}
    types |= {below_name(column.name): bool for column in plan.columns if column.keeps_limits}
    return Part(
        pd.DataFrame({name: pd.Series(dtype=own) for name, own in types.items()}), Counter()
    )


def _frame_in(part: Part) -> pd.DataFrame:
    return part.frame


def _read_partition(part: _Partition) -> Part:
    runs = (list(run) for _, run in groupby(part.pieces, lambda each: _shared_columns(*each)))
    return _joined([own for run in runs for own in _read_run(run)])


def _shared_columns(plan: Plan, piece: Piece) -> tuple[ColumnSpec, ...] | None:
    """The columns of a piece that is small enough to gain from being converted with others."""
    small = isinstance(plan.table, ColumnarReader) and piece.load < _SMALL_LOAD
    return plan.columns if small else None


def _read_run(run: list[tuple[Plan, Piece]]) -> list[Part]:
    """Convert small files as one where that changes nothing: each has a fixed cost otherwise."""
    if len(run) > 1 and (columns := _shared_columns(*run[0])):
        positions = [column.position for column in columns]
        each = [plan.table.read(piece, positions, {}) for plan, piece in run]
        by_column = list(zip(*each, strict=True))
        # Read by itself, a file names its bad cell. Arrow refuses unlike types, and over 2 GiB.
        with suppress(BadCell, pa.ArrowException):
            cells = [pa.concat_arrays(arrays) for arrays in by_column]
            values = [*map(_convert_all, columns, by_column, cells)]
            return [_part_of(columns, cells, values)]
    return [_read_piece(plan, piece) for plan, piece in run]


def _convert_all(column: ColumnSpec, arrays: Sequence[pa.Array], joined: pa.Array) -> pd.Series:
    if converts_by_cell(column, joined.type):
        return convert(column, joined)
    return pd.concat([convert(column, cells) for cells in arrays], ignore_index=True)


def _joined(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    return Part(frame, sum((part.non_answers for part in parts), Counter()))


def _read_piece(plan: Plan, piece: Piece) -> Part:
    if not isinstance(plan.table, TextBatch):
        return _converted(plan, piece)
    # Decimal commas in one file must not turn the 1.234 of another into a thousand and more.
    commas = any(column.decimal == "," for column in plan.columns)
    if plan.options.decimal or not (commas and plan.table.default_point):
        with suppress(InputError):
            return _converted(plan, piece)
    # Either the files differ in spelling, or one has a bad cell and will name it.
    apart = plan_apart(plan, plan.table.members)
    parts = [_converted(own, whole) for own in apart for whole in own.table.pieces()]
    for same in zip(*(own.columns for own in apart), strict=True):
        check_units(same)
    return _joined(parts)


def _converted(plan: Plan, piece: Piece) -> Part:
    table = plan.table
    positions = [column.position for column in plan.columns]
    numbers = {
        column.position: column.plain_decimal
        for column in plan.columns
        if column.plain_decimal and positions.count(column.position) == 1
    }
    cells = table.read(piece, positions, numbers)
    values = []
    for column, own in zip(plan.columns, cells, strict=True):
        try:
            values.append(convert(column, own))
        except BadCell as bad:
            place = f"{table.name}, {table.locate(piece, bad.row)}, column {column.name!r}"
            raise InputError(f"{place}: {bad.problem}") from None
    return _part_of(plan.columns, cells, values)


def _part_of(
    columns: Sequence[ColumnSpec], cells: Sequence[pa.Array], values: Sequence[pd.Series]
) -> Part:
    """Put the columns' converted `values` together, with what only their `cells` still show."""
    arrays = {column.name: own.array for column, own in zip(columns, values, strict=True)}
    non_answers: Counter[tuple[str, str]] = Counter()
    for column, raw, converted in zip(columns, cells, values, strict=True):
        if column.keeps_limits:
            arrays[below_name(column.name)] = are_limits(column, raw)
        for label, count in count_non_answers(column, raw, converted).items():
            non_answers[column.name, label] = count
    return Part(pd.DataFrame(arrays, copy=False), non_answers)
