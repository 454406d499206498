"""The only classes that a saved model may hold, under the names that the format gives them.

A name is part of the format and stays when its class moves. Nothing is imported by a name that
comes from a file.
"""

from importlib import import_module

from ckt_dask.saving.archive import Refusal

TYPES = {
    "all-pairs": "pairs.modes.AllPairs",
    "anchored": "curves.anchors.Anchored",
    "anchored-spread": "curves.bands.AnchoredSpread",
    "band": "curves.bands.Band",
    "blend": "estimators.auto.Blend",
    "by-level": "curves.bands.ByLevel",
    "cells": "rows.cells.Cells",
    "committee": "estimators.pooled.Committee",
    "consecutive-pairs": "pairs.modes.ConsecutivePairs",
    "constancy-test": "inference.score_tests.ConstancyTest",
    "counts": "pooling.counting.Counts",
    "covariate": "rows.covariates.Covariate",
    "covariates": "rows.covariates.Covariates",
    "features": "curves.features.Features",
    "linear-curve": "curves.bands.LinearCurve",
    "linear-spread": "curves.bands.LinearSpread",
    "nearby-pairs": "pairs.modes.NearbyPairs",
    "neighbor-curve": "estimators.neighbor_search.NeighborCurve",
    "network-curve": "estimators.network.NetworkCurve",
    "points": "rows.tables.Points",
    "records": "rows.tables.Records",
    "scaling": "curves.scaling.Scaling",
    "spline-basis": "curves.spline_basis.SplineBasis",
    "standardised": "curves.features.Standardised",
    "support": "rows.support.Support",
    "tie-rule": "pooling.ties.TieRule",
    "tree-curve": "curves.trees.TreeCurve",
    "tree-nodes": "curves.trees.Nodes",
}
_NAMES = {f"ckt_dask.{home}": name for name, home in TYPES.items()}


def name_of(kind: type) -> str | None:
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def type_named(name: str) -> type:
    if name not in TYPES:
        raise Refusal(f"holds a part, {name!r}, that this version does not know. Upgrade ckt-dask.")
    module, _, attribute = TYPES[name].rpartition(".")
    return getattr(import_module(f"ckt_dask.{module}"), attribute)
