"""The columns that a learner sees at a point: a basis of the numeric covariates, and the levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from ckt_dask.checks import check_choice
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bases import BASES, column_names, expand
from ckt_dask.model.curves.scaling import Scaling, scalings
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.disclosure.places import FEWEST_SHARING
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points

_MOST_INTERACTIONS = 400


@dataclass(frozen=True)
class Features:
    """`basis` is a name, a function or a fitted transformer. `dummies` has a row for each level.

    With `crossed`, every dummy also multiplies every column of the basis. Those products are 0 for
    the `uncrossed` dummies, of rare levels: their means would show where those few rows lie.
    """

    basis: Any
    scalings: tuple[Scaling, ...]
    dummies: Array
    crossed: bool
    names: tuple[str, ...]
    uncrossed: tuple[int, ...] = ()

    @cached_property
    def marks(self) -> Array:
        """For each level, the numbers of its dummies that are 1, padded with -1."""
        counts = np.count_nonzero(self.dummies, axis=1)
        marks = np.full((len(counts), counts.max(initial=0)), -1)
        marks[np.arange(marks.shape[1]) < counts[:, None]] = np.nonzero(self.dummies)[1]
        return marks

    @cached_property
    def exclusive(self) -> Array:
        """Many dummies of which no level has two: as a rule, those of the largest category."""
        taken, chosen = np.zeros(len(self.dummies), bool), []
        for dummy in np.argsort(self.dummies.sum(axis=0), kind="stable"):
            if not taken[levels := self.dummies[:, dummy] != 0].any():
                taken |= levels
                chosen.append(dummy)
        return np.sort(np.array(chosen, np.int64))

    def numeric(self, z: Array) -> Array:
        if not self.scalings:
            return np.zeros((len(z), 0))
        if not isinstance(self.basis, str):
            return _custom(self.basis, z)
        parts = zip(self.scalings, z.T, strict=True)
        return np.column_stack([c for s, x in parts for c in expand(self.basis, s(x), s.cyclic)])

    def columns(self, points: Points) -> Array:
        numeric = self.numeric(points.z)
        if not self.dummies.size:
            return numeric
        dummies = self.dummies[points.level]
        if not self.crossed:
            return np.hstack([numeric, dummies])
        factors = dummies.copy()
        factors[:, list(self.uncrossed)] = 0
        return np.hstack([numeric, dummies, *(numeric * dummy[:, None] for dummy in factors.T)])


@dataclass(frozen=True)
class Standardised:
    """An intercept, then the features centred and scaled over the pairs."""

    features: Features
    mean: Array
    factor: Array

    def columns(self, points: Points) -> Array:
        out = np.ones((len(points), 1 + len(self.mean)), order="F")
        out[:, 1:] = (self.features.columns(points) - self.mean) * self.factor
        return out

    def to_basis(self) -> Array:
        """The matrix that turns coefficients into the intercept and those of the basis itself."""
        matrix = np.diag(np.append(1.0, self.factor))
        matrix[0, 1:] = -self.mean * self.factor
        return matrix


def check_basis(basis: Any) -> None:
    if not (callable(basis) or hasattr(basis, "transform")):
        check_choice("basis", basis, ["auto", *BASES])


def make_features(
    covariates: Covariates, support: Support, sample: Points, basis: Any, paper: str, linear: bool
) -> Features:
    """`paper` is what "auto" means for one covariate. A `linear` model gets a curve per level."""
    automatic = isinstance(basis, str) and basis == "auto"
    if automatic:
        basis = paper if len(covariates.numeric) == 1 else "psi1"
    elif hasattr(basis, "transform") and covariates.numeric:
        basis = clone(basis).fit(sample.z)
    scaled = scalings(support.overall, covariates.periods, automatic)[: len(covariates.numeric)]
    if isinstance(basis, str):
        names = [n for c in covariates.numeric for n in column_names(basis, c.name, c.period > 0)]
    else:
        width = _custom(basis, sample.z[:100]).shape[1] if scaled else 0
        names = [f"basis {j + 1}" for j in range(width)]

    labels = [
        [
            f"{column.name}={label}"
            for column, label in zip(covariates.categorical, level, strict=True)
        ]
        for level in covariates.levels
    ]
    if linear:
        # The first level is the baseline.
        dummies, marks = np.eye(len(labels))[:, 1:], [", ".join(level) for level in labels[1:]]
    elif not covariates.columns:
        # Trees and classifiers refuse a table with no column.
        dummies, marks = np.ones((1, 1)), ["constant"]
    else:
        marks = list(dict.fromkeys(mark for level in labels for mark in level))
        dummies, number = np.zeros((len(labels), len(marks))), {m: j for j, m in enumerate(marks)}
        for row, level in zip(dummies, labels, strict=True):
            row[[number[mark] for mark in level]] = 1.0
    crossed = linear and len(marks) * len(names) <= _MOST_INTERACTIONS
    products = [f"{name} x {mark}" for mark in marks for name in names] if crossed else []
    rare = np.flatnonzero(support.rows[1:] < FEWEST_SHARING).tolist() if crossed else []
    return Features(basis, scaled, dummies, crossed, (*names, *marks, *products), tuple(rare))


def _custom(basis: Any, z: Array) -> Array:
    if not len(z):
        return np.empty((0, _custom(basis, np.ones((1, z.shape[1]))).shape[1]))
    out = basis.transform(z) if hasattr(basis, "transform") else basis(z.copy())
    out = np.asarray(out.toarray() if hasattr(out, "toarray") else out, float)
    out = out[:, None] if out.ndim == 1 else out
    if out.ndim != 2 or len(out) != len(z) or not out.size or not np.isfinite(out).all():
        raise InputError(
            f"The basis turned midpoints of shape {z.shape} into shape {out.shape}, or gave NaN "
            "or infinity. Make it return finite columns, with one row per midpoint."
        )
    return out
