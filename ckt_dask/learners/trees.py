"""Weighted classification trees on the pairs, alone or as the members of a forest."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ckt_dask.curves.features import Features
from ckt_dask.curves.trees import Nodes, TreeCurve, tree_columns
from ckt_dask.learners.validation import best
from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Records


def grow(records: Records, features: Features, n_leaves: int, used: Array | None = None) -> Nodes:
    """Grow a tree on all the columns, or on those in `used`."""
    columns = tree_columns(features, records)
    used = np.arange(columns.shape[1]) if used is None else used
    tree = _fitted(columns[:, used], records, n_leaves).tree_
    feature = np.where(tree.feature >= 0, used[tree.feature.clip(0)], -1)
    children = np.column_stack([tree.children_left, tree.children_right]).astype(np.int64)
    return Nodes(feature, tree.threshold.copy(), children, tree.value[:, 0, 0].copy())


def fit_tree(records: Records, features: Features, n_leaves: int) -> TreeCurve:
    return TreeCurve.of(features, [grow(records, features, n_leaves)])


def pruned_tree(records: Records, features: Features, most: int = 32) -> TreeCurve:
    """Keep the splits that earn more than their choice costs. Weights count independent pairs."""
    losses = losses_by_size(records, records, features, most)
    cost = 2 * np.log1p(records.weight.sum()) * np.arange(len(losses))
    return fit_tree(records, features, 1 + best(losses + cost))


def losses_by_size(train: Records, held: Records, features: Features, most: int) -> Array:
    """The held-out loss at 1, 2, ... leaves. Nodes are numbered in the order they were made."""
    fitted = _fitted(tree_columns(features, train), train, most)
    through, tree = fitted.decision_path(tree_columns(features, held)).T, fitted.tree_
    tau = tree.value[:, 0, 0]
    loss = tau * tau * (through @ held.weight) - 2 * tau * (through @ held.signed)
    split = np.flatnonzero(tree.children_left >= 0)
    split = split[np.argsort(tree.children_left[split])]
    change = loss[tree.children_left[split]] + loss[tree.children_right[split]] - loss[split]
    return np.cumsum(np.append(loss[0], change))


def grow_member(
    records: Records,
    seed: Any,
    features: Features,
    n_leaves: int,
    column_share: float,
    pair_share: float,
) -> Nodes:
    generator = np.random.default_rng(seed)
    # Every tree sees the levels: without them it would average across categories.
    n_numeric = len(features.names) - features.dummies.shape[1]
    chosen = generator.permutation(n_numeric)[: ceil(column_share * n_numeric - 1e-9)]
    used = np.append(np.sort(chosen), np.arange(n_numeric, len(features.names)))
    if pair_share < 1:
        records = _thin(records, pair_share, generator)
    return grow(records, features, n_leaves, used)


def _fitted(columns: Array, records: Records, n_leaves: int) -> DecisionTreeRegressor:
    # For two classes, a record's weighted variance of tau splits exactly as Gini impurity does.
    tree = DecisionTreeRegressor(
        max_leaf_nodes=max(n_leaves, 2),
        min_samples_split=2 if n_leaves > 1 else len(records) + 2,
        random_state=0,
    )
    # On these grids all sums are exact, so rounding cannot decide between equal splits.
    weight = np.ceil(records.weight / records.weight.max() * 2**16 - OFF_GRID)
    return tree.fit(
        columns,
        np.round(records.tau * 2**16 + (0.5 - OFF_GRID)) / 2**16,
        sample_weight=weight.clip(1),
    )


def _thin(records: Records, share: float, generator: np.random.Generator) -> Records:
    """Keep each pair with probability `share`, by drawing how many of a record's pairs stay."""
    # In a fixed order, so that the blocks do not decide which record gets which draw.
    records = records.take(np.lexsort((records.signed, *records.z.T, records.level)))
    count = np.maximum(np.round(records.count), 1).astype(np.int64)
    concordant = count * (1 + records.tau) / 2
    whole = np.floor(concordant + generator.random(len(count))).astype(np.int64).clip(0, count)
    up, down = generator.binomial(whole, share), generator.binomial(count - whole, share)
    each = records.weight / count
    thinned = replace(records, weight=each * (up + down), signed=each * (up - down))
    return thinned.take(up + down > 0) if (up + down).any() else records
