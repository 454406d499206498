"""Open a text file as bytes, whatever its compression, and work out its encoding."""

import bz2
import errno
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.files.options import format_option
from ckt_dask.files.remote.failures import StoreError
from ckt_dask.files.sources import File

_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030", "big5"),
)


@contextmanager
def open_bytes(file: File, encoding: str | None = None) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the unpacked stream and the file under it: one object if nothing needs unpacking.

    UTF-16 and UTF-32 come out as UTF-8, so that a line always ends in one byte.
    """
    with file.open() as raw:
        unpack = _unpacker(file, raw.peek(16))
        try:
            stream = unpack(raw) if unpack else raw
            if is_wide(encoding):
                stream = pa.transcoding_input_stream(pa.PythonFile(stream, "r"), encoding, "utf-8")
            yield stream, raw
        except UnicodeError as error:
            raise InputError(wrong_encoding(file.name, encoding)) from error
        except DAMAGE as error:
            if unpack is None or is_system_error(error):
                raise
            raise InputError(cannot_unpack(file.name, error)) from error


def open_zip(raw: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(raw)
    except zipfile.BadZipFile as error:
        # zipfile takes any failure to read the end of a file for damage.
        if isinstance(error.__context__, StoreError):
            raise error.__context__ from None
        raise


def cannot_unpack(name: str, error: Exception) -> str:
    return (
        f"{name} cannot be unpacked ({error}). If it is damaged or cut short, copy it again; "
        "otherwise unpack it yourself."
    )


def is_compressed(start: bytes) -> bool:
    return any(re.match(magic, start) for magic in _UNPACKERS)


def is_system_error(error: BaseException) -> bool:
    """Whether the disk or store is at fault. A damaged zip seeks to an invalid offset."""
    return isinstance(error, StoreError) or getattr(error, "errno", None) not in (
        None,
        errno.EINVAL,
    )


def is_wide(encoding: str | None) -> bool:
    return encoding is not None and encoding.startswith(("utf-16", "utf-32"))


def guess_encoding(data: bytes) -> str | None:
    """Return the likeliest encoding, or None for ASCII, which they all share."""
    if data.isascii() and b"\0" not in data[:200]:
        return None
    import chardet

    # chardet judges prose, so it gets each foreign word once, without the table's digits or its
    # lone signs, such as £. UTF-16 has zero bytes, and cannot be cut up like that.
    lines = b"".join(islice((line for line in io.BytesIO(data) if not line.isascii()), 1000))
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", lines))
    words = b"\n".join(filter(re.compile(rb"[\x80-\xff]{2}").search, cells))
    found = chardet.detect(
        data if b"\0" in data[:200] else words,
        include_encodings=_ENCODINGS,
        empty_input_encoding="cp1252",
        compat_names=False,
    )
    return found["encoding"]


def as_utf8(data: bytes, encoding: str | None, guessed: bool) -> bytes:
    """A byte that does not fit a guess becomes an escape, so that labels stay apart."""
    if is_wide(encoding) or data.isascii():
        return data
    codec = (encoding or "utf-8").removesuffix("-sig")
    text = data.decode(codec, "backslashreplace" if guessed else "strict")
    return data if codec == "utf-8" and "\\" not in text else text.encode()


def guessed_encoding(where: str, encoding: str | None) -> str:
    return (
        f"{where} is not UTF-8 throughout, and was read as {encoding or 'utf-8'}. That sets only "
        f"how its words are spelled. {format_option('encoding', 'cp1250')} names another."
    )


def wrong_encoding(where: str, encoding: str | None) -> str:
    return (
        f"{where} is not valid {encoding or 'utf-8'} text. Save the file as UTF-8, or name its "
        f"encoding, as in {format_option('encoding', 'cp1250')}."
    )


def _unpacker(file: File, start: bytes) -> Any:
    if (member := file.member) is not None:
        return lambda raw: open_zip(raw).open(member)
    return next((unpack for magic, unpack in _UNPACKERS.items() if re.match(magic, start)), None)
