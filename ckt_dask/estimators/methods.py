"""The methods by name. Nothing heavy is imported, so that the command's help can list them."""

from collections.abc import Iterable
from difflib import get_close_matches
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from ckt_dask.errors import InputError

if TYPE_CHECKING:
    from ckt_dask.estimators.base import Estimator

# A class is named as text, so that it loads only when it is used.
METHODS: "dict[str, str | type[Estimator]]" = {
    "spline": "ckt_dask.estimators.spline:SplineCKT",
    "auto": "ckt_dask.estimators.auto:AutoCKT",
    "logit": "ckt_dask.estimators.linear:LogitCKT",
    "probit": "ckt_dask.estimators.linear:ProbitCKT",
    "tree": "ckt_dask.estimators.tree:TreeCKT",
    "forest": "ckt_dask.estimators.forest:ForestCKT",
    "knn": "ckt_dask.estimators.neighbors:KNeighborsCKT",
    "network": "ckt_dask.estimators.network:NeuralNetCKT",
    "xgboost": "ckt_dask.estimators.boosting:XGBoostCKT",
    "kernel": "ckt_dask.estimators.kernel:KernelCKT",
}
_MEASURES = "kendall", "spearman", "somers", "auc"
# The keywords of `estimate`, each with what other packages call it.
_MISTAKEN = {
    "given": "by conditional_on z",
    "adjust_for": "adjust covar covariates confounders controls partial",
    "sample_weight": "weights w wt pweights aweights",
    "counts": "freq frequencies freq_weights fweights",
    "groups": "cluster clusters id ids subject psu",
    "time": "date dates",
    "events": "event_observed status censored",
    "detected": "lod",
    "strata": "stratum stratify",
    "replicates": "repweights replicate_weights",
    "categorical": "categories factors",
    "measure": "metric statistic",
    "random_state": "seed rng",
}


def estimator_class(method: str) -> "type[Estimator]":
    if not (isinstance(method, str) and method in METHODS):
        measure = f"For that measure, pass measure={method!r}. " * (method in _MEASURES)
        raise InputError(
            f"There is no method {method!r}. {measure}Choose from {', '.join(METHODS)}."
        )
    kind = METHODS[method]
    return resolve_name(kind) if isinstance(kind, str) else kind


def method_of(model: "Estimator") -> str | None:
    """The name of a registered method, or None for any other class, a subclass included."""
    kind = type(model)
    own = kind, f"{kind.__module__}:{kind.__qualname__}"
    return next((method for method, registered in METHODS.items() if registered in own), None)


def did_you_mean(keyword: str, parameters: Iterable[str]) -> str:
    """A question that names the right keyword and ends in a space, or else nothing."""
    meant = {other: own for own, others in _MISTAKEN.items() for other in others.split()}
    meant |= {own: own for own in (*_MISTAKEN, *parameters) if own != keyword}
    close = get_close_matches(keyword.lower(), meant, 1, cutoff=0.8)
    return f"Did you mean {meant[close[0]]}=? " if close and meant[close[0]] != keyword else ""


def make_model(method: "str | Estimator", parameters: dict[str, Any]) -> "Estimator":
    """A checked, unfitted estimator."""
    from sklearn.base import clone

    from ckt_dask.estimators.base import Estimator, check_parameters

    model = clone(method) if isinstance(method, Estimator) else estimator_class(method)()
    if unknown := [name for name in parameters if name not in model.get_params()]:
        own = model.get_params(deep=False)
        hint = did_you_mean(unknown[0], own) or "Leave it out or choose another method. "
        raise InputError(
            f"{type(model).__name__} has no parameter {unknown[0]!r}. {hint}This method takes "
            f"{', '.join(own)}."
        )
    model.set_params(**parameters)
    check_parameters(model)
    return model
