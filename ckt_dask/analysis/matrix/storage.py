"""Save a matrix or a copula in a file, and put its parts together again."""

import os
from dataclasses import fields, replace
from typing import Any, NamedTuple, get_args

import numpy as np

from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.storage import saved_estimator, saving
from ckt_dask.copulas.blend import Blend
from ckt_dask.copulas.choice import Comparison
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.regions import Regions
from ckt_dask.copulas.tail_counts import TailCounts
from ckt_dask.copulas.vines.pairs import ConstantPair, Pair, VaryingPair
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.remote.address import PathLike
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.model.couple_table import FittedTable
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.risk.volatility.model import Filter, Volatility
from ckt_dask.saving.archive import reading
from ckt_dask.saving.parts import SavedParts, write_parts

_AS_FIELDS = Family, Comparison, Blend, Vine, Edge, *get_args(Pair), TailCounts, Regions, Filter


class Loaded(NamedTuple):
    """A wide matrix has `means`, and is `fitted` only if it can have curves."""

    fitted: FittedMatrix | FittedCopula | None
    model: Estimator
    labels: Json
    forecaster: Forecaster | None
    means: FittedTable | None = None
    volatility: Volatility | None = None


def save_fit(
    fitted: FittedMatrix | FittedCopula | None,
    model: Estimator,
    labels: Json,
    forecaster: Forecaster | None,
    path: PathLike,
    means: FittedTable | None = None,
    volatility: Volatility | None = None,
) -> None:
    holds = "copula" if isinstance(fitted, FittedCopula) else "matrix"
    with saving(holds, model, path) as (method, parameters, temporary):
        parts: Json = {} if fitted is None else {"matrix": fitted}
        if isinstance(fitted, FittedCopula):
            parts = _fields(fitted)
        if forecaster is not None:
            parts["shrinkage"] = _fields(forecaster.shrinkage)
            parts["memory"] = forecaster.memory and _fields(forecaster.memory)
        if means is not None:
            parts["means"] = means
        if volatility is not None:
            parts["volatility"] = _fields(volatility)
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
        return Loaded(_copula(fit), model, saved.labels, _forecaster(fit), None, _volatility(fit))


def _copula(fit: Json) -> FittedCopula:
    comparison = fit["comparison"] and Comparison(**fit["comparison"])
    # A file of format 2 has margins without tails.
    margins = tuple(m if isinstance(m, Marginal) else Marginal(m) for m in fit["margins"])
    added = "dead", "latent", "regressors", "named"
    later: Json = {name: fit[name] for name in added if name in fit}
    if blend := fit.get("blend"):
        families = tuple(Family(**own) for own in blend["families"])
        later["blend"] = Blend(**blend | {"families": families})
    if vine := fit.get("vine"):
        edges = tuple(Edge(**own | {"pair": _pair(own["pair"])}) for own in vine["edges"])
        later["vine"] = Vine(vine["width"], edges, vine["strays"])
    if counts := fit.get("counts"):
        later["counts"] = TailCounts(**counts | {"regions": Regions(**counts["regions"])})
    known = fit["matrix"], margins, fit["nuisance"], Family(**fit["family"]), comparison
    return FittedCopula(*known, **later)


def _pair(saved: Json) -> Pair:
    if "family" not in saved:
        return ConstantPair(**saved)
    return replace(VaryingPair(**saved), family=Family(**saved["family"]))


def _volatility(fit: Json) -> Volatility | None:
    if (saved := fit.get("volatility")) is None:
        return None
    volatility = Volatility(**saved | {"filters": tuple(Filter(**own) for own in saved["filters"])})
    np.arange(len(fit["margins"]))[volatility.errors > 0]
    return volatility


def _forecaster(fit: Json) -> Forecaster | None:
    if "shrinkage" not in fit:
        return None
    matrix, memory = fit["matrix"], fit["memory"] and Memory(**fit["memory"])
    forecaster = Forecaster(Shrinkage(**fit["shrinkage"]), memory)
    np.arange(len(matrix.variables))[forecaster.live]
    list(forecaster.at(matrix, matrix.anchors.take(slice(1))))
    return forecaster


def _fields(part: Any) -> Json:
    return {own.name: _plain(getattr(part, own.name)) for own in fields(part)}


def _plain(value: Any) -> Any:
    """The format's schema lies below these parts, so they are saved as their fields."""
    if isinstance(value, _AS_FIELDS):
        return _fields(value)
    return tuple(map(_plain, value)) if type(value) is tuple else value
