"""The folders and patterns of a store.

fsspec's own glob passes over a folder that it fails to list, which would lose rows in silence.
"""

import fnmatch
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from ckt_dask.files.remote.address import Address
from ckt_dask.files.remote.failures import NotInStore


def is_folder(address: Address) -> bool:
    if address.is_folder is not None:
        return address.is_folder
    if address.is_web and address.path.endswith("/"):
        return True
    info = details(address)
    # A web server sends a folder's URL on to the same with a slash.
    redirected = info.get("url", "").partition("?")[0].endswith("/")
    return info["type"] == "directory" or (redirected and info.get("mimetype") == "text/html")


def details(address: Address) -> dict[str, Any]:
    """What the store says of a file now, and not what it said to an earlier listing."""

    def ask(store: Any, path: str) -> dict[str, Any]:
        store.invalidate_cache()
        return store.info(path)

    return address.ask(ask)


def children(folder: Address) -> list[Address]:
    segments = folder.segments()
    segments = segments if segments[-1] else segments[:-1]

    def ask(store: Any, path: str) -> dict[str, bool]:
        store.invalidate_cache()
        entries = store.ls(path, detail=True)
        if folder.is_web:
            return _linked(path, [entry["name"] for entry in entries])
        return {
            entry["name"].rstrip("/").rpartition("/")[2]: entry["type"] == "directory"
            for entry in entries
            if entry["name"].strip("/") != path.strip("/")
        }

    listed = folder.with_segments([*segments, ""], True) if folder.is_web else folder
    return [folder.with_segments([*segments, name], own) for name, own in listed.ask(ask).items()]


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
            yield from _matching(children(entry), wanted) if entry.is_folder else ()
        elif entry.base == first or fnmatch.fnmatchcase(entry.base, first):
            if not rest:
                yield entry
            elif entry.is_folder:
                yield from _matching(children(entry), rest)


def _linked(page: str, links: list[str]) -> dict[str, bool]:
    """Of the links on a folder's index page, those to its own entries, and which are folders."""
    prefixes = f"{page.rstrip('/')}/", page.partition("?")[0], "./"
    found = {}
    for link in links:
        for prefix in prefixes:
            link = link.removeprefix(prefix)
        if re.fullmatch(r"[^/?#]+/?", link) and link.strip("./"):
            found[link.rstrip("/")] = link.endswith("/")
    return found
