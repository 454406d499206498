"""Save a matrix or a copula in a file, and put its parts together again."""

import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.storage import saved_estimator, saving
from ckt_dask.copulas.choice import Comparison
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.remote.address import PathLike
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.saving.archive import reading
from ckt_dask.saving.matrices import SavedMatrix, read_matrix, write_matrix


def save_fit(
    fitted: FittedMatrix | FittedCopula,
    model: Estimator,
    labels: Json,
    forecaster: Forecaster | None,
    path: PathLike,
) -> None:
    holds = "matrix" if isinstance(fitted, FittedMatrix) else "copula"
    with saving(holds, model, path) as (method, parameters, temporary):
        parts = _parts(fitted)
        if forecaster is not None:
            parts["shrinkage"] = _fields(forecaster.shrinkage)
            parts["memory"] = forecaster.memory and _fields(forecaster.memory)
        write_matrix(SavedMatrix(holds, method, parameters, labels, parts), temporary)


def load_fit(
    path: str | os.PathLike[str],
) -> tuple[FittedMatrix | FittedCopula, Estimator, Json, Forecaster | None]:
    saved = read_matrix(path)
    with reading(path):
        model, fit = saved_estimator(saved.method, saved.parameters), saved.fit
        matrix = fit["matrix"]
        # Parts that do not fit together should fail here, not at some later question.
        matrix.square(matrix.evaluate(matrix.anchors.take(slice(1)), 0.95)[0, :, 0])
        if saved.holds == "matrix":
            return matrix, model, saved.labels, _forecaster(fit)
        family, comparison = Family(**fit["family"]), Comparison(**fit["comparison"])
        # A file of format 2 has margins without tails.
        margins = tuple(m if isinstance(m, Marginal) else Marginal(m) for m in fit["margins"])
        later = {name: fit[name] for name in ("dead", "latent") if name in fit}
        copula = FittedCopula(matrix, margins, fit["nuisance"], family, comparison, **later)
        return copula, model, saved.labels, _forecaster(fit)


def _forecaster(fit: Json) -> Forecaster | None:
    if "shrinkage" not in fit:
        return None
    matrix, memory = fit["matrix"], fit["memory"] and Memory(**fit["memory"])
    forecaster = Forecaster(Shrinkage(**fit["shrinkage"]), memory)
    np.arange(len(matrix.variables))[forecaster.live]
    list(forecaster.at(matrix, matrix.anchors.take(slice(1))))
    return forecaster


def _fields(part: Any) -> Json:
    return {own.name: getattr(part, own.name) for own in fields(part)}


def _parts(fitted: FittedMatrix | FittedCopula) -> Json:
    if isinstance(fitted, FittedMatrix):
        return {"matrix": fitted}
    plain = {"family": asdict(fitted.family), "comparison": asdict(fitted.comparison)}
    return _fields(fitted) | plain
