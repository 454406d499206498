"""Random forests: the paper's Algorithm 4, which subsamples rows, and Algorithm 3."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ckt_dask.checks import check_choice, check_count, check_number
from ckt_dask.engine.stages import Learned
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of
from ckt_dask.estimators.tree import choose_leaves
from ckt_dask.execution.runner import task
from ckt_dask.learners.trees import grow_member, grow_members
from ckt_dask.model.curves.features import check_basis
from ckt_dask.model.curves.trees import TreeCurve
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.subsets import EVERYONE, Subset, folds, member_name, member_subsamples

# Averaging removes some of a tree's noise, so a forest can afford more leaves than one tree.
_LEAVES_PER_CV_LEAF = 1.25
# A task grows trees on about so many cells in all: a tenth of a second, as a rule.
_CELLS_PER_TASK = 100_000


@dataclass(eq=False, repr=False)
class ForestCKT(PooledEstimator):
    """The mean of trees, each grown on its own subsample: the paper's Algorithms 3 and 4.

    Parameters
    ----------
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi6 on one covariate,
        and psi1 on several.
    n_estimators : int
        The number of trees.
    subsample : float
        The share of the rows, or of the pairs, that each tree sees.
    max_features : float
        The share of the basis's columns that each tree sees.
    resample : "rows" or "pairs"
        Algorithm 4 or Algorithm 3. Pairs share rows, so subsamples of pairs barely differ.
    {shared}

    Attributes
    ----------
    max_leaf_nodes_ : the leaves per tree, from cross-validation on rows.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import ForestCKT, datasets
    >>> model = ForestCKT(n_estimators=10).fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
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

    def _folds(self, seed: int) -> dict[str, Subset]:
        return folds(seed)

    def _members(self, seed: int) -> dict[str, Subset]:
        if self.resample == "pairs":
            return {member_name(member): EVERYONE for member in range(self.n_estimators)}
        return member_subsamples(seed, self.n_estimators, self.subsample)

    def _curve(self, pairs: CountedPairs) -> Learned:
        features = features_of(pairs, self.basis, "psi6")
        n_leaves = round(_LEAVES_PER_CV_LEAF * choose_leaves(pairs, features))
        learner = partial(
            grow_member,
            features=features,
            n_leaves=n_leaves,
            column_share=self.max_features,
            pair_share=self.subsample if self.resample == "pairs" else 1.0,
        )
        attributes, join = {"max_leaf_nodes_": n_leaves}, partial(TreeCurve.of, features)
        if pairs.exact:
            return Learned(self._train(pairs, Plan(learner, join=join)), None, attributes)
        runner, seed = pairs.runner, pairs.rows.seed
        seeds = [(name, (seed, i)) for i, name in enumerate(self._members(seed))]
        size = max(min(_CELLS_PER_TASK // len(pairs.cells), -(-len(seeds) // runner.n_threads)), 1)
        grow = partial(task, grow_members, pairs.pool, features=features, learner=learner)
        each = runner.spread(
            lambda i: grow(seeds=dict(seeds[i : i + size])), range(0, len(seeds), size)
        )
        batches = runner.compute("Fitting members", each)
        return Learned(join(tuple(tree for batch in batches for tree in batch)), None, attributes)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        leaves = fitted["max_leaf_nodes_"]
        return {"Size": f"{self.n_estimators} trees of at most {leaves} leaves"}
