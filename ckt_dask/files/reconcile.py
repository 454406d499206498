"""Give one column the same type in every file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files.formats.base import TableReader
from ckt_dask.files.names import list_names
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.values.codes import without_codes
from ckt_dask.files.values.compact import announce_dates, are_valid_dates, look_like_dates
from ckt_dask.files.values.inference import only_placeholders
from ckt_dask.files.values.labels import declared_order
from ckt_dask.files.values.notation import Censoring
from ckt_dask.files.values.numbers import letters_of
from ckt_dask.files.values.problems import readings_of
from ckt_dask.files.values.spec import ColumnSpec, Kind, Role
from ckt_dask.files.values.stored import as_text, decoded
from ckt_dask.files.values.tokens import cast_if_plain, normalize_values
from ckt_dask.rows.ordinals import common_order


def reconcile(
    tables: Sequence[TableReader], columns: Sequence[ColumnSpec], options: ReadOptions
) -> list[ColumnSpec]:
    """Return the specifications of one column, one for each table, so that they agree."""
    if categories := _categories(tables, columns):
        return [replace(column, kind=Kind.TEXT, categories=categories) for column in columns]
    check_units(columns)
    if _are_compact_dates(tables, columns, options.compact_dates):
        return [
            column if column.kind is Kind.DATE else replace(column, kind=Kind.NUMBER, compact=True)
            for column in columns
        ]
    kind, censoring = _kind(tables, columns), _censoring(columns)
    stored = columns[0].stored_type if len({c.stored_type for c in columns}) == 1 else None
    # Files that are alike share one specification, and go on doing so.
    shared = {id(column): column for column in columns}
    agreed = {
        key: replace(column, kind=kind, stored_type=stored, censoring=censoring)
        for key, column in shared.items()
    }
    return [agreed[id(column)] for column in columns]


def check_units(columns: Sequence[ColumnSpec]) -> None:
    units = sorted({column.unit for column in columns if column.unit})
    has_bare = any(column.unit == "" for column in columns)
    if len(units) == 1 and has_bare and (letters := letters_of(units[0])):
        raise InputError(
            f"Column {columns[0].name!r} has {letters!r} after its numbers in only some of the "
            f"files. {readings_of(letters)}"
        )
    if len(units) > 1:
        raise InputError(
            f"Column {columns[0].name!r} is in different units from file to file: "
            f"{list_names(units)}. Convert it to one unit."
        )


def _kind(tables: Sequence[TableReader], columns: Sequence[ColumnSpec]) -> Kind:
    kinds = {column.kind for column in columns}
    if kind := next((kind for kind in Kind if kind in kinds), None):
        return kind
    cells = tables[0].sample([columns[0].position])[0]
    return Kind.TEXT if only_placeholders(columns[0], cells) else Kind.NUMBER


def _censoring(columns: Sequence[ColumnSpec]) -> Censoring | None:
    found = [column.censoring for column in columns if column.censoring]
    if not found:
        return None
    median = float(np.median([own.median for own in found]))
    return Censoring(min(own.floor for own in found), max(own.ceiling for own in found), median)


def _categories(tables: Sequence[TableReader], columns: Sequence[ColumnSpec]) -> tuple[str, ...]:
    """Return the one order of labels that holds every order that the files declare."""
    if columns[0].role in (Role.LABEL, Role.COPIED):
        return ()
    orders = [
        declared_order(column, categories)
        for table, column in zip(tables, columns, strict=True)
        for categories in table.categories(column.position)
    ]
    return common_order(columns[0].name, orders) or next(filter(None, orders), ())


def _are_compact_dates(
    tables: Sequence[TableReader], columns: Sequence[ColumnSpec], choice: str | None
) -> bool:
    """Decide whether a covariate's numbers are read as dates, and tell the user."""
    name, kinds = columns[0].name, {column.kind for column in columns} - {None}
    if (
        columns[0].role is not Role.ANY
        or choice == "numbers"
        or kinds - {Kind.DATE} != {Kind.NUMBER}
    ):
        return False
    samples = []
    for table, column in zip(tables, columns, strict=True):
        if column.kind is Kind.NUMBER:
            samples.append(_sampled_numbers(table, column))
            if not np.isnan(samples[-1]).all() and not are_valid_dates(samples[-1]):
                return False
    numbers = np.concatenate(samples)
    evident = choice == "dates" or Kind.DATE in kinds
    if not (are_valid_dates(numbers) if evident else look_like_dates(name, numbers)):
        return False
    announce_dates(name, np.nanmin(numbers), choice)
    return True


def _sampled_numbers(table: TableReader, column: ColumnSpec) -> np.ndarray:
    """Return the sample as floats, or a zero if it is not all plain numbers."""
    text = normalize_values(as_text(decoded(table.sample([column.position])[0])), column.missing)
    numbers = cast_if_plain(text, pa.float64())
    if numbers is None:
        return np.zeros(1)
    return without_codes(numbers, column.missing).to_numpy(zero_copy_only=False)
