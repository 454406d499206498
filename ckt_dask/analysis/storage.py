"""Save a fitted estimator in a file, and put it together again."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.search.record import Json, describe_search
from ckt_dask.analysis.table import Tabulator
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, adopt, describe_method, fitted_of
from ckt_dask.estimators.methods import METHODS, estimator_class, method_of
from ckt_dask.files.remote.address import PathLike
from ckt_dask.files.writing.output import atomic_write
from ckt_dask.saving.archive import Refusal, reading
from ckt_dask.saving.encoding import Unsavable
from ckt_dask.saving.migrations import current_parameters
from ckt_dask.saving.models import SavedModel, read_model, write_model

_NO_CODE = "and a saved file holds no code"


def save_model(model: Estimator, labels: Json, path: PathLike) -> None:
    with saving("model", model, path) as (method, parameters, temporary):
        write_model(SavedModel(method, parameters, labels, fitted_of(model)), temporary)


@contextmanager
def saving(what: str, model: Estimator, path: PathLike) -> Iterator[tuple[str, Json, Path]]:
    """Yield the method's name, its parameters without code, and the file to write them in."""
    start, instead = f"This {what} cannot be saved", "save its tables, or pickle it yourself"
    if (method := method_of(model)) is None:
        raise InputError(
            f"{start}: a {type(model).__name__} runs a custom classifier or other code of yours, "
            f"{_NO_CODE}. Use a built-in method, {instead}."
        )
    parameters = model.get_params(deep=False)
    if not isinstance(parameters.get("basis", ""), str):
        raise InputError(
            f"A {what} with a custom basis cannot be saved: the basis is code, {_NO_CODE}. Use "
            f"one of 'psi1' to 'psi6', {instead}."
        )
    if not isinstance(parameters["margins"], str | None):
        if what == "copula":
            raise InputError(
                f"{start}: its ranks and samples need your margins regressor, {_NO_CODE}. Fit it "
                "with margins='auto', or pickle it yourself."
            )
        # The regressor is code, and the curve needs it no more.
        parameters["margins"] = "auto"
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    try:
        with atomic_write(path) as temporary:
            yield method, parameters, temporary
    except Unsavable as part:
        raise InputError(
            f"{start}: it holds {part}, and a saved file holds only numbers and text. Give its "
            f"parameters as plain values, {instead}."
        ) from None


def saved_estimator(method: str, parameters: Json) -> Estimator:
    """The unfitted estimator that a file names. Call it while `reading` the file."""
    if method not in METHODS:
        raise Refusal(f"uses the method {method!r}, which this version lacks. Upgrade ckt-dask.")
    return estimator_class(method)(**current_parameters(parameters))


def load_model(path: str | os.PathLike[str]) -> tuple[Estimator, Json]:
    saved = read_model(path)
    with reading(path):
        model = saved_estimator(saved.method, saved.parameters)
        adopt(model, saved.fitted)
        # Parts that do not fit together should fail here, not at some later prediction.
        points = default_points(saved.fitted, 2)
        some = points.take(slice(None, None, -(len(points) // 10 + 1)))
        for simultaneous in (False, True):
            Tabulator(saved.fitted, 0.95, simultaneous).at(some)
        describe_method(model)
        describe_search(saved.labels.get("search"))
        return model, saved.labels
