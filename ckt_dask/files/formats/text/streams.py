"""Open a text file as bytes, whatever its compression, and work out its encoding."""

import bz2
import codecs
import errno
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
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
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_LIKELY_ENCODINGS = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030", "big5"]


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


def detect_unicode(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def guess_encoding(data: bytes) -> str | None:
    """Return None for UTF-8, which vouches for itself, and otherwise the likeliest encoding."""
    try:
        data.decode()
    except UnicodeDecodeError:
        pass
    else:
        return None
    # Lone accents among plain letters are too few for statistics, and usually Western.
    runs = re.findall(rb"[\x80-\xff]+", data)
    if sum(map(len, runs)) < 1.5 * len(runs):
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]+", data))
    text = b" ".join(word for word in words if not word.isascii())
    best = from_bytes(text, cp_isolation=_LIKELY_ENCODINGS).best()
    return best.encoding if best else "latin-1"


def guessed_encoding(where: str, encoding: str) -> str:
    return (
        f"{where} is not UTF-8, and was read as {encoding}. If its letters look wrong, name its "
        f"encoding, as in {format_option('encoding', 'cp1250')}."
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
