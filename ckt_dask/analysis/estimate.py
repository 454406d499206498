"""One call from a table to a labelled result."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ckt_dask.analysis.dataset import ColumnNames, Dataset, keeping_units, located, read_dataset
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.search.candidates import Candidate, candidates_of
from ckt_dask.codes import already_checked
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import make_model
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions


def estimate(
    data: Any,
    between: Sequence[Hashable],
    given: Hashable | Sequence[Hashable] = (),
    method: str | Estimator = "spline",
    sample_weight: Any = None,
    groups: Any = None,
    *,
    categorical: Hashable | Sequence[Hashable] = (),
    read_options: ReadOptions | None = None,
    adjust_for: Hashable | Sequence[Hashable] = (),
    time: Any = None,
    search: Mapping[str, Sequence[Any]] | None = None,
    storage_options: StorageOptions = None,
    **estimator_parameters: Any,
) -> Result:
    """Estimate Kendall's tau between two columns as a function of others.

    Parameters
    ----------
    data
        A pandas, Dask or polars DataFrame or an Arrow table; or a path or a URL, a folder, a
        pattern or a list of those.
    between
        The names of the two variables.
    given
        The name of the covariate that tau may vary with, or a list of names.
    method
        "spline", "auto", "logit", "probit", "tree", "forest", "knn", "network", "xgboost" or
        "kernel"; or an estimator, which is cloned. A method that takes its intervals from
        resampling gets ``n_resamples=20`` unless that is given.
    sample_weight, groups
        A column's name, or one value per row. `groups` marks rows that depend on each other, and
        may be several names: each combination of their values is then a group.
    categorical
        Covariates to treat as categories although they hold numbers.
    read_options
        What settles an ambiguous file.
    adjust_for
        Columns that are only removed from the two variables. With no `given`, tau is one number.
    time
        A column's name, or each row's date or number. Rows near in time may depend on each other.
    search
        Values to try for some of the method's parameters, as in ``{"smoothing": [1e-5, 1e-3]}``.
        The combination that does best on held-out rows is then fitted to them all.
    storage_options
        For URLs: the store's options, as fsspec takes them, such as ``{"anon": True}``.
    **estimator_parameters
        The method's parameters, such as ``ties="b"`` or ``cyclic={"hour": 24}``.

    Notes
    -----
    The quantity is defined in section 1 of Derumigny and Fermanian (2019), the paper
    that all these docstrings cite.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate
    >>> weather = datasets.load_weather()
    >>> variables = "temp_max", "precipitation"
    >>> result = estimate(weather, variables, "location", ties="b", time="date")
    >>> result.table()[["location", "tau"]].round(1)
       location  tau
    0  New York -0.1
    1   Seattle -0.3
    """
    model = make_model(method, estimator_parameters)
    candidates = [] if search is None else candidates_of(model, search, estimator_parameters)
    models = [candidate.model for candidate in candidates] or [model]
    roles = between, given, sample_weight, groups, categorical
    data = located(data, storage_options)
    dataset = dataset_for(models, data, roles, read_options, time, adjust_for)
    return fit_dataset(model, dataset, candidates)


def dataset_for(
    models: Sequence[Estimator],
    data: Any,
    roles: tuple[Any, Any, Any, Any, Any],
    options: ReadOptions | None,
    time: Any,
    adjust_for: Any,
    many: bool = False,
) -> Dataset:
    """`roles` are the variables, the covariates, the weights, the groups and the categories."""
    for model in models:
        options = keeping_units(options, data, bandwidth_of(model), model.cyclic)
    if isinstance(adjust_for, tuple) and not adjust_for:
        adjust_for = models[0].adjust_for
    return read_dataset(data, *roles, options, time, adjust_for, many)


def bandwidth_of(model: Estimator) -> Any:
    return getattr(getattr(model, "pairs", model), "bandwidth", None)


def fit_dataset(model: Estimator, dataset: Dataset, candidates: list[Candidate]) -> Result:
    """Fit the best of the candidates, or `model` if there are none."""
    record = None
    if candidates:
        from ckt_dask.analysis.search.choice import choose

        model, dataset, record = choose(candidates, dataset)
    with already_checked():
        model.set_params(adjust_for=dataset.adjust_for).fit(*dataset.arguments())
    return Result(model, **labels_of(dataset), search=record)


def labels_of(dataset: Dataset) -> dict[str, Any]:
    columns = {"weights": dataset.sample_weight, "groups": dataset.groups, "time": dataset.time}
    return {role: _label(column) for role, column in columns.items()}


def _label(column: Any) -> str | None:
    if column is None or isinstance(column, str):
        return column
    if isinstance(column, ColumnNames):
        return " and ".join(column)
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and hasattr(column, "to_frame") else "given values"
