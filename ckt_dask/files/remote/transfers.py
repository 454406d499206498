"""Move bytes from and to a store: ranges of a file, or all of it."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from tempfile import TemporaryDirectory
from typing import Any

from ckt_dask.files.remote.address import Address, PathLike, locate
from ckt_dask.files.remote.failures import NotInStore, StoreError
from ckt_dask.files.remote.listing import details, is_folder

# A file is opened several times for its first bytes, and each request costs a round trip.
BLOCK_BYTES, _KEPT_BLOCKS = 2**20, 32
# Not Last-Modified, which a server that makes its files on demand sets to the present.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "created")


@dataclass(frozen=True)
class StoredFile:
    """A file in a store that serves ranges of it, as the client found it."""

    address: Address = field(compare=False)
    size: int
    version: str
    # New each time the file is looked up, so that no cache, ours or Dask's, outlives a rewrite.
    token: str = field(default_factory=lambda: secrets.token_hex(16))

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_Ranges(self))

    def check_unchanged(self) -> None:
        try:
            info = details(self.address)
        except NotInStore:
            raise NotInStore(
                f"A worker cannot see {self.address}, or it has been deleted. Put it in a store "
                "that every worker reaches: memory:// and localhost are each one's own."
            ) from None
        if (info.get("size"), _version(info)) != (self.size, self.version):
            raise self._changed()

    def fetch(self, start: int, stop: int) -> bytes:
        span = {} if stop - start == self.size else {"start": start, "end": stop}
        data = self.address.ask(lambda store, path: store.cat_file(path, **span))
        if len(data) != stop - start:
            raise self._changed()
        return data

    def _changed(self) -> StoreError:
        return StoreError(
            f"{self.address} changed while it was being read. Run again once it is complete, or "
            "download it first."
        )


def look_up(address: Address) -> StoredFile | None:
    """Return None for a file that can only be read from its start to its end."""
    info = details(address)
    size = info.get("size")
    # A server that makes a file on demand may give its length as 0.
    if not size or (address.is_web and size > BLOCK_BYTES and not address.ask(_serves_ranges)):
        return None
    return StoredFile(address, size, _version(info))


def download(address: Address, target: str) -> None:
    address.ask(lambda store, path: store.get_file(path, target))


def upload(source: str, address: Address) -> None:
    size = os.path.getsize(source)

    def put(store: Any, path: str) -> None:
        if not address.is_web:
            return store.put_file(source, path)
        # Many servers refuse a body of unknown length.
        headers = {**store.kwargs.get("headers", {}), "Content-Length": str(size)}
        return store.put_file(source, path, method="put", headers=headers)

    address.ask(put, writing=True)
    try:
        stored = details(address).get("size")
    except NotInStore:
        stored = -1
    except StoreError:
        # Credentials may allow writing alone.
        return
    if stored not in (size, None):
        raise StoreError(
            f"Cannot write {address}: the store took the file, but does not hold it whole. Check "
            "that this URL takes uploads."
        )


@dataclass(frozen=True)
class _Copy:
    """Opens as a local file, and prints as the URL that it came from."""

    path: str
    name: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.name


@contextmanager
def local_copy(path: PathLike) -> Iterator[str | os.PathLike[str]]:
    """Yield a local path as it is, and for a URL a copy that lasts for the block."""
    place = locate(path)
    if not isinstance(place, Address):
        yield place
        return
    if is_folder(place):
        raise IsADirectoryError(f"{place} is a folder. Add the name of a file.")
    with TemporaryDirectory(prefix="ckt-") as folder:
        download(place, copy := os.path.join(folder, "copy"))
        yield _Copy(copy, str(place))


def _version(info: dict[str, Any]) -> str:
    return next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


def _serves_ranges(store: Any, path: str) -> bool:
    """fsspec's file notices a server that ignores ranges, before the whole has been sent."""
    with store.open(path, "rb", cache_type="none") as stream, suppress(ValueError):
        stream.seek(1)
        return len(stream.read(1)) == 1
    return False


@lru_cache(_KEPT_BLOCKS)
def _block(file: StoredFile, number: int) -> bytes:
    return file.fetch(number * BLOCK_BYTES, min((number + 1) * BLOCK_BYTES, file.size))


class _Ranges(io.RawIOBase):
    def __init__(self, file: StoredFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("a place before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._file.size)
        if stop <= start:
            return 0
        if stop - start > BLOCK_BYTES:
            data = self._file.fetch(start, stop)
        else:
            number, offset = divmod(start, BLOCK_BYTES)
            data = _block(self._file, number)[offset : offset + stop - start]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
