"""The folders and patterns of a store.

fsspec's own glob passes over a folder that it fails to list, which would lose rows in silence.
"""

import fnmatch
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from ckt_dask.errors import InputError
from ckt_dask.files.remote.address import Address
from ckt_dask.files.remote.failures import NotInStore
from ckt_dask.files.remote.pages import read_page


def is_folder(address: Address) -> bool:
    if address.is_folder is not None:
        return address.is_folder
    if address.is_web and address.path.endswith("/"):
        return True
    info = details(address)
    if not address.is_web:
        # Some tools mark a folder with an empty file of the same name.
        is_marker = info.get("size") == 0 and address.ask(lambda store, path: store.isdir(path))
        return info["type"] == "directory" or is_marker
    # A web server sends a folder's URL on to the same with a slash.
    redirected = info.get("url", "").partition("?")[0].endswith("/")
    return redirected and info.get("mimetype") == "text/html"


def details(address: Address) -> dict[str, Any]:
    """What the store says of a file now, and not what it said to an earlier listing."""

    def ask(store: Any, path: str) -> dict[str, Any]:
        store.invalidate_cache()
        return store.info(path)

    return address.ask(ask)


def children(folder: Address) -> list[Address]:
    segments = folder.segments()
    segments = segments if segments[-1] else segments[:-1]

    if folder.is_web:
        page = folder.with_segments([*segments, ""], True).ask(read_page)
        if page.continues:
            raise InputError(
                f"The index of {folder} has a next page, so it lists only some of the files. "
                "Name the URL of each file that you want."
            )
        return [
            folder.with_segments([*segments, own.name], own.is_folder, own.query)
            for own in page.entries
        ]

    def ask(store: Any, path: str) -> dict[str, bool]:
        store.invalidate_cache()
        # Folders come last, so that none is hidden by a marker of the same name.
        entries = sorted(store.ls(path, detail=True), key=lambda own: own["type"] == "directory")
        return {
            entry["name"].rstrip("/").rpartition("/")[2]: entry["type"] == "directory"
            for entry in entries
            if entry["name"].strip("/") != path.strip("/")
        }

    return [folder.with_segments([*segments, name], own) for name, own in folder.ask(ask).items()]


def is_pattern(address: Address) -> bool:
    return _first_wildcard(address) is not None


def matches(pattern: Address) -> list[Address]:
    """The files and folders that a pattern stands for. ``**`` is any depth of folders."""
    segments, first = pattern.segments(), _first_wildcard(pattern)
    try:
        inside = children(pattern.with_segments(segments[:first] or [""], True))
    except NotInStore:
        return []
    wanted = [unquote(own) if pattern.is_web else own for own in segments[first:] if own]
    return list({found.url: found for found in _matching(inside, wanted)}.values())


def _first_wildcard(address: Address) -> int | None:
    # The first segment may be a host, with brackets or a password.
    segments = address.segments()
    skipped = int(address.is_web or "@" in segments[0] or ":" in segments[0])
    found = (i for i, own in enumerate(segments) if i >= skipped and re.search(r"[*?[]", own))
    return next(found, None)


def _matching(entries: list[Address], wanted: list[str]) -> Iterator[Address]:
    first, *rest = wanted
    if first == "**":
        yield from _matching(entries, rest or ["*"])
    for entry in entries:
        if entry.base.startswith(".") and not first.startswith("."):
            continue
        if first == "**":
            yield from _matching(children(entry), wanted) if is_folder(entry) else ()
        elif entry.base == first or fnmatch.fnmatchcase(entry.base, first):
            if not rest:
                yield entry
            elif is_folder(entry):
                yield from _matching(children(entry), rest)
