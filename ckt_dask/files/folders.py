"""Which tables a folder or a pattern stands for, on a disk or in a store."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from typing import NoReturn

from ckt_dask.errors import InputError
from ckt_dask.files.remote import listing
from ckt_dask.files.remote.address import Address
from ckt_dask.files.remote.redaction import shown

Place = str | Address

_TABLE_NAME = re.compile(r"\.(csv|tsv|tab|parquet|pq|xlsx|xlsm)(\.(gz|bz2|xz|zst|zip))?$", re.I)
_OTHER_TABLE_NAME = re.compile(
    r"\.(feather|arrow|ipc|dta|z?sav|xpt|sas7bdat|jsonl|ndjson)(\.(gz|bz2|xz|zst|zip))?$", re.I
)
_TEXT_NAME = re.compile(r"\.(txt|dat)(\.(gz|bz2|xz|zst|zip))?$", re.I)
# A folder never gives these, though they may hold tables.
_UNREAD_NAME = re.compile(r"\.(json|psv|data|xls|xlsb|ods)(\.(gz|bz2|xz|zst))?$", re.I)
_SUFFIXES = re.compile(r"\.[a-z]\w*(\.(gz|bz2|xz|zst|zip))?$", re.I)
_NUMBER_CELL = re.compile(rb'(?<![^\s,;|:"])[-+]?\d[\d.]*([eE][-+]?\d+)?(?![^\s,;|}"])')
_EXAMINED_BYTES = 2**16


def tables_of(name: Place) -> list[Place]:
    """A file itself, or the tables in a folder, or those that match a pattern."""
    found: list[Place]
    if isinstance(name, Address) and listing.is_pattern(name):
        found = [*listing.matches(name)]
    elif isinstance(name, Address) or os.path.exists(name):
        return _once(_tables_in(name)) if is_folder(name) else [name]
    else:
        found = [*glob.glob(name, recursive=True)]
    paths = (
        table
        for path in _data_in_order(found)
        for table in (_tables_in(path) if is_folder(path) else [path])
    )
    return _once(paths)


def is_folder(path: Place) -> bool:
    return listing.is_folder(path) if isinstance(path, Address) else os.path.isdir(path)


def is_data(path: str) -> bool:
    """Leave out hidden files, Excel's lock files and the markers of Spark, Hadoop and Dask."""
    markers = (".", "~$", "_SUCCESS", "_metadata", "_common_metadata")
    return not os.path.basename(path).startswith(markers) and not path.endswith("_$folder$")


def natural_order(path: str) -> list[int | str]:
    """Sort part.2 before part.10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def _once(paths: Iterable[Place]) -> list[Place]:
    found = list({getattr(path, "url", path): path for path in paths}.values())
    links = Counter(p.url.partition("?")[0] for p in found if isinstance(p, Address) and p.is_web)
    if repeated := [link for link, count in links.items() if count > 1]:
        raise InputError(
            f"The index page links to {shown(repeated[0])} with several query strings, which may "
            "give one table or several. Name the URLs that you want."
        )
    return found


def _base(path: Place) -> str:
    return path.base if isinstance(path, Address) else os.path.basename(path)


def _data_in_order(paths: list[Place]) -> list[Place]:
    data = (path for path in paths if is_data(_base(path)))
    return sorted(data, key=lambda p: natural_order(p.path if isinstance(p, Address) else p))


def _children(folder: Place) -> list[Place]:
    if isinstance(folder, Address):
        return [*listing.children(folder)]
    return [os.path.join(folder, name) for name in os.listdir(folder)]


def _tables_in(folder: Place) -> list[Place]:
    """The folder's tables. One that would be left out, or that may be a copy, is a refusal."""
    tables, others, texts, unread = [], [], [], []
    for path in _data_in_order(_children(folder)):
        name = _base(path)
        if is_folder(path):
            if "=" in name or _TABLE_NAME.search(name):
                tables += _tables_in(path)
        elif _TABLE_NAME.search(name) or _is_unmarked_parquet(path):
            tables.append(path)
        elif _OTHER_TABLE_NAME.search(name):
            others.append(path)
        elif _TEXT_NAME.search(name):
            texts.append(path)
        elif _UNREAD_NAME.search(name):
            unread.append(path)
    chosen = tables or others or texts
    if not chosen:
        return []
    if tables and others:
        _refuse_formats(folder, tables[0], others[0])
    # Beside real tables, a .txt or a .json file is mostly a note about them.
    for path in unread if chosen is texts else texts + unread:
        if _holds_rows(path):
            _refuse_formats(folder, chosen[0], path)
    by_stem: dict[str, Place] = {}
    for path in chosen:
        stem = _SUFFIXES.sub("", path.path if isinstance(path, Address) else path)
        if _base(twin := by_stem.setdefault(stem, path)) != _base(path):
            _refuse_formats(folder, twin, path)
    return chosen


def _refuse_formats(folder: Place, first: Place, second: Place) -> NoReturn:
    suffix = _SUFFIXES.search(_base(first))
    one_format = f"{str(folder).rstrip('/')}/*{suffix[0] if suffix else ''}"
    raise InputError(
        f"The folder {folder} has tables in two formats, {_base(first)} and {_base(second)}, which "
        "may be copies or different rows. To read one format, name a pattern such as "
        f"{one_format!r}. To read both, name a pattern for each, or the files themselves."
    )


def _holds_rows(path: Place) -> bool:
    """Whether most of a file's first lines have several numbers, as no read-me has."""
    if re.search(r"\.(xls|xlsb|ods|gz|bz2|xz|zst|zip)$", _base(path), re.I):
        return True
    # UTF-16 spells ASCII with a zero byte beside each character.
    lines = _start_of(path, _EXAMINED_BYTES).replace(b"\0", b"").splitlines()
    counts = [len(_NUMBER_CELL.findall(line)) for line in lines if line.strip()]
    n_rows = sum(count >= 2 for count in counts)
    return n_rows >= 2 and 2 * n_rows > len(counts)


def _is_unmarked_parquet(path: Place) -> bool:
    """Hive and Impala give their files names such as 000000_0, or end them in the codec's."""
    name = _base(path)
    if name.startswith("_") or os.path.splitext(name)[1] not in ("", ".parq", ".snappy", ".c000"):
        return False
    return _start_of(path, 4) == b"PAR1"


def _start_of(path: Place, size: int) -> bytes:
    if isinstance(path, Address):
        # A store refuses any range of an empty file.
        known = listing.details(path).get("size")
        span = {"start": 0, "end": min(size, known)} if known else {}
        return path.ask(lambda store, own: store.cat_file(own, **span))[:size]
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as stream:
        return stream.read(size)
