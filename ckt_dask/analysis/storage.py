"""Which parts of a fitted estimator are saved, and how it is put together again."""

from numbers import Integral
from typing import Any

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.table import Tabulator
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import METHODS, estimator_class, method_of
from ckt_dask.files.sources import PathLike
from ckt_dask.saving.archive import Refusal, read_archive, reading, write_archive
from ckt_dask.saving.encoding import Decoder, Encoder, Unsavable

_ALWAYS_SAVED = {"_counts_", "_ties_", "_test_", "n_rows_", "n_pairs_"}
_INSTEAD = "save result.table() instead, or pickle the model yourself"


def save_model(model: Estimator, labels: dict[str, Any], path: PathLike) -> None:
    if (method := method_of(model)) is None:
        raise InputError(
            f"A {type(model).__name__} cannot be saved: it runs a custom classifier or other code "
            f"of yours, and a saved model holds no code. Use a built-in method, {_INSTEAD}."
        )
    parameters = model.get_params(deep=False)
    if not isinstance(parameters.get("basis", ""), str):
        raise InputError(
            "A model with a custom basis cannot be saved: the basis is code, and a saved model "
            f"holds none. Use one of 'psi1' to 'psi6', {_INSTEAD}."
        )
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    state = {name: value for name, value in vars(model).items() if name.endswith("_")}
    state["_curve_"] = model._portable_curve()
    encoder = Encoder()
    try:
        parts = {
            part: {name: encoder.encode(value) for name, value in values.items()}
            for part, values in (("labels", labels), ("parameters", parameters), ("state", state))
        }
    except Unsavable as what:
        raise InputError(
            f"The model cannot be saved: it holds {what}, and a saved model holds only numbers "
            f"and text. Give its parameters as plain values, {_INSTEAD}."
        ) from None
    document = {"method": method, **parts, "objects": encoder.objects}
    write_archive(path, document, list(encoder.arrays))


def load_model(path: PathLike) -> tuple[Estimator, dict[str, Any]]:
    document, arrays = read_archive(path)
    with reading(path):
        if (method := document["method"]) not in METHODS:
            raise Refusal(
                f"uses the method {method!r}, which this version lacks. Upgrade ckt-dask."
            )
        decoder = Decoder(document["objects"], arrays)
        model = estimator_class(method)(**decoder.fields(document["parameters"]))
        state = decoder.fields(document["state"])
        if not all(name.endswith("_") and not name.startswith("__") for name in state):
            raise InputError("its state is not a fitted model's")
        for name, value in state.items():
            setattr(model, name, value)
        # Parts that do not fit together should fail here, not at some later prediction.
        Tabulator.of(model, 0.95).at(default_points(model, 2).take(slice(10)))
        if missing := _ALWAYS_SAVED - set(state):
            raise InputError(f"it lacks {min(missing)}")
        return model, decoder.fields(document["labels"])
