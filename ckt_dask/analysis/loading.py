"""Open any saved file: a model, a matrix or a copula."""

from typing import Any

from ckt_dask.analysis.result import LABELS, Result
from ckt_dask.analysis.storage import load_model
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.files.remote.transfers import local_copy
from ckt_dask.saving.models import NotAModel


def load(path: PathLike, storage_options: StorageOptions = None) -> Any:
    """Read a result, a matrix or a copula that was saved, in this or an earlier release.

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
            return Result(model, *map(labels.get, LABELS))
        except NotAModel:
            from ckt_dask.analysis.matrix.copula import Copula
            from ckt_dask.analysis.matrix.result import Matrix
            from ckt_dask.analysis.matrix.storage import load_fit
            from ckt_dask.model.matrix import FittedMatrix
        fitted, model, labels, forecaster = load_fit(local)
    if isinstance(fitted, FittedMatrix):
        return Matrix(fitted, model, labels, forecaster)
    return Copula(fitted, model, labels, forecaster)
