"""Open any saved file: a model, a regression, a matrix or a copula."""

import os
from typing import Any

from ckt_dask.analysis.result import LABELS, Result
from ckt_dask.analysis.storage import load_model
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.files.remote.transfers import local_copy
from ckt_dask.saving.archive import reading
from ckt_dask.saving.models import NotAModel
from ckt_dask.saving.parts import read_parts


def load(path: PathLike, storage_options: StorageOptions = None) -> Any:
    """Read a result, a regression, a matrix or a copula that this or an earlier release saved.

    Parameters
    ----------
    path
        The file's name or URL.
    storage_options
        For a URL: the store's options, as fsspec takes them.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate, load
    >>> weather = datasets.load_weather()
    >>> result = estimate(weather, ("temp_max", "precipitation"), "location")
    >>> result.save("weather.ckt")
    >>> load("weather.ckt").table().equals(result.table())
    True
    """
    with local_copy(locate(path, storage_options)) as local:
        try:
            model, labels = load_model(local)
        except NotAModel:
            return _load_parts(local)
    return Result(model, *map(labels.get, LABELS))


def _load_parts(path: str | os.PathLike[str]) -> Any:
    """These import more than a single curve needs."""
    from ckt_dask.analysis.matrix.copula import Copula
    from ckt_dask.analysis.matrix.result import Matrix
    from ckt_dask.analysis.matrix.storage import load_fit
    from ckt_dask.analysis.matrix.wide import WideMatrix
    from ckt_dask.analysis.regression.result import load_regression
    from ckt_dask.copulas.fitted import FittedCopula

    saved = read_parts(path)
    if saved.holds == "regression":
        with reading(path):
            return load_regression(saved)
    fitted, model, labels, forecaster, means, volatility = load_fit(saved, path)
    if isinstance(fitted, FittedCopula):
        return Copula(fitted, model, labels, forecaster, volatility)
    curves = None if fitted is None else Matrix(fitted, model, labels, forecaster)
    return curves if means is None else WideMatrix(means, model, labels, curves=curves)
