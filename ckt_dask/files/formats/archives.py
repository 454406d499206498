"""Zip files: list their members, and choose the one that holds the table."""

import fnmatch
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from ckt_dask.errors import InputError
from ckt_dask.files.folders import is_data, natural_order
from ckt_dask.files.formats.base import TableReader
from ckt_dask.files.formats.text import streams
from ckt_dask.files.formats.text.delimited import TextReader
from ckt_dask.files.names import count_matches, list_names
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.remote.failures import StoreError
from ckt_dask.files.sources import File


def open_archive(
    file: File,
    wanted: Sequence[str],
    options: ReadOptions,
    open_member: Callable[[File], TableReader],
) -> list[TableReader]:
    """Open the members that `options` names, or else the one that has the wanted columns."""
    names = _members(file)
    if len(names) == 1:
        return [open_member(replace(file, member=names[0]))]
    members = {name: replace(file, name=f"{file.name}/{name}", member=name) for name in names}
    if options.member is not None:
        return [open_member(members[name]) for name in _named(file, names, options.member)]
    tables, refusals = {}, []
    for name, member in members.items():
        try:
            tables[name] = open_member(member)
        except InputError as refusal:
            refusals.append(str(refusal))
    return [_only_table(file, tables, wanted, names, refusals)]


def _members(file: File) -> list[str]:
    try:
        with file.open() as raw, streams.open_zip(raw) as archive:
            names = archive.namelist()
    except StoreError:
        raise
    except (*streams.DAMAGE, UnicodeError) as error:
        raise InputError(streams.cannot_unpack(file.name, error)) from error
    files = (n for n in names if not n.endswith("/") and not n.startswith("__MACOSX"))
    return sorted(filter(is_data, files), key=natural_order)


def _named(file: File, names: list[str], pattern: str) -> list[str]:
    def matches(name: str) -> bool:
        return any(fnmatch.fnmatch(own, pattern) for own in (name, os.path.basename(name)))

    if found := [pattern] if pattern in names else list(filter(matches, names)):
        return found
    raise InputError(f"{file.name} has no member {pattern!r}. Choose among {list_names(names)}.")


def _only_table(
    file: File,
    tables: dict[str, TableReader],
    wanted: Sequence[str],
    names: list[str],
    refusals: list[str],
) -> TableReader:
    def score(table: TableReader) -> tuple[int, bool]:
        # A read-me may list the names too, but has no numbers under them.
        is_prose = isinstance(table, TextReader) and not table.dialect.header.typed
        return count_matches(table.header, wanted), not is_prose

    best = max(map(score, tables.values()), default=None)
    if best is None or (wanted and not best[0]):
        raise InputError(
            f"No table in {file.name} has the columns {list_names(wanted)}. It holds "
            f"{list_names(names) or 'nothing'}. Name one with --member to see its columns."
            + "".join(f" {refusal}" for refusal in refusals[:1])
        )
    found = [name for name, table in tables.items() if score(table) == best]
    if len(found) > 1 and best[0] == len(wanted):
        pattern = "*" + os.path.splitext(found[0])[1]
        raise InputError(
            f"{file.name} has the columns in more than one member: {list_names(found)}. Choose one "
            f"with {format_option('member', found[0])}, or several with a pattern, as {pattern!r}."
        )
    return tables[found[0]]
