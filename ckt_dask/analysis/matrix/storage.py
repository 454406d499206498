"""Save a matrix or a copula in a file, and put its parts together again."""

import os
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.storage import saved_estimator, saving
from ckt_dask.copulas.choice import Comparison
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.remote.address import PathLike
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.model.couple_table import FittedTable
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.saving.archive import reading
from ckt_dask.saving.parts import SavedParts, write_parts


class Loaded(NamedTuple):
    """A wide matrix has `means`, and is `fitted` only if it can have curves."""

    fitted: FittedMatrix | FittedCopula | None
    model: Estimator
    labels: Json
    forecaster: Forecaster | None
    means: FittedTable | None = None


def save_fit(
    fitted: FittedMatrix | FittedCopula | None,
    model: Estimator,
    labels: Json,
    forecaster: Forecaster | None,
    path: PathLike,
    means: FittedTable | None = None,
) -> None:
    holds = "copula" if isinstance(fitted, FittedCopula) else "matrix"
    with saving(holds, model, path) as (method, parameters, temporary):
        parts = {} if fitted is None else _parts(fitted)
        if forecaster is not None:
            parts["shrinkage"] = _fields(forecaster.shrinkage)
            parts["memory"] = forecaster.memory and _fields(forecaster.memory)
        if means is not None:
            parts["means"] = means
        write_parts(SavedParts(holds, method, parameters, labels, parts), temporary)


def load_fit(saved: SavedParts, path: str | os.PathLike[str]) -> Loaded:
    with reading(path):
        model, fit = saved_estimator(saved.method, saved.parameters), saved.fit
        means = fit.get("means")
        if means is not None and "matrix" not in fit:
            return Loaded(None, model, saved.labels, None, means)
        matrix = fit["matrix"]
        # Parts that do not fit together should fail here, not at some later question.
        matrix.square(matrix.evaluate(matrix.anchors.take(slice(1)), 0.95)[0, :, 0])
        if saved.holds == "matrix":
            return Loaded(matrix, model, saved.labels, _forecaster(fit), means)
        family, comparison = Family(**fit["family"]), Comparison(**fit["comparison"])
        # A file of format 2 has margins without tails.
        margins = tuple(m if isinstance(m, Marginal) else Marginal(m) for m in fit["margins"])
        later = {name: fit[name] for name in ("dead", "latent") if name in fit}
        copula = FittedCopula(matrix, margins, fit["nuisance"], family, comparison, **later)
        return Loaded(copula, model, saved.labels, _forecaster(fit))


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
