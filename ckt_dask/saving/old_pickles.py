"""Load the pickles of release 1.0, which name our classes by the modules that held them then."""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import numpy as np

from ckt_dask.model.curves.bands import Band
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.tables import Rows
from ckt_dask.saving.migrations import FORMAT_1_MEMBERS, format_1_attributes, format_1_parameters
from ckt_dask.saving.old_fits import from_flat_fit
from ckt_dask.saving.pilot import PilotSpread

# For each module of that release: the classes that a pickle can name, by their present module.
_MOVED = {
    "estimators.auto": {"model.curves.shapes": "Blend"},
    "estimators.classifier": {"model.curves.shapes": "ClassifierCurve"},
    "estimators.features": {"model.curves.features": "Features Standardised"},
    "estimators.held": {"execution.held": "Held"},
    "estimators.kernel": {"engine.exact": "ExactKernelCurve"},
    "estimators.kernel_sums": {"learners.kernel": "Smoother"},
    "estimators.neighbor_search": {
        "model.curves.shapes": "NeighborCurve",
        "engine.exact": "BlockSearch",
    },
    "estimators.network": {"model.curves.shapes": "NetworkCurve"},
    "estimators.resampled": {"model.curves.shapes": "Committee"},
    "estimators.scaling": {"model.curves.scaling": "Scaling"},
    "estimators.spline_basis": {"model.curves.spline_basis": "SplineBasis"},
    "estimators.tree_curve": {"model.curves.trees": "Nodes TreeCurve"},
    "inference": {},
    "inference.anchors": {"model.curves.anchors": "Anchored"},
    "inference.bands": {
        "model.curves.bands": "LinearSpread",
        "model.curves.shapes": "ByLevel LinearCurve",
    },
    "inference.constancy": {"model.fitted": "ConstancyTest"},
    "pairs.cells": {"rows.cells": "Cells"},
    "pairs.covariates": {"rows.covariates": "Covariate Covariates"},
    "pairs.engine": {"model.fitted": "Counts"},
    "pairs.support": {"rows.support": "Support"},
    "pairs.tables": {"rows.tables": "Points Records"},
    "pairs.ties": {"measures.ties": "TieRule"},
}


class _OldRows(Rows):
    """An exact kernel's rows, which had a field for each variable."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        y = np.column_stack([state.pop("x1"), state.pop("x2")])
        vars(self).update(vars(Rows(y=y, **state)))
        object.__setattr__(self, "__class__", Rows)


class _OldBand(Band):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Band(state["spread"], state["maxima"], state["freedom"])))
        object.__setattr__(self, "__class__", Band)


_RENAMED = {"Rows": _OldRows, "Band": _OldBand, "AnchoredSpread": PilotSpread}


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` by which a module still gives the classes that have left it."""

    def find(name: str) -> Any:
        if name in _RENAMED:
            return _RENAMED[name]
        for home, names in _MOVED[module.removeprefix("ckt_dask.")].items():
            if name in names.split():
                return resolve_name(f"ckt_dask.{home}:{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def restore_old_modules() -> None:
    """Stand in for the modules that are gone."""
    for old in (f"ckt_dask.{name}" for name in _MOVED):
        if old not in sys.modules and find_spec(old) is None:
            sys.modules[old] = ModuleType(old)
            # With a path, one that was a package may be searched for its modules.
            vars(sys.modules[old]).update(__getattr__=moved_from(old), __path__=[])


def migrate_state(state: dict[str, Any]) -> tuple[dict[str, Any], Fitted | None]:
    """An estimator's parameters, and its fit if it had one."""
    members = {k: v for k, v in state.items() if not k.endswith("_") and k != "_sklearn_version"}
    if "_curve_" not in state:
        return members, None
    parts = {name: state[member] for name, member in FORMAT_1_MEMBERS.items()}
    return format_1_parameters(members), from_flat_fit(
        **parts, rule=state["ties"], attributes=format_1_attributes(state)
    )
