"""One weighted classification tree on the pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ckt_dask.checks import check_count
from ckt_dask.curves.features import Features, check_basis, make_features
from ckt_dask.curves.trees import Nodes, TreeCurve, tree_columns
from ckt_dask.estimators.pooled import Learner, ResampledEstimator
from ckt_dask.estimators.validation import best, held_out_losses
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.rows.tables import Records


@dataclass(eq=False, repr=False)
class TreeCKT(ResampledEstimator):
    """A step function: one tree, grown best split first.

    Parameters
    ----------
    basis : as in `LogitCKT`
    max_leaf_nodes : "cv" or int

    Attributes
    ----------
    max_leaf_nodes_ : the number of leaves allowed.
    """

    basis: Any = "auto"
    max_leaf_nodes: int | str = "cv"

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("max_leaf_nodes", self.max_leaf_nodes, 1, ["cv"])

    def _folds(self, seed: int) -> list[Subset]:
        return folds(seed) if isinstance(self.max_leaf_nodes, str) else []

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        features, leaves = make_features(pairs, self.basis, "psi6"), self.max_leaf_nodes
        n_leaves = choose_leaves(pairs, features) if isinstance(leaves, str) else int(leaves)

        def learn(pairs: PairSet, n_members: int) -> TreeCurve:
            size = {"features": features, "n_leaves": n_leaves}
            return TreeCurve.of(
                features, [pairs.runner.call("Fitting", grow, pairs.records(), **size)]
            )

        return learn, {"max_leaf_nodes_": n_leaves}

    def _details(self) -> dict[str, str]:
        return {"Size": f"at most {vars(self)['max_leaf_nodes_']} leaves"}


def choose_leaves(pairs: PairSet, features: Features) -> int:
    most = int(4 * pairs.found.n_rows**0.4) + 2 * len(pairs.covariates.levels)
    return 1 + best(held_out_losses(pairs, N_FOLDS, _losses_by_size, features=features, most=most))


def grow(records: Records, features: Features, n_leaves: int, used: Array | None = None) -> Nodes:
    """Grow a tree on all the columns, or on those in `used`."""
    columns = tree_columns(features, records)
    used = np.arange(columns.shape[1]) if used is None else used
    tree = _fitted(columns[:, used], records, n_leaves).tree_
    feature = np.where(tree.feature >= 0, used[tree.feature.clip(0)], -1)
    children = np.column_stack([tree.children_left, tree.children_right]).astype(np.int64)
    return Nodes(feature, tree.threshold.copy(), children, tree.value[:, 0, 0].copy())


def pruned_tree(records: Records, features: Features, most: int = 32) -> TreeCurve:
    """Keep the splits that earn more than their choice costs. Weights count independent pairs."""
    losses = _losses_by_size(records, records, features, most)
    cost = 2 * np.log1p(records.weight.sum()) * np.arange(len(losses))
    return TreeCurve.of(features, [grow(records, features, 1 + best(losses + cost))])


def _fitted(columns: Array, records: Records, n_leaves: int) -> DecisionTreeRegressor:
    # For two classes, a record's weighted variance of tau splits exactly as Gini impurity does.
    tree = DecisionTreeRegressor(
        max_leaf_nodes=max(n_leaves, 2),
        min_samples_split=2 if n_leaves > 1 else len(records) + 2,
        random_state=0,
    )
    # On these grids all sums are exact, so rounding cannot decide between equal splits.
    weight = np.ceil(records.weight / records.weight.max() * 2**16 - 0.382)
    return tree.fit(
        columns, np.round(records.tau * 2**16 + 0.118) / 2**16, sample_weight=weight.clip(1)
    )


def _losses_by_size(train: Records, held: Records, features: Features, most: int) -> Array:
    """The held-out loss at 1, 2, ... leaves. Nodes are numbered in the order they were made."""
    fitted = _fitted(tree_columns(features, train), train, most)
    through, tree = fitted.decision_path(tree_columns(features, held)).T, fitted.tree_
    tau = tree.value[:, 0, 0]
    loss = tau * tau * (through @ held.weight) - 2 * tau * (through @ held.signed)
    split = np.flatnonzero(tree.children_left >= 0)
    split = split[np.argsort(tree.children_left[split])]
    change = loss[tree.children_left[split]] + loss[tree.children_right[split]] - loss[split]
    return np.cumsum(np.append(loss[0], change))
