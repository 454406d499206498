"""Save a matrix or a copula in a file, and put its parts together again."""

from dataclasses import fields
from numbers import Integral
from typing import Any

from ckt_dask.copulas.choice import Comparison
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.curves.matrix import FittedMatrix
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import estimator_class, method_of
from ckt_dask.files.sources import PathLike
from ckt_dask.files.writing.output import atomic_write
from ckt_dask.saving.archive import reading
from ckt_dask.saving.encoding import Unsavable
from ckt_dask.saving.matrices import SavedMatrix, read_matrix, write_matrix

_NO_CODE = "and a saved file holds no code"


def save_fit(
    fitted: FittedMatrix | FittedCopula, model: Estimator, labels: dict[str, Any], path: PathLike
) -> None:
    holds = "matrix" if isinstance(fitted, FittedMatrix) else "copula"
    parameters = model.get_params(deep=False)
    if (method := method_of(model)) is None or not isinstance(parameters.get("basis", ""), str):
        raise InputError(
            f"This {holds} cannot be saved: its method or basis is code of yours, {_NO_CODE}. "
            "Use a built-in method and basis, or save its tables."
        )
    if hasattr(model.margins, "predict"):
        if holds == "copula":
            raise InputError(
                f"This copula cannot be saved: its ranks and samples need your margins regressor, "
                f"{_NO_CODE}. Fit it with margins='auto', or pickle it yourself."
            )
        parameters["margins"] = "auto"
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    try:
        with atomic_write(path) as temporary:
            write_matrix(SavedMatrix(holds, method, parameters, labels, _parts(fitted)), temporary)
    except Unsavable as what:
        raise InputError(
            f"This {holds} cannot be saved: it holds {what}, {_NO_CODE}. Give its parameters as "
            "plain values."
        ) from None


def load_fit(path: PathLike) -> tuple[FittedMatrix | FittedCopula, Estimator, dict[str, Any]]:
    saved = read_matrix(path)
    with reading(path):
        model, fit = estimator_class(saved.method)(**saved.parameters), saved.fit
        matrix = fit["matrix"]
        # Parts that do not fit together should fail here, not at some later question.
        matrix.square(matrix.evaluate(matrix.anchors.take(slice(1)), 0.95)[0, :, 0])
        if saved.holds == "matrix":
            return matrix, model, saved.labels
        family, comparison = Family(**fit["family"]), Comparison(**fit["comparison"])
        copula = FittedCopula(matrix, fit["margins"], fit["nuisance"], family, comparison)
        return copula, model, saved.labels


def _parts(fitted: FittedMatrix | FittedCopula) -> dict[str, Any]:
    if isinstance(fitted, FittedMatrix):
        return {"matrix": fitted}
    plain = {
        name: {field.name: getattr(own, field.name) for field in fields(own)}
        for name, own in (("family", fitted.family), ("comparison", fitted.comparison))
    }
    return {"matrix": fitted.matrix, "margins": fitted.margins, "nuisance": fitted.nuisance} | plain
