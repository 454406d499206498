"""Random forests: the paper's Algorithm 4, which subsamples rows, and Algorithm 3."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from ckt_dask.checks import check_choice, check_count, check_number
from ckt_dask.curves.features import Features, check_basis, make_features
from ckt_dask.curves.trees import Nodes, TreeCurve
from ckt_dask.estimators.pooled import (
    Learner,
    ResampledEstimator,
    fit_members,
    member_subsamples,
)
from ckt_dask.estimators.tree import choose_leaves, grow
from ckt_dask.pooling.counting import PairSet
from ckt_dask.rows.subsets import EVERYONE, Subset, folds
from ckt_dask.rows.tables import Records

# Averaging removes some of a tree's noise, so a forest can afford more leaves than one tree.
_LEAVES_PER_CV_LEAF = 1.25


@dataclass(eq=False, repr=False)
class ForestCKT(ResampledEstimator):
    """The mean of trees, each grown on its own subsample.

    Parameters
    ----------
    basis : as in `LogitCKT`
    n_estimators : int
    subsample : float
        The share of the rows, or of the pairs, that each tree sees.
    max_features : float
        The share of the basis's columns that each tree sees.
    resample : "rows" or "pairs"
        Algorithm 4 or Algorithm 3. Pairs share rows, so subsamples of pairs barely differ.

    Attributes
    ----------
    max_leaf_nodes_ : the leaves per tree, from cross-validation on rows.
    """

    basis: Any = "auto"
    n_estimators: int = 100
    subsample: float = 0.8
    max_features: float = 0.8
    resample: str = "rows"

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("n_estimators", self.n_estimators, 1)
        check_number("subsample", self.subsample, 0, 1)
        check_number("max_features", self.max_features, 0, 1)
        check_choice("resample", self.resample, ["rows", "pairs"])

    def _folds(self, seed: int) -> list[Subset]:
        return folds(seed)

    def _members(self, seed: int) -> list[Subset]:
        if self.resample == "pairs":
            return [EVERYONE] * self.n_estimators
        return member_subsamples(seed, self.n_estimators, self.subsample)

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        features = make_features(pairs, self.basis, "psi6")
        n_leaves = round(_LEAVES_PER_CV_LEAF * choose_leaves(pairs, features))
        shared = {
            "features": features,
            "n_leaves": n_leaves,
            "column_share": self.max_features,
            "pair_share": self.subsample if self.resample == "pairs" else 1.0,
        }

        def learn(pairs: PairSet, n_members: int) -> TreeCurve:
            return TreeCurve.of(features, fit_members(pairs, n_members, _grow_member, **shared))

        return learn, {"max_leaf_nodes_": n_leaves}

    def _details(self) -> dict[str, str]:
        leaves = vars(self)["max_leaf_nodes_"]
        return {"Size": f"{self.n_estimators} trees of at most {leaves} leaves"}


def _grow_member(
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
    drawn = generator.permutation(n_numeric)[: ceil(column_share * n_numeric - 1e-9)]
    used = np.append(np.sort(drawn), np.arange(n_numeric, len(features.names)))
    if pair_share < 1:
        records = _thin(records, pair_share, generator)
    return grow(records, features, n_leaves, used)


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
