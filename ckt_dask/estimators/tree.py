"""One weighted classification tree on the pairs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ckt_dask.checks import check_count
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of, held_out_losses
from ckt_dask.learners.trees import fit_tree, losses_by_size
from ckt_dask.model.curves.features import Features, check_basis
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.subsets import Subset, folds
from ckt_dask.solvers.validation import best


@dataclass(eq=False, repr=False)
class TreeCKT(PooledEstimator):
    """A step function: one tree, grown best split first, as in section 3.2 of the paper.

    Parameters
    ----------
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi6 on one covariate,
        and psi1 on several.
    max_leaf_nodes : "cv" or int
        The most leaves; by default from cross-validation on rows.
    {shared}

    Attributes
    ----------
    max_leaf_nodes_ : the number of leaves allowed.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import TreeCKT, datasets
    >>> model = TreeCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    basis: Any = "auto"
    max_leaf_nodes: int | str = "cv"

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("max_leaf_nodes", self.max_leaf_nodes, 1, ["cv"])

    def _folds(self, seed: int) -> dict[str, Subset]:
        return folds(seed) if isinstance(self.max_leaf_nodes, str) else {}

    def _plan(self, pairs: CountedPairs) -> Plan:
        features, leaves = features_of(pairs, self.basis, "psi6"), self.max_leaf_nodes
        n_leaves = choose_leaves(pairs, features) if isinstance(leaves, str) else int(leaves)
        learner = partial(fit_tree, features=features, n_leaves=n_leaves)
        return Plan(learner, {"max_leaf_nodes_": n_leaves})

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Size": f"at most {fitted['max_leaf_nodes_']} leaves"}


def choose_leaves(pairs: CountedPairs, features: Features) -> int:
    most = int(4 * pairs.rows.n_rows**0.4) + 2 * len(pairs.rows.covariates.levels)
    return 1 + best(held_out_losses(pairs, losses_by_size, features=features, most=most))
