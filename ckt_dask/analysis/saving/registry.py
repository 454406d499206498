"""The only classes that a saved model may hold, under the names that the format gives them.

A name is part of the format and stays when its class moves. Nothing is imported by a name that
comes from a file.
"""

from importlib import import_module

from ckt_dask.analysis.saving.archive import Refusal

TYPES = {
    "all-pairs": "pairs.modes.AllPairs",
    "anchored": "inference.anchors.Anchored",
    "anchored-spread": "inference.bands.AnchoredSpread",
    "band": "inference.bands.Band",
    "blend": "estimators.auto.Blend",
    "by-level": "inference.bands.ByLevel",
    "cells": "pairs.cells.Cells",
    "committee": "estimators.resampled.Committee",
    "consecutive-pairs": "pairs.modes.ConsecutivePairs",
    "constancy-test": "inference.constancy.ConstancyTest",
    "counts": "pairs.engine.Counts",
    "covariate": "pairs.covariates.Covariate",
    "covariates": "pairs.covariates.Covariates",
    "features": "estimators.features.Features",
    "linear-curve": "inference.bands.LinearCurve",
    "linear-spread": "inference.bands.LinearSpread",
    "nearby-pairs": "pairs.modes.NearbyPairs",
    "neighbor-curve": "estimators.neighbor_search.NeighborCurve",
    "network-curve": "estimators.network.NetworkCurve",
    "points": "pairs.tables.Points",
    "records": "pairs.tables.Records",
    "scaling": "estimators.scaling.Scaling",
    "spline-basis": "estimators.spline_basis.SplineBasis",
    "standardised": "estimators.features.Standardised",
    "support": "pairs.support.Support",
    "tie-rule": "pairs.ties.TieRule",
    "tree-curve": "estimators.tree_curve.TreeCurve",
    "tree-nodes": "estimators.tree_curve.Nodes",
}
_NAMES = {f"ckt_dask.{home}": name for name, home in TYPES.items()}


def name_of(kind: type) -> str | None:
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def type_named(name: str) -> type:
    if name not in TYPES:
        raise Refusal(f"holds a part, {name!r}, that this version does not know. Upgrade ckt-dask.")
    module, _, attribute = TYPES[name].rpartition(".")
    return getattr(import_module(f"ckt_dask.{module}"), attribute)
