"""The methods by name. Nothing heavy is imported, so that the command's help can list them."""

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


def estimator_class(method: str) -> "type[Estimator]":
    if not (isinstance(method, str) and method in METHODS):
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    kind = METHODS[method]
    return resolve_name(kind) if isinstance(kind, str) else kind


def method_of(model: "Estimator") -> str | None:
    """The name of a registered method, or None for any other class, a subclass included."""
    kind = type(model)
    own = kind, f"{kind.__module__}:{kind.__qualname__}"
    return next((method for method, registered in METHODS.items() if registered in own), None)


def make_model(method: "str | Estimator", parameters: dict[str, Any]) -> "Estimator":
    """A checked, unfitted estimator."""
    from sklearn.base import clone

    from ckt_dask.estimators.base import Estimator, check_parameters

    model = clone(method) if isinstance(method, Estimator) else estimator_class(method)()
    if unknown := [name for name in parameters if name not in model.get_params()]:
        raise InputError(
            f"{type(model).__name__} has no parameter {unknown[0]!r}. Leave it out or choose "
            f"another method; this one takes {', '.join(model.get_params(deep=False))}."
        )
    model.set_params(**parameters)
    check_parameters(model)
    return model
