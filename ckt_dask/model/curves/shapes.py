"""The curves that learners return. Each gives tau at any points."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import nearest_taus
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.spline_basis import has_many_labels
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.links import LINKS

# About half a second of a compiled search: records, times their columns and sizes, times points.
_STEPS_AT_ONCE = 50_000_000


def logit(tau: Array) -> Array:
    """The log-odds of a concordant pair."""
    return 2 * np.arctanh(np.clip(tau, -1 + 1e-12, 1 - 1e-12))


class Curve(Protocol):
    def tau(self, points: Points) -> Array: ...


@dataclass(frozen=True)
class LinearCurve:
    """Tau through a link from `design.columns(points) @ coef`."""

    design: Any
    link: str
    coef: Array

    def tau(self, points: Points) -> Array:
        design, link = self.design, LINKS[self.link]
        if has_many_labels(design) and design.common.has_quick_predictor(1, len(points)):
            return link.tau(design.predictor(points, self.coef[None])[0])
        return link.tau(self.columns(points) @ self.coef)

    def columns(self, points: Points) -> Any:
        """The design's. Those of many labels, which are mostly 0, come as a sparse matrix."""
        if not has_many_labels(self.design):
            return self.design.columns(points)
        values, numbers = self.design.own_columns(points)
        # A sparse product checks no bounds, and a saved curve may be damaged.
        if numbers.min() < 0 or numbers.max() != len(self.coef) - 1:
            raise ValueError("a spline's arrays have the wrong shape")
        index = np.int32 if values.size < 2**31 else np.int64
        starts = np.arange(len(points) + 1, dtype=index) * values.shape[1]
        entries = values.ravel(), numbers.astype(index)[points.level].ravel(), starts
        return sparse.csr_array(entries, (len(points), len(self.coef)))


@dataclass(frozen=True)
class ByLevel:
    """A curve, or a spread, for each level. None stands for a level with no pairs.

    Levels that were fitted together hold the same object. Different objects are independent.
    """

    parts: tuple[Any, ...]

    def tau(self, points: Points) -> Array:
        tau = np.zeros(len(points))
        for part, own in self._split(points):
            tau[own] = part.tau(points.take(own))
        return tau

    def bounds(self, points: Points, tau: Array, critical: float) -> tuple[Array, Array]:
        lower, upper = -np.ones(len(points)), np.ones(len(points))
        for part, own in self._split(points):
            lower[own], upper[own] = part.bounds(points.take(own), tau[own], critical)
        return lower, upper

    def combine(self, points: Points, tau: Array, weights: Array) -> tuple[Array, Array]:
        sums = np.zeros((2, len(weights)))
        for part, own in self._split(points):
            sums += part.combine(points.take(own), tau[own], weights[:, own])
        return sums[0], sums[1]

    def _split(self, points: Points) -> list[tuple[Any, Array]]:
        """Each part that some of the points fall in, with their indices."""
        indices = defaultdict(list)
        for level, own in points.by_level():
            indices[id(self.parts[level])].append(own)
        parts = {id(part): part for part in self.parts if part is not None}
        return [(parts[key], np.concatenate(own)) for key, own in indices.items() if key in parts]


@dataclass(frozen=True)
class Committee:
    """The members' mean, or their median."""

    members: tuple[Curve, ...]
    median: bool = False

    def tau(self, points: Points) -> Array:
        taus = [member.tau(points) for member in self.members]
        return np.median(taus, axis=0) if self.median else np.mean(taus, axis=0)


@dataclass(frozen=True)
class Blend:
    curves: tuple[Curve, ...]
    weights: Array

    def tau(self, points: Points) -> Array:
        return self.weights @ np.array([curve.tau(points) for curve in self.curves])


@dataclass(frozen=True)
class NetworkCurve:
    inputs: Standardised
    hidden: Array
    output: Array

    def tau(self, points: Points) -> Array:
        # The dummies' part depends only on the level, so their columns need not be made.
        inputs, numeric = self.inputs, self.inputs.features.numeric(points.z)
        slopes, width = (self.hidden[:, 1:] * inputs.factor).T, numeric.shape[1]
        units = (numeric - inputs.mean[:width]) @ slopes[:width] + self.hidden[:, 0]
        if len(slopes) > width:
            levels, level = np.unique(points.level, return_inverse=True)
            dummies = inputs.features.dummies[levels] - inputs.mean[width:]
            units += (dummies @ slopes[width:])[level]
        return np.tanh((self.output[0] + np.tanh(units) @ self.output[1:]) / 2)


@dataclass(frozen=True)
class ClassifierCurve:
    features: Features
    classifier: Any

    def tau(self, points: Points) -> Array:
        shares = self.classifier.predict_proba(self.features.columns(points))
        return shares @ (2.0 * np.asarray(self.classifier.classes_) - 1)


@dataclass(frozen=True)
class NeighborCurve:
    """`sizes` holds the number of neighbours in each of the `parts`."""

    features: Features
    records: Records
    parts: Cells
    sizes: Array

    def tau(self, points: Points) -> Array:
        return self.search(points, self.wanted(points)[:, None])[:, 0]

    def wanted(self, points: Points) -> Array:
        # The compiled walk trusts its indices, and the parts may come from a file.
        axes = self.parts.axis
        if points.level.max(initial=0) >= len(axes) or axes.max() >= points.z.shape[1]:
            raise InputError("The model's parts do not fit its covariates.")
        return self.sizes[self.parts.locate(points.level, points.z)]

    def search(self, points: Points, wanted: Array) -> Array:
        """Tau at each point, for each entry in its row of `wanted`."""
        out = np.zeros(wanted.shape)
        for level, own in points.by_level():
            records = self.records.take(self.records.level == level)
            columns = np.ascontiguousarray(self.features.numeric(records.z).T)
            queries = np.ascontiguousarray(self.features.numeric(points.z[own]))
            if len(columns) != queries.shape[1]:
                raise InputError("The model's records do not fit its covariates.")
            sums = records.count, records.weight, records.signed
            length = max(_STEPS_AT_ONCE // ((columns.size + 1) * wanted.shape[1]), 1)
            for start in range(0, len(own), length):
                run = slice(start, start + length)
                out[own[run]] = nearest_taus(columns, *sums, queries[run], wanted[own[run]])
        return out
