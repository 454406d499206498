"""Weighted classification trees on the pairs, alone or as the members of a forest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.growing import (
    CHILD,
    FEATURE,
    MEAN,
    START,
    STOP,
    THRESHOLD,
    grow_nodes,
    keep_weighted,
    sums_on_grids,
)
from ckt_dask.model.curves.features import Features
from ckt_dask.model.curves.trees import Nodes, TreeCurve, numeric_columns
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.validation import best


@dataclass(frozen=True)
class Sorted:
    """Some points' features, in the form that `loops.growing` takes for any tree on them."""

    columns: Array
    order: Array
    marks: Array
    n_dummies: int

    @classmethod
    def of(cls, points: Points, features: Features) -> "Sorted":
        columns = np.ascontiguousarray(numeric_columns(features, points).T, float)
        order = np.argsort(columns) if len(columns) else np.arange(len(points))[None]
        return cls(columns, order, features.marks[points.level], features.dummies.shape[1])

    def grow(self, records: Records, n_leaves: int, used: Array | None = None) -> Nodes:
        """A tree on the dummies, and on all the numeric columns or those in `used`.

        `records` lie at the points, and may have no weight. For two classes, a record's weighted
        variance of tau splits exactly as Gini impurity does.
        """
        used = np.arange(len(self.columns)) if used is None else used
        sums = sums_on_grids(records.weight, records.signed)
        order = keep_weighted(
            self.order, used if len(used) else np.zeros(1, np.int64), records.weight
        )
        n_records, by_mark = order.shape[1] - 1, np.empty((self.n_dummies + 1, 2))
        most = 2 * min(n_leaves, n_records) - 1
        links, values = np.full((most, 4), -1), np.zeros((most, 3))
        links[0, START], links[0, STOP] = 0, n_records
        state = self.columns[used], self.marks, order, sums, by_mark, links, values
        n_nodes, before = 0, -1
        while before < n_nodes < most:
            before, n_nodes = n_nodes, grow_nodes(*state, n_nodes)
        links, values = links[:n_nodes], values[:n_nodes]
        split, feature = links[:, CHILD] >= 0, links[:, FEATURE] + len(self.columns) - len(used)
        numeric = split & (links[:, FEATURE] < len(used))
        feature[numeric], feature[~split] = used[links[numeric, FEATURE]], -1
        children = links[:, CHILD, None] + split[:, None] * np.arange(2)
        return Nodes(feature, values[:, THRESHOLD] * split, children, values[:, MEAN].copy())


def fit_tree(records: Records, features: Features, n_leaves: int) -> TreeCurve:
    return TreeCurve.of(features, [Sorted.of(records, features).grow(records, n_leaves)])


def pruned_tree(records: Records, features: Features, most: int = 32) -> TreeCurve:
    """Keep the splits that earn more than their choice costs. Weights count independent pairs."""
    losses = losses_by_size(records, records, features, most)
    cost = 2 * np.log1p(records.weight.sum()) * np.arange(len(losses))
    return fit_tree(records, features, 1 + best(losses + cost))


def losses_by_size(train: Records, held: Records, features: Features, most: int) -> Array:
    """The held-out loss at 1, 2, ... leaves. Nodes are numbered in the order they were made."""
    curve = fit_tree(train, features, max(most, 2))
    tau, (left, right) = curve.nodes.value, curve.nodes.children.T
    leaf = replace(curve, nodes=replace(curve.nodes, value=np.arange(len(tau), dtype=float)))
    reached = leaf.tau(held).astype(np.int64)
    weight, signed = (np.bincount(reached, x, len(tau)) for x in (held.weight, held.signed))
    split = np.flatnonzero(left >= 0)
    split = split[np.argsort(left[split])]
    for node in split[::-1].tolist():
        weight[node] = weight[left[node]] + weight[right[node]]
        signed[node] = signed[left[node]] + signed[right[node]]
    loss = tau * tau * weight - 2 * tau * signed
    return np.cumsum(np.append(loss[0], loss[left[split]] + loss[right[split]] - loss[split]))


def grow_member(
    records: Records,
    seed: Any,
    features: Features,
    n_leaves: int,
    column_share: float,
    pair_share: float,
    table: Sorted | None = None,
) -> Nodes:
    """`table` is that of the records' points, where several members can share it."""
    generator, table = np.random.default_rng(seed), table or Sorted.of(records, features)
    # Every tree sees the levels: without them it would average across categories.
    n_numeric = len(table.columns)
    chosen = generator.permutation(n_numeric)[: ceil(column_share * n_numeric - 1e-9)]
    if pair_share < 1:
        records = _thin(records, pair_share, generator)
    return table.grow(records, n_leaves, np.sort(chosen))


def grow_members(
    pool: Pool, features: Features, learner: Callable[..., Nodes], seeds: Mapping[str, Any]
) -> list[Nodes]:
    """A tree for each of the named subsets, from one sort of the cells."""
    table, samples = Sorted.of(pool.points, features), (pool.subsets[name] for name in seeds)
    # On very few rows, a subsample can miss every pair.
    return [
        learner(own if own.weight.any() else pool.cells, seed, table=table)
        for own, seed in zip(samples, seeds.values(), strict=True)
    ]


def _thin(records: Records, share: float, generator: np.random.Generator) -> Records:
    """Keep each pair with probability `share`, by drawing how many of a record's pairs stay."""
    # In a fixed order, so that the blocks do not decide which record gets which draw.
    order = np.lexsort((records.signed, *records.z.T, records.level))
    order = order[records.weight[order] > 0]
    some = records.take(order)
    count = np.maximum(np.round(some.count), 1).astype(np.int64)
    concordant = count * (1 + some.tau) / 2
    whole = np.floor(concordant + generator.random(len(count))).astype(np.int64).clip(0, count)
    up, down = generator.binomial(whole, share), generator.binomial(count - whole, share)
    sums = np.zeros((2, len(records)))
    sums[:, order] = some.weight / count * np.array([up + down, up - down])
    return replace(records, weight=sums[0], signed=sums[1]) if sums[0].any() else records
