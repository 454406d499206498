"""Plan the reading: each column's place, kind and spelling in each file."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import pyarrow as pa

from ckt_dask.files.formats.base import Piece, TableReader
from ckt_dask.files.formats.columnar import ColumnarReader
from ckt_dask.files.formats.detect import open_tables
from ckt_dask.files.formats.memory import MemoryReader
from ckt_dask.files.names import column_names, find_column
from ckt_dask.files.notices import warn
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.reconcile import reconcile
from ckt_dask.files.sources import File
from ckt_dask.files.values.inference import are_few_words, follows_from_type, infer, warn_of_serials
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.stored import decoded

_OTHER_COLUMNS = 100
_EUROSTAT_HEADING = re.compile(r"\\(time|geo)", re.IGNORECASE)


@dataclass(frozen=True)
class Plan:
    """A table and its wanted columns, all of a resolved kind."""

    table: TableReader
    columns: tuple[ColumnSpec, ...]
    options: ReadOptions


def plan_files(
    files: Sequence[File],
    roles: Mapping[str, Role],
    others: Role | None,
    options: ReadOptions,
    as_is: Collection[str],
) -> list[Plan]:
    """Plan the columns in `roles` and, in the role `others` if given, the first file's others."""
    tables = open_tables(files, list(roles), options)
    if others is not None:
        roles = _with_others(tables[0], roles, others)
    runs = _runs_alike(tables)
    specs = [_new_specs(run[0], roles, options, as_is) for run in runs]
    for note in dict.fromkeys(note for table in tables for note in table.notes):
        warn(note)
    inferred = [own for each in map(_infer_alike, runs, specs) for own in each]
    resolved = [
        reconcile(tables, _resolve(tables, columns), options)
        for columns in zip(*inferred, strict=True)
    ]
    return [Plan(t, tuple(c[i] for c in resolved), options) for i, t in enumerate(tables)]


def keeping_limits(plans: list[Plan], names: Collection[str]) -> list[Plan]:
    def own(column: ColumnSpec) -> ColumnSpec:
        return replace(column, keeps_limits=column.name in names)

    return [replace(plan, columns=tuple(map(own, plan.columns))) for plan in plans]


def plan_apart(plan: Plan, tables: Sequence[TableReader]) -> list[Plan]:
    """Plan the files of a batch one by one: with the batch's kinds, and each its own spelling."""
    roles = {column.name: column.role for column in plan.columns}
    as_is = [column.name for column in plan.columns if column.as_is]
    plans = []
    for table in tables:
        blank = _new_specs(table, roles, plan.options, as_is)
        specs = [
            replace(
                spec,
                kind=own.kind,
                compact=own.compact,
                categories=own.categories,
                keeps_limits=own.keeps_limits,
            )
            for spec, own in zip(blank, plan.columns, strict=True)
        ]
        columns = (_resolve([table], [spec])[0] for spec in _infer_from_sample(table, specs))
        plans.append(Plan(table, tuple(columns), plan.options))
    return plans


def _position(table: TableReader, name: str) -> int:
    remedy = (
        "If those are not the names, give the line that has them, as in "
        f"{format_option('header_line', 3)}, or check --delimiter."
    )
    return find_column(name, table.header, table.name, remedy=remedy, table=table)


def _with_others(table: TableReader, roles: Mapping[str, Role], others: Role) -> dict[str, Role]:
    """List every named column in the file's order, under the caller's spelling if it has one."""
    asked = {_position(table, name): name for name in roles}
    names = column_names(table.header) | asked
    listed = {names[i]: roles.get(names[i], others) for i in sorted(names)}
    return {n: role for n, role in listed.items() if not n.startswith("__index_level_")} | {**roles}


def _new_specs(
    table: TableReader, roles: Mapping[str, Role], options: ReadOptions, as_is: Collection[str]
) -> list[ColumnSpec]:
    labels = table.labels if isinstance(table, MemoryReader) else {}
    flagged = any(map(_EUROSTAT_HEADING.search, table.header))
    return [
        ColumnSpec(
            name,
            position,
            role,
            missing=options.missing_in(name),
            recode=options.numbers_of_words(),
            as_is=name in as_is,
            has_nulls=table.has_nulls,
            decimal=options.decimal,
            default_point=table.default_point,
            date_order=options.date_order,
            flagged=flagged,
            labels=tuple(labels.get(table.header[position], {}).items()),
        )
        for name, role in roles.items()
        for position in [_position(table, name)]
    ]


def _runs_alike(tables: Sequence[TableReader]) -> list[list[TableReader]]:
    """Gather neighbours that declare the same columns and types."""
    runs: list[list[TableReader]] = []
    for last, table in zip([None, *tables], tables, strict=False):
        if isinstance(table, ColumnarReader) and table.is_like(last):
            runs[-1].append(table)
        else:
            runs.append([table])
    return runs


def _infer_alike(
    tables: Sequence[TableReader], columns: Sequence[ColumnSpec]
) -> Iterator[list[ColumnSpec]]:
    """Infer each file's columns, but sample the later files only where their cells matter."""
    samples = tables[0].sample([column.position for column in columns])
    others = _other_columns(tables[0])
    first = [_infer_column(*each, others) for each in zip(columns, samples, strict=True)]
    yield first
    later = [list(first) for _ in tables[1:]]
    for i, column in enumerate(columns):
        if later and not follows_from_type(column, samples[i]):
            cells = (decoded(table.sample([column.position])[0]) for table in tables[1:])
            if first[i].kind is not Kind.TEXT or not are_few_words(column, cells):
                for own, table in zip(later, tables[1:], strict=True):
                    sample = table.sample([column.position])[0]
                    own[i] = _infer_column(column, sample, _other_columns(table))
    yield from later


def _infer_from_sample(table: TableReader, columns: Sequence[ColumnSpec]) -> list[ColumnSpec]:
    return next(_infer_alike([table], columns))


def _other_columns(table: TableReader) -> Callable[[], Sequence[pa.Array]]:
    return cache(lambda: table.sample(range(min(len(table.header), _OTHER_COLUMNS))))


def _infer_column(
    column: ColumnSpec, cells: pa.Array, others: Callable[[], Sequence[pa.Array]]
) -> ColumnSpec:
    warn_of_serials(column, cells)
    if column.role is Role.COPIED:
        return replace(column, kind=Kind.TEXT, stored_type=_stored_type(cells))
    return infer(column, cells, others)


def _stored_type(cells: pa.Array) -> pa.DataType | None:
    stored = decoded(cells).type
    return None if pa.types.is_string(stored) else stored


def _resolve(tables: Sequence[TableReader], columns: Sequence[ColumnSpec]) -> list[ColumnSpec]:
    """Read further where the samples left a column's kind or spelling open."""
    columns = list(columns)
    for i, table in enumerate(tables):
        if columns[i].ambiguous or not any(column.kind for column in columns):
            columns[i] = _infer_from_all_rows(table, columns[i])
    return columns


def _infer_from_all_rows(table: TableReader, column: ColumnSpec) -> ColumnSpec:
    """Read on, a piece at a time, until a column that its first rows left open is resolved."""
    import dask

    pieces = table.pieces()
    for piece in pieces:
        task = partial(_infer_from_piece, table, piece, column)
        column = task() if len(pieces) == 1 else dask.delayed(task)().compute()
        if column.kind and not column.ambiguous:
            break
    return column


def _infer_from_piece(table: TableReader, piece: Piece, column: ColumnSpec) -> ColumnSpec:
    return infer(column, table.read(piece, [column.position], {})[0])
