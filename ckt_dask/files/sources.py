"""Turn paths, folders, patterns and standard input into a list of files."""

import atexit
import difflib
import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from ckt_dask.errors import InputError
from ckt_dask.files.notices import warn

PathLike = str | os.PathLike[str]
Source = PathLike | Sequence[PathLike]

_TABLE_NAME = re.compile(r"\.(csv|tsv|tab|parquet|pq|xlsx|xlsm)(\.(gz|bz2|xz|zst|zip))?$", re.I)
_OTHER_TABLE_NAME = re.compile(r"\.(feather|arrow|ipc|dta)$", re.I)
_TEXT_NAME = re.compile(r"\.(txt|dat)(\.(gz|bz2|xz|zst|zip))?$", re.I)


@dataclass(frozen=True)
class File:
    """A file as the client found it: `name` is for messages and `path` for reading."""

    name: str
    path: str
    size: int
    # Part of the Dask keys, so that a rewritten file is never served from a worker's memory.
    modified: int
    temporary: bool = False
    # The table's name inside a zip file.
    member: str | None = None

    @classmethod
    def at(cls, path: PathLike, name: str, temporary: bool = False) -> "File":
        status = os.stat(path)
        return cls(name, os.path.abspath(path), status.st_size, status.st_mtime_ns, temporary)

    def check_visible(self) -> None:
        """Make sure that this process, which may be a worker, sees the same file."""
        if not os.path.isfile(self.path):
            remedy = (
                "Save the data as an uncompressed UTF-8 or Parquet file that every worker can "
                "read, or set TMPDIR to a folder that they share."
                if self.temporary
                else "Put it where every worker finds it under that same path, as on a shared disk."
            )
            what = f"the temporary copy of {self.name}" if self.temporary else self.name
            raise FileNotFoundError(f"A worker cannot see {what} at {self.path}. {remedy}")
        if os.path.getsize(self.path) != self.size:
            raise OSError(
                f"{self.name} changed size while it was being read, or a worker sees another "
                f"file at {self.path}. Run again once the file is complete and the same everywhere."
            )

    def folder_values(self) -> dict[str, str]:
        """Return the columns that a partitioned data set keeps in folder names: year=2020/."""
        values = {}
        for folder in Path(self.path).parents:
            key, equals, value = folder.name.partition("=")
            if not equals:
                break
            values[unquote(key)] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        return values


def find_files(source: Source) -> list[File]:
    """List the files of `source` in order, with streams copied to temporary files."""
    files: dict[str, File] = {}
    for name in _names(source):
        for path in _expand(name):
            identity = path if path == "-" else os.path.realpath(path)
            if identity in files:
                raise InputError(
                    f"{path} is given twice, so its rows would count twice. Name it only once."
                )
            files[identity] = _find(path)
    if not files:
        raise InputError("No input file was given. Name a file, a folder or a pattern.")
    return list(files.values())


def existing_paths(source: Source) -> Iterator[str]:
    """Yield the paths that `source` stands for, without reading or refusing any."""
    for name in _names(source):
        yield from _matches(name)


def copy_to_temporary(stream: IO[bytes], name: str) -> File:
    """Copy a stream that can be read only once, or only from its start, to a private file."""
    folder = tempfile.mkdtemp(prefix="ckt-")
    # A lazy frame may read the copy at any time, so it lasts as long as the process.
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = os.path.join(folder, "input")
    with open(path, "wb") as copy:
        shutil.copyfileobj(stream, copy, 2**20)
    return File.at(path, name, temporary=True)


def _names(source: Source) -> list[str]:
    paths = [source] if isinstance(source, str | os.PathLike) else source
    return [os.path.expanduser(os.fspath(path)) for path in paths]


def _find(path: str) -> File:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return copy_to_temporary(sys.stdin.buffer, "standard input")
    if not os.access(path, os.R_OK):
        raise PermissionError(f"You may not read {path}. Check its permissions.")
    if os.path.isfile(path):
        return File.at(path, path)
    with open(path, "rb") as pipe:
        return copy_to_temporary(pipe, path)


def _expand(name: str) -> list[str]:
    if name == "-":
        return [name]
    if paths := _matches(name):
        return paths
    if os.path.isdir(name):
        raise FileNotFoundError(
            f"The folder {name} holds no CSV, TSV, Parquet, Feather, Stata or xlsx file. "
            "Name the files themselves."
        )
    if "://" in name:
        raise InputError(f"{name} is an address, and only files are read. Download it first.")
    if "*" in name or "?" in name:
        raise FileNotFoundError(f"No file matches {name}. Check the pattern and the folder.")
    folder, base = os.path.split(name)
    siblings = glob.glob("*", root_dir=folder or None)
    close = difflib.get_close_matches(base, siblings, n=1, cutoff=0.75)
    remedy = f"Did you mean {os.path.join(folder, close[0])}?" if close else "Check the path."
    raise FileNotFoundError(f"There is no file {name}. {remedy}")


def _matches(name: str) -> list[str]:
    if name == "-":
        return []
    if os.path.isdir(name):
        return _tables_in(name)
    if os.path.exists(name):
        return [name]
    found = sorted(glob.glob(name, recursive=True), key=natural_order)
    paths: list[str] = []
    for path in filter(is_data, found):
        paths += _tables_in(path) if os.path.isdir(path) else [path]
    return list(dict.fromkeys(paths))


def _tables_in(folder: str) -> list[str]:
    names = sorted(filter(is_data, os.listdir(folder)), key=natural_order)
    tables, others, texts = [], [], []
    for name in names:
        path = os.path.join(folder, name)
        if os.path.isdir(path):
            if "=" in name or _TABLE_NAME.search(name):
                tables += _tables_in(path)
        elif _TABLE_NAME.search(name) or _is_unmarked_parquet(path):
            tables.append(path)
        elif _OTHER_TABLE_NAME.search(name):
            others.append(path)
        elif _TEXT_NAME.search(name):
            texts.append(path)
    if tables and others:
        warn(
            f"{others[0]} was left out, since a Feather or Stata file beside other tables is "
            "often a copy of them. To read it too, name the files themselves."
        )
    # Beside real tables, a .txt file is a note about them.
    return tables or others or texts


def _is_unmarked_parquet(path: str) -> bool:
    """Hive and Impala give their files names such as 000000_0, or end them in the codec's."""
    name = os.path.basename(path)
    unmarked = os.path.splitext(name)[1] in ("", ".parq", ".snappy", ".c000")
    if name.startswith("_") or not (unmarked and os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as stream:
        return stream.read(4) == b"PAR1"


def is_data(path: str) -> bool:
    """Leave out hidden files, Excel's lock files and the markers that Spark and Dask write."""
    markers = (".", "~$", "_SUCCESS", "_metadata", "_common_metadata")
    return not os.path.basename(path).startswith(markers)


def natural_order(path: str) -> list[int | str]:
    """Sort part.2 before part.10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
