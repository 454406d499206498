"""Refuse a measure, or censored times, that an estimator cannot give."""

from typing import TYPE_CHECKING

from ckt_dask.checks import check_choice
from ckt_dask.errors import InputError
from ckt_dask.measures.definitions import NAMES
from ckt_dask.pairs.modes import NearbyPairs, as_mode

if TYPE_CHECKING:
    from ckt_dask.estimators.base import Estimator


def check_measure(model: "Estimator") -> None:
    check_choice("measure", model.measure, NAMES)
    if model.measure != "kendall" and model.ties == "drop":
        raise InputError(
            f"ties='drop' is for Kendall's tau, and measure={model.measure!r} has its own way "
            "with ties. Leave out one of the two."
        )
    if model.measure == "spearman":
        _check_labelled(model, "Spearman's rho")
        if model.margins is None:
            raise InputError(
                "Spearman's rho is made of the margins' conditional ranks, so it needs the "
                "margins. Leave out margins=None."
            )


def check_censorable(model: "Estimator") -> None:
    if model.measure == "spearman":
        raise InputError(
            "Spearman's rho needs every row's rank, which a censored time lacks. With events, use "
            "measure='kendall', 'somers' or 'auc'."
        )
    _check_labelled(model, "a measure of censored times")


def _check_labelled(model: "Estimator", what: str) -> None:
    """Only nearby pairs take labels other than plain signs, and only on their way into cells."""
    if (pairs := getattr(model, "pairs", None)) is None:
        problem, remedy = f"{type(model).__name__} weighs signs itself, so it", "another method"
    elif not isinstance(as_mode(pairs), NearbyPairs):
        problem, remedy = f"pairs={pairs!r}", "pairs='nearby', with no bandwidth"
    elif model.max_cells is None:
        problem, remedy = "max_cells=None", "max_cells='auto'"
    else:
        return
    raise InputError(f"{problem} cannot give {what}. Use {remedy}.")
