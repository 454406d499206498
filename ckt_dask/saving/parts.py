"""A saved matrix, copula or regression: a model's archive, with a field that says what it holds."""

import os
from dataclasses import dataclass
from typing import Any

from ckt_dask.saving.archive import read_archive, reading, write_archive
from ckt_dask.saving.encoding import Decoder, Encoder
from ckt_dask.saving.schema import PARTS


@dataclass(frozen=True)
class SavedParts:
    """`holds` is "matrix", "copula" or "regression". `fit` has its parts, by their stored names."""

    holds: str
    method: str
    parameters: dict[str, Any]
    labels: dict[str, Any]
    fit: dict[str, Any]


_SECTIONS = "parameters", "labels", "fit"


def write_parts(saved: SavedParts, path: str | os.PathLike[str]) -> None:
    """Raise Unsavable if it holds anything but numbers, text and the schema's parts."""
    encoder = Encoder(PARTS)
    document: dict[str, Any] = {"holds": saved.holds, "method": saved.method}
    for section in _SECTIONS:
        document[section] = {k: encoder.encode(v) for k, v in getattr(saved, section).items()}
    write_archive(path, document | {"objects": encoder.objects}, encoder.arrays)


def read_parts(path: str | os.PathLike[str]) -> SavedParts:
    document, arrays = read_archive(path)
    with reading(path):
        decoder = Decoder(PARTS, document["objects"], arrays)
        sections = (decoder.fields(document[section]) for section in _SECTIONS)
        return SavedParts(document["holds"], document["method"], *sections)
