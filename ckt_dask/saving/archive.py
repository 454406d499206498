"""The container of a saved model: a zip of model.json and numbered .npy arrays."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.saving.schema import FORMAT
from ckt_dask.version import __version__

MAX_BYTES = 2**30
MAX_JSON_BYTES = 2**26
ARRAY_KINDS = "biuf"

_KIND = "ckt-dask model"
_DOCUMENT = "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Refusal(ValueError):
    """A sound reason not to load a file, as opposed to a symptom of damage."""


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the file."""
    try:
        yield
    except Refusal as refusal:
        raise InputError(f"{path} {refusal}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a saved model ({type(error).__name__}: "
            f"{str(error)[:120]}). Copy it again, or fit again with --save or Result.save."
        ) from error


def write_archive(
    path: str | os.PathLike[str], document: dict[str, Any], arrays: Sequence[Array]
) -> None:
    """The same model always gives the same bytes."""
    contents = [_npy(array) for array in arrays]
    header = {"kind": _KIND, "format": FORMAT, "version": __version__, "n_arrays": len(arrays)}
    text = json.dumps(header | document, allow_nan=False, separators=(",", ":")).encode()
    if excess := _excess(len(text), len(text) + sum(map(len, contents))):
        raise InputError(
            f"The model is too large to save: it {excess}. Fit one with fewer members, cells or "
            "variables, or write its tables."
        )
    members = {_DOCUMENT: text} | {_array_name(i): npy for i, npy in enumerate(contents)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], list[Array]]:
    full = os.path.expanduser(path)
    if not os.path.isfile(full):
        raise FileNotFoundError(f"There is no saved model {path}. Check the path.")
    with open(full, "rb") as stream, reading(path), zipfile.ZipFile(stream) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if excess := _excess(archive.getinfo(_DOCUMENT).file_size, unpacked):
            raise Refusal(f"{excess}. No model that this package saves is so large.")
        document = json.loads(_member(archive, _DOCUMENT))
        if document["kind"] != _KIND or document["format"] < 1:
            raise InputError("its header is not a model's")
        if document["format"] > FORMAT:
            raise Refusal(
                f"has format {document['format']}, from ckt-dask {document.get('version')}, and "
                f"ckt-dask {__version__} reads up to format {FORMAT}. Upgrade ckt-dask."
            )
        contents = (_member(archive, _array_name(i)) for i in range(document["n_arrays"]))
        return document, [_array(content) for content in contents]


def _array_name(index: int) -> str:
    return f"arrays/{index}.npy"


def _excess(json_bytes: int, all_bytes: int) -> str | None:
    for what, size, limit in (("data", all_bytes, MAX_BYTES), ("JSON", json_bytes, MAX_JSON_BYTES)):
        if size > limit:
            return (
                f"unpacks to {size / 2**20:,.0f} MB of {what}, over the limit of {limit >> 20:,} MB"
            )
    return None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} has an unknown compression")
    with archive.open(member) as stream:
        # Asking for a size bounds what is unpacked; the byte more reaches the checksum.
        return stream.read(member.file_size + 1)


def _npy(array: Array) -> bytes:
    content = io.BytesIO()
    np.save(content, array, allow_pickle=False)
    return content.getvalue()


def _array(content: bytes) -> Array:
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    if array.dtype.kind not in ARRAY_KINDS:
        raise InputError(f"it holds an array of {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
