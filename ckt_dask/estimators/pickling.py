"""An estimator's pickle: its fit in the saved schema, with the user's own objects beside it.

So a pickle names none of our modules, and they are free to move.
"""

import copyreg
import operator
import pkgutil
from dataclasses import dataclass
from typing import Any

from ckt_dask.engine.exact import EXACT_PARTS
from ckt_dask.errors import InputError
from ckt_dask.model.fitted import Fitted
from ckt_dask.saving import old_pickles
from ckt_dask.saving.encoding import Decoder, Encoder
from ckt_dask.saving.migrations import current_parameters
from ckt_dask.saving.schema import CODE_PARTS, FORMAT, PARTS

_PARTS = PARTS | CODE_PARTS | EXACT_PARTS

old_pickles.restore_old_modules()


@dataclass(frozen=True)
class _PublicName:
    """Stands for one of our classes, and is pickled as the name that users import it by."""

    name: str

    def __call__(self) -> Any:
        return pkgutil.resolve_name(f"ckt_dask:{self.name}")()

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"ckt_dask:{self.name}",)


def constructor(kind: type) -> tuple[Any, tuple[Any, ...]]:
    """The function and the arguments that make a blank estimator, as `__reduce__` gives them."""
    if kind.__module__.startswith("ckt_dask.") and kind.__name__.endswith("CKT"):
        return operator.call, (_PublicName(kind.__name__),)
    return copyreg.__newobj__, (kind,)  # type: ignore[attr-defined]


def encode(members: dict[str, Any], fitted: Fitted | None) -> dict[str, Any]:
    encoder = Encoder(_PARTS, attachments=[])
    root = encoder.encode([members, fitted])
    parts = {"objects": encoder.objects, "arrays": encoder.arrays, "attached": encoder.attachments}
    return {"format": FORMAT, "root": root, **parts}


def decode(state: dict[str, Any]) -> tuple[dict[str, Any], Fitted | None]:
    """The estimator's parameters and other members, and its fit if it has one."""
    if "format" not in state:
        members, fitted = old_pickles.migrate_state(state)
        return current_parameters(members), fitted
    if state["format"] > FORMAT:
        raise InputError(
            f"The pickled model has format {state['format']}, and this ckt-dask reads up to format "
            f"{FORMAT}. Upgrade ckt-dask."
        )
    decoder = Decoder(_PARTS, state["objects"], state["arrays"], state["attached"])
    members, fitted = decoder.decode(state["root"])
    return current_parameters(members), fitted
