"""Open any saved file: a model, a matrix or a copula."""

from typing import Any

from ckt_dask.analysis.result import load_result
from ckt_dask.files.sources import PathLike
from ckt_dask.saving.models import NotAModel


def load(path: PathLike) -> Any:
    """Read a result, a matrix or a copula that was saved, in this or an earlier release.

    Parameters
    ----------
    path
        The file's name.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate, load
    >>> weather = datasets.load_weather()
    >>> result = estimate(weather, ("temp_max", "precipitation"), "location", ties="b")
    >>> result.save("weather.ckt")
    >>> load("weather.ckt").table().equals(result.table())
    True
    """
    try:
        return load_result(path)
    except NotAModel:
        from ckt_dask.analysis.matrix.copula import Copula
        from ckt_dask.analysis.matrix.result import Matrix
        from ckt_dask.analysis.matrix.storage import load_fit
        from ckt_dask.curves.matrix import FittedMatrix
    fitted, *about = load_fit(path)
    kind: Any = Matrix if isinstance(fitted, FittedMatrix) else Copula
    return kind(fitted, *about)
