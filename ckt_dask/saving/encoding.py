"""Turn a tree of dataclasses, arrays and plain values into JSON and back.

What JSON lacks becomes an object with one key, its tag. Dataclasses and arrays are listed apart
and referred to by number, so equal ones are stored once.
"""

import dataclasses
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.saving.archive import ARRAY_KINDS
from ckt_dask.saving.schema import name_of, type_named


class Unsavable(ValueError):
    """Holds the description of a value that the format has no place for."""


class Encoder:
    """`objects` and `arrays` fill up as values are encoded. An object refers to earlier ones."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: dict[bytes, int] = {}
        self._numbers: dict[str, int] = {}
        # Holding each value keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in ARRAY_KINDS:
            return {"scalar": [value.dtype.name, self.encode(value.item())]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple | range):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, Mapping):
            return {"dict": [self.encode(list(item)) for item in value.items()]}
        if id(value) not in self._seen:
            node = self._array(value) if isinstance(value, np.ndarray) else self._object(value)
            self._seen[id(value)] = value, node
        return self._seen[id(value)][1]

    def _array(self, array: Array) -> dict[str, Any]:
        if array.dtype.kind not in ARRAY_KINDS:
            return {"labels": self.encode(array.tolist())}
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        return {"array": self.arrays.setdefault(content.getvalue(), len(self.arrays))}

    def _object(self, value: Any) -> dict[str, Any]:
        if (name := name_of(type(value))) is None:
            raise Unsavable(getattr(value, "__name__", type(value).__name__))
        fields = [field.name for field in dataclasses.fields(value) if field.init]
        entry = {"type": name, "fields": {f: self.encode(getattr(value, f)) for f in fields}}
        number = self._numbers.setdefault(json.dumps(entry), len(self.objects))
        if number == len(self.objects):
            self.objects.append(entry)
        return {"object": number}


class Decoder:
    def __init__(self, objects: Sequence[dict[str, Any]], arrays: Sequence[Array]) -> None:
        self._arrays = arrays
        self._objects: list[Any] = []
        for entry in objects:
            self._objects.append(type_named(entry["type"])(**self.fields(entry["fields"])))

    def fields(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in nodes.items()}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match list(node.items()):
            case [("object", int(number))]:
                return self._objects[number]
            case [("array", int(number))]:
                return self._arrays[number]
            case [("tuple", list(items))]:
                return tuple(self.decode(items))
            case [("dict", list(items))]:
                return dict(self.decode(items))
            case [("labels", list(items))]:
                return np.array(self.decode(items), object)
            case [("float", str(text))]:
                return float(text)
            case [("scalar", [str(name), value])] if np.dtype(name).kind in ARRAY_KINDS:
                return np.dtype(name).type(self.decode(value))
        raise InputError(f"unknown entry {list(node)}")
