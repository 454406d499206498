"""Turn a tree of the schema's parts, arrays and plain values into JSON and back.

What JSON lacks becomes an object with one key, its tag. Parts and arrays are listed apart
and referred to by number, so equal ones are stored once.
"""

import hashlib
import json
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.saving.archive import ARRAY_KINDS, Refusal
from ckt_dask.saving.schema import Part
from ckt_dask.saving.soundness import check_part


class Unsavable(ValueError):
    """Holds the description of a value that the format has no place for."""


class Encoder:
    """`objects` and `arrays` fill up as values are encoded. An object refers to earlier ones.

    With a list of `attachments`, whatever the schema has no place for is appended there as it is.
    """

    def __init__(self, parts: Mapping[str, Part], attachments: list[Any] | None = None) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[Array] = []
        self.attachments = attachments
        self._parts = {part.kind: (name, part) for name, part in parts.items()}
        self._numbers: dict[Hashable, int] = {}
        # Holding each value keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in ARRAY_KINDS:
            return {"scalar": [value.dtype.name, self.encode(value.item())]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        # A pickle keeps a user's own kind of container, which a file flattens.
        if self.attachments is None or type(value) in (list, tuple, dict):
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
        content = array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
        return {"array": self._number(content, array, self.arrays)}

    def _object(self, value: Any) -> dict[str, Any]:
        if type(value) not in self._parts:
            if self.attachments is None:
                raise Unsavable(getattr(value, "__name__", type(value).__name__))
            return {"attached": self._number(id(value), value, self.attachments)}
        name, part = self._parts[type(value)]
        fields = {stored: self.encode(getattr(value, a)) for stored, a in part.attributes.items()}
        entry = {"type": name, "fields": fields}
        return {"object": self._number(json.dumps(entry), entry, self.objects)}

    def _number(self, content: Hashable, item: Any, items: list[Any]) -> int:
        if content not in self._numbers:
            self._numbers[content] = len(items)
            items.append(item)
        return self._numbers[content]


class Decoder:
    def __init__(
        self,
        parts: Mapping[str, Part],
        objects: Sequence[dict[str, Any]],
        arrays: Sequence[Array],
        attachments: Sequence[Any] = (),
    ) -> None:
        self._arrays, self._attachments = arrays, attachments
        self._objects: list[Any] = []
        for entry in objects:
            if (part := parts.get(entry["type"])) is None:
                raise Refusal(
                    f"holds a part, {entry['type']!r}, that this version does not know. "
                    "Upgrade ckt-dask."
                )
            attributes, fields = part.attributes, self.fields(entry["fields"])
            self._objects.append(part.kind(**{attributes[name]: fields[name] for name in fields}))
            check_part(self._objects[-1])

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
            case [("attached", int(number))]:
                return self._attachments[number]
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
