"""Plan the reading: each file's format, and each column's place, kind and spelling in it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files.formats.base import Piece, TableReader
from ckt_dask.files.formats.delimited import open_text
from ckt_dask.files.formats.parquet import open_parquet
from ckt_dask.files.formats.workbook import is_workbook, open_workbook
from ckt_dask.files.names import column_names, find_column, list_names
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.sources import File
from ckt_dask.files.values.inference import (
    ColumnSpec,
    Kind,
    Role,
    decoded,
    infer,
    only_placeholders,
    warn_of_serials,
)

_OTHER_COLUMNS = 100


@dataclass(frozen=True)
class Plan:
    """A table and its wanted columns, all of a resolved kind."""

    table: TableReader
    columns: tuple[ColumnSpec, ...]


def plan_files(
    files: Sequence[File], roles: Mapping[str, Role], others: Role | None, options: ReadOptions
) -> list[Plan]:
    """Plan the columns in `roles` and, in the role `others` if given, the first file's others."""
    tables = [_open(file, list(roles), options) for file in files]
    if others is not None:
        roles = _with_others(tables[0], roles, others)
    inferred = [_infer_from_sample(table, roles, options) for table in tables]
    resolved = [_reconcile(tables, columns) for columns in zip(*inferred, strict=True)]
    return [
        Plan(table, tuple(columns[i] for columns in resolved)) for i, table in enumerate(tables)
    ]


def _open(file: File, wanted: Sequence[str], options: ReadOptions) -> TableReader:
    with open(file.path, "rb") as stream:
        magic = stream.read(64)
    if re.match(rb"PAR1[^\t\n\r -~]", magic):
        return open_parquet(file)
    if magic.startswith(b"PK") and is_workbook(file):
        return open_workbook(file, wanted, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0") or b"mimetypeapplication/vnd.oasis" in magic:
        raise InputError(
            f"{file.name} is an xls, ods or password-protected workbook. "
            "Save it as xlsx without a password, or as CSV."
        )
    return open_text(file, wanted, options)


def _position(table: TableReader, name: str) -> int:
    remedy = (
        "If those are not the names, give the line that has them, as in "
        f"{format_option('header_line', 3)}, or check --delimiter."
    )
    return find_column(name, table.header, table.name, remedy=remedy)


def _with_others(table: TableReader, roles: Mapping[str, Role], others: Role) -> dict[str, Role]:
    """List every named column in the file's order, under the caller's spelling if it has one."""
    asked = {_position(table, name): name for name in roles}
    names = column_names(table.header) | asked
    listed = {names[i]: roles.get(names[i], others) for i in sorted(names)}
    return {n: role for n, role in listed.items() if not n.startswith("__index_level_")} | {**roles}


def _infer_from_sample(
    table: TableReader, roles: Mapping[str, Role], options: ReadOptions
) -> list[ColumnSpec]:
    columns = [
        ColumnSpec(
            name,
            _position(table, name),
            role,
            missing=options.missing,
            has_nulls=table.has_nulls,
            decimal=options.decimal,
            default_point=table.default_point,
            date_order=options.date_order,
        )
        for name, role in roles.items()
    ]
    other_columns = cache(lambda: table.sample(range(min(len(table.header), _OTHER_COLUMNS))))
    samples = table.sample([column.position for column in columns])
    for column, cells in zip(columns, samples, strict=True):
        warn_of_serials(column, cells)
    return [
        replace(column, kind=Kind.TEXT, stored_type=_stored_type(cells))
        if column.role is Role.COPIED
        else infer(column, cells, other_columns)
        for column, cells in zip(columns, samples, strict=True)
    ]


def _stored_type(cells: pa.Array) -> pa.DataType | None:
    stored = decoded(cells).type
    return None if pa.types.is_string(stored) else stored


def _reconcile(tables: Sequence[TableReader], columns: Sequence[ColumnSpec]) -> list[ColumnSpec]:
    """Give one column the same kind in every file."""
    columns = list(columns)
    for i, table in enumerate(tables):
        if columns[i].ambiguous or not any(column.kind for column in columns):
            columns[i] = _infer_from_all_rows(table, columns[i])
    kinds = {column.kind for column in columns}
    kind = next((kind for kind in Kind if kind in kinds), None)
    if kind is None:
        cells = tables[0].sample([columns[0].position])[0]
        kind = Kind.TEXT if only_placeholders(columns[0], cells) else Kind.NUMBER
    units = sorted({column.unit for column in columns if column.unit})
    if len(units) > 1:
        raise InputError(
            f"Column {columns[0].name!r} is in different units from file to file: "
            f"{list_names(units)}. Convert it to one unit."
        )
    stored = columns[0].stored_type if len({c.stored_type for c in columns}) == 1 else None
    return [replace(column, kind=kind, stored_type=stored) for column in columns]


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
