"""The methods by name. Nothing heavy is imported, so that the command's help can list them."""

from typing import TYPE_CHECKING, Any

import ckt_dask
from ckt_dask.errors import InputError

if TYPE_CHECKING:
    from ckt_dask.estimators.base import Estimator

METHODS = {
    "spline": "SplineCKT",
    "auto": "AutoCKT",
    "logit": "LogitCKT",
    "probit": "ProbitCKT",
    "tree": "TreeCKT",
    "forest": "ForestCKT",
    "knn": "KNeighborsCKT",
    "network": "NeuralNetCKT",
    "xgboost": "XGBoostCKT",
    "kernel": "KernelCKT",
}
RESAMPLES = 20


def estimator_class(method: str) -> "type[Estimator]":
    if not (isinstance(method, str) and method in METHODS):
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    return getattr(ckt_dask, METHODS[method])


def method_of(model: "Estimator") -> str | None:
    """The name of a built-in method, or None for any other class, a subclass included."""
    for method, name in METHODS.items():
        if type(model).__name__ == name and type(model) is estimator_class(method):
            return method
    return None


def make_model(method: "str | Estimator", parameters: dict[str, Any]) -> "Estimator":
    """A checked, unfitted estimator. One made from a name has its intervals turned on."""
    from sklearn.base import clone

    from ckt_dask.estimators.base import Estimator

    if isinstance(method, Estimator):
        model = clone(method)
    else:
        model = estimator_class(method)()
        if "n_resamples" in model.get_params():
            parameters = {"n_resamples": RESAMPLES} | parameters
    if unknown := [name for name in parameters if name not in model.get_params()]:
        raise InputError(
            f"{type(model).__name__} has no parameter {unknown[0]!r}. Leave it out or choose "
            f"another method; this one takes {', '.join(model.get_params(deep=False))}."
        )
    model.set_params(**parameters)
    model._check()
    model._mode()
    return model
