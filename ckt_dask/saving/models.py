"""A saved model: a method's name and parameters, its fit, and labels for the summary."""

import os
from dataclasses import dataclass
from typing import Any

from ckt_dask.errors import InputError
from ckt_dask.model.fitted import Fitted
from ckt_dask.saving.archive import read_archive, reading, write_archive
from ckt_dask.saving.encoding import Decoder, Encoder
from ckt_dask.saving.migrations import migrate
from ckt_dask.saving.schema import PARTS


class NotAModel(InputError):
    """The file holds a matrix, a copula or a regression."""


@dataclass(frozen=True)
class SavedModel:
    method: str
    parameters: dict[str, Any]
    labels: dict[str, Any]
    fitted: Fitted


def write_model(model: SavedModel, path: str | os.PathLike[str]) -> None:
    """Raise Unsavable if the model holds anything but numbers, text and the schema's parts."""
    encoder = Encoder(PARTS)
    document = {
        "method": model.method,
        "labels": {name: encoder.encode(value) for name, value in model.labels.items()},
        "parameters": {name: encoder.encode(value) for name, value in model.parameters.items()},
        "fit": encoder.encode(model.fitted.portable()),
    }
    write_archive(path, document | {"objects": encoder.objects}, encoder.arrays)


def read_model(path: str | os.PathLike[str]) -> SavedModel:
    document, arrays = read_archive(path)
    if document.get("holds") in ("matrix", "copula", "regression"):
        raise NotAModel(
            f"{path} holds a {document['holds']}, and not one curve. Open it in Python with "
            "ckt_dask.load, or save a couple's model with 'ckt fit --save'."
        )
    with reading(path):
        document = migrate(document)
        decoder = Decoder(PARTS, document["objects"], arrays)
        fitted = decoder.decode(document["fit"])
        names = {*fitted.attributes}
        if not {"n_rows_", "n_pairs_"} <= names or any(n[0] == "_" or n[-1] != "_" for n in names):
            raise ValueError("its attributes are not a fitted model's")
        parameters, labels = (decoder.fields(document[part]) for part in ("parameters", "labels"))
        return SavedModel(document["method"], parameters, labels, fitted)
