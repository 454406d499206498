"""Trees as plain arrays, whichever library grew them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.learning import sum_trees
from ckt_dask.model.curves.features import Features
from ckt_dask.rows.tables import Arrays, Points, concatenate

# So that a compiled call takes a fraction of a second, and can be interrupted.
_WALKS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Nodes(Arrays):
    """Rows above the threshold go to the second child. A leaf's feature is negative."""

    feature: Array
    threshold: Array
    children: Array
    value: Array


@dataclass(frozen=True)
class TreeCurve:
    """`scale` times the sum of the trees is tau, or its log-odds if `logit`."""

    features: Features
    roots: Array
    nodes: Nodes
    scale: float
    logit: bool

    @classmethod
    def of(cls, features: Features, trees: Sequence[Nodes], logit: bool = False) -> "TreeCurve":
        """Boosted trees add up on the logit scale; others are averaged."""
        sizes = [len(tree) for tree in trees]
        roots, nodes = np.cumsum([0, *sizes[:-1]]), concatenate(trees)
        children = nodes.children + np.repeat(roots, sizes)[:, None]
        joined = Nodes(nodes.feature, nodes.threshold, children, nodes.value)
        return cls(features, roots, joined, 1.0 if logit else 1 / len(trees), logit)

    def __post_init__(self) -> None:
        # The compiled walk trusts its indices, and these may come from a file.
        nodes, inner = self.nodes, np.flatnonzero(self.nodes.feature >= 0)
        sizes = {len(nodes.feature), len(nodes.threshold), len(nodes.children), len(nodes.value)}
        if not (
            len(sizes) == 1
            and nodes.children.shape[1:] == (2,)
            and {nodes.feature.ndim, nodes.threshold.ndim, nodes.value.ndim, self.roots.ndim} == {1}
            and {nodes.feature.dtype.kind, nodes.children.dtype.kind, self.roots.dtype.kind}
            == {"i"}
            and self.features.dummies.ndim == 2
            and len(self.roots)
            and (nodes.feature < len(self.features.names)).all()
            and (
                (inner[:, None] < nodes.children[inner]) & (nodes.children[inner] < len(nodes))
            ).all()
            and ((self.roots >= 0) & (self.roots < len(nodes))).all()
        ):
            raise InputError("The trees' nodes do not fit together.")

    def tau(self, points: Points) -> Array:
        nodes, numeric = self.nodes, numeric_columns(self.features, points)
        dummies, level = self.features.dummies, points.level
        unknown = dummies.size and ((level < 0) | (level >= len(dummies))).any()
        if unknown or numeric.shape[1] + dummies.shape[1] != len(self.features.names):
            raise InputError("The trees' features do not fit their names.")
        arrays = self.roots, nodes.feature, nodes.threshold, nodes.children, nodes.value
        total, length = np.empty(len(points)), max(_WALKS_AT_ONCE // len(self.roots), 1)
        for start in range(0, len(points), length):
            run = slice(start, start + length)
            total[run] = self.scale * sum_trees(*arrays, numeric[run], dummies, level[run])
        return np.tanh(total / 2) if self.logit else total


def numeric_columns(features: Features, points: Points) -> Array:
    """Trees split on 32-bit floats, so predictions must compare the same values."""
    return np.ascontiguousarray(features.numeric(points.z), np.float32)
