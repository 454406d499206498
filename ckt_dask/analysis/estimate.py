"""One call from a table to a labelled result."""

from collections.abc import Hashable, Sequence
from typing import Any

from ckt_dask.analysis.dataset import Sample, keeping_units, read_sample
from ckt_dask.analysis.result import Result
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import make_model
from ckt_dask.files.options import ReadOptions


def estimate(
    data: Any,
    between: Sequence[Hashable],
    given: Hashable | Sequence[Hashable],
    method: str | Estimator = "spline",
    sample_weight: Any = None,
    groups: Any = None,
    *,
    categorical: Hashable | Sequence[Hashable] = (),
    read_options: ReadOptions | None = None,
    **estimator_parameters: Any,
) -> Result:
    """Estimate Kendall's tau between two columns as a function of others.

    Parameters
    ----------
    data
        A pandas, Dask or polars DataFrame or an Arrow table; or a path, a folder, a pattern or a
        list of those.
    between
        The names of the two variables.
    given
        The name of the covariate, or a list of names.
    method
        "spline", "auto", "logit", "probit", "tree", "forest", "knn", "network", "xgboost" or
        "kernel"; or an estimator, which is cloned. A method that takes its intervals from
        resampling gets ``n_resamples=20`` unless that is given.
    sample_weight, groups
        A column's name, or one value per row. `groups` marks rows that depend on each other.
    categorical
        Covariates to treat as categories although they hold numbers.
    read_options
        What settles an ambiguous file.
    **estimator_parameters
        The method's parameters, such as ``ties="b"`` or ``cyclic={"hour": 24}``.
    """
    model = make_model(method, estimator_parameters)
    bandwidth = getattr(getattr(model, "pairs", model), "bandwidth", None)
    read_options = keeping_units(read_options, data, bandwidth, model.cyclic)
    sample = read_sample(data, between, given, sample_weight, groups, categorical, read_options)
    return fit_sample(model, sample)


def fit_sample(model: Estimator, sample: Sample) -> Result:
    model.fit(*sample.arguments())
    return Result(model, weights=_label(sample.sample_weight), groups=_label(sample.groups))


def _label(column: Any) -> str | None:
    if column is None or isinstance(column, str):
        return column
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and hasattr(column, "to_frame") else "given values"
