"""From the names and values of a search to checked estimators."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, check_parameters
from ckt_dask.pairs.modes import MODES, as_mode, modes_with

MOST_CANDIDATES = 200
_ANOTHER_QUESTION = "changes what is estimated, so the scores could not be compared"
_NOT_SEARCHED = {
    "ties": _ANOTHER_QUESTION,
    "measure": _ANOTHER_QUESTION,
    "adjust_for": _ANOTHER_QUESTION,
    "as_is": _ANOTHER_QUESTION,
    "cyclic": "changes the pairs that a fit is scored on, so the scores could not be compared",
    "min_lag": "guards against dependent rows, which would flatter the score of a small one",
    "random_state": "only changes the noise, so the best would be luck",
}


@dataclass(frozen=True)
class Candidate:
    values: dict[str, object]
    model: Estimator


def candidates_of(model: Estimator, search: object, fixed: Collection[str]) -> list[Candidate]:
    """Every combination of the values. `fixed` names the parameters that the user has stated."""
    if not isinstance(search, Mapping) or not search:
        raise InputError(
            f"search={search!r} is not valid. Map each parameter's name to its values, as in "
            "{'smoothing': [1e-5, 1e-3]}."
        )
    if model.measure == "spearman":
        raise InputError(
            "A search scores the chance that a pair is concordant, which Spearman's rho does not "
            "give. Search on tau, and pass the chosen values with measure='spearman'."
        )
    for name in search:
        _check_name(model, name, fixed)
    grid = {name: _values(name, values) for name, values in search.items()}
    if (count := math.prod(map(len, grid.values()))) > MOST_CANDIDATES:
        raise InputError(
            f"search has {count:,} combinations, over the limit of {MOST_CANDIDATES}, and each "
            "takes five fits. Search a coarser grid first."
        )
    combinations = (dict(zip(grid, own, strict=True)) for own in product(*grid.values()))
    return [Candidate(values, _with_values(model, values)) for values in combinations]


def _check_name(model: Estimator, name: str, fixed: Collection[str]) -> None:
    if name in _NOT_SEARCHED:
        raise InputError(f"{name} cannot be searched: it {_NOT_SEARCHED[name]}. Give it one value.")
    known = list(model.get_params())
    if "pairs" in known:
        known += [field.name for kind in MODES.values() for field in fields(kind)]
    if name not in known:
        choices = ", ".join(own for own in dict.fromkeys(known) if own not in _NOT_SEARCHED)
        raise InputError(
            f"{type(model).__name__} has no parameter {name!r} to search. Choose from {choices}."
        )
    if name in fixed:
        raise InputError(f"{name} is both given a value and searched. Leave out one of the two.")


def _values(name: str, values: object) -> list[object]:
    if not isinstance(values, list | tuple | range | np.ndarray | pd.Series) or not len(values):
        raise InputError(f"search has {values!r} for {name}. Give a list of the values to try.")
    return values.tolist() if isinstance(values, np.ndarray | pd.Series) else list(values)


def _with_values(model: Estimator, values: dict[str, Any]) -> Estimator:
    own = {name: value for name, value in values.items() if name in model.get_params()}
    candidate = clone(model).set_params(**{k: clone(v, safe=False) for k, v in own.items()})
    if of_pairs := {name: value for name, value in values.items() if name not in own}:
        mode = as_mode(candidate.get_params()["pairs"])
        for name in of_pairs:
            if name not in {field.name for field in fields(mode)}:
                takers = modes_with(name)
                raise InputError(
                    f"{name} is a parameter of {' or '.join(takers)} pairs only. To search it, "
                    f"use pairs={takers[0]!r} (--pairs {takers[0]})."
                )
        candidate.set_params(pairs=replace(mode, **of_pairs))
    check_parameters(candidate)
    return candidate
