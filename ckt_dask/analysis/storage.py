"""Save a fitted estimator in a file, and put it together again."""

from numbers import Integral
from typing import Any

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.table import Tabulator
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, adopt, describe_method, fitted_of
from ckt_dask.estimators.methods import METHODS, estimator_class, method_of
from ckt_dask.files.sources import PathLike
from ckt_dask.files.writing.output import atomic_write
from ckt_dask.saving.archive import Refusal, reading
from ckt_dask.saving.encoding import Unsavable
from ckt_dask.saving.models import SavedModel, read_model, write_model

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
    if not isinstance(parameters["margins"], str | None):
        # The regressor is code, and the curve needs it no more.
        parameters["margins"] = "auto"
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    try:
        with atomic_write(path) as temporary:
            write_model(SavedModel(method, parameters, labels, fitted_of(model)), temporary)
    except Unsavable as what:
        raise InputError(
            f"The model cannot be saved: it holds {what}, and a saved model holds only numbers "
            f"and text. Give its parameters as plain values, {_INSTEAD}."
        ) from None


def load_model(path: PathLike) -> tuple[Estimator, dict[str, Any]]:
    saved = read_model(path)
    with reading(path):
        if saved.method not in METHODS:
            raise Refusal(
                f"uses the method {saved.method!r}, which this version lacks. Upgrade ckt-dask."
            )
        model = estimator_class(saved.method)(**saved.parameters)
        adopt(model, saved.fitted)
        # Parts that do not fit together should fail here, not at some later prediction.
        points = default_points(saved.fitted, 2)
        Tabulator(saved.fitted, 0.95).at(points.take(slice(None, None, -(len(points) // 10 + 1))))
        describe_method(model)
        return model, saved.labels
