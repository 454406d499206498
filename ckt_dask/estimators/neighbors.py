"""Nearest pairs (the paper's Algorithm 5), with Lepski's local choice of their number (6)."""

from dataclasses import dataclass
from typing import Any

from ckt_dask.checks import check_choice, check_count, check_number
from ckt_dask.engine.exact import BlockSearch
from ckt_dask.engine.stages import Learned
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of
from ckt_dask.execution.runner import task
from ckt_dask.learners.neighbors import NeighborRule
from ckt_dask.model.curves.features import check_basis
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset, member_subsamples

# In independent pairs, for a row with some dozens of partners.
_WORTH_OF_A_ROW = 2.0


@dataclass(eq=False, repr=False)
class KNeighborsCKT(PooledEstimator):
    """The mean sign of the pairs nearest to z, within its level: the paper's Algorithms 5 and 6.

    Parameters
    ----------
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi1.
    n_neighbors : "lepski" or int
        The number of pairs. Lepski's rule chooses it in each tenth of the data.
    lepski_scale : float
        The paper's A, which it sets to 1. A larger one gives a smoother curve.
    lepski_size : "rows" or "pairs"
        What the threshold counts as independent. "pairs" is the rule as printed, and is too tight.
    n_estimators, subsample : int, float
        With more than one, the mean of so many fits, each on that share of the rows and pooled.
    {shared}

    Attributes
    ----------
    n_neighbors_ : the number of pairs used in each part of the data.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import KNeighborsCKT, datasets
    >>> model = KNeighborsCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    basis: Any = "auto"
    n_neighbors: int | str = "lepski"
    lepski_scale: float = 0.5
    lepski_size: str = "rows"
    n_estimators: int = 1
    subsample: float = 0.8

    _bytes_per_pair = 120
    _in_one_place = False

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("n_neighbors", self.n_neighbors, 1, ["lepski"])
        check_number("lepski_scale", self.lepski_scale, 0)
        check_choice("lepski_size", self.lepski_size, ["rows", "pairs"])
        check_count("n_estimators", self.n_estimators, 1)
        check_number("subsample", self.subsample, 0, 1)

    def _members(self, seed: int) -> dict[str, Subset]:
        n_members = self.n_estimators if self.n_estimators > 1 else 0
        return member_subsamples(seed, n_members, self.subsample)

    def _curve(self, pairs: CountedPairs) -> Learned:
        lepski = isinstance(self.n_neighbors, str)
        n_parts = 10 * len(pairs.rows.periods) if lepski else 1
        n_pairs = pairs.use("Fitting", _count_pairs)
        rule = NeighborRule(
            features_of(pairs, self.basis, "psi1"),
            pairs.cutter.cut_coarsely(n_parts, fewest_per_level=4 if lepski else 1),
            0 if lepski else int(self.n_neighbors),
            self.lepski_scale,
            self.lepski_size == "rows",
            _per_row(pairs, n_pairs),
            pairs.use("Fitting", _noise, n_rows=n_pairs / _per_row(pairs, n_pairs)),
        )
        curve = pairs.runner.call("Fitting", rule.fit, task(Pool.records, pairs.pool))
        attributes = {"n_neighbors_": curve.sizes.round().astype(int)}
        if self.n_estimators > 1:
            curve = self._train(pairs.pooled(), Plan(rule.fit))
        elif pairs.exact or not pairs.gathers():
            curve = BlockSearch.of(pairs, curve)
        return Learned(curve, None, attributes)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        sizes = fitted["n_neighbors_"]
        span = dict.fromkeys(f"{size:,}" for size in (sizes.min(), sizes.max()))
        return {"Size": f"the {' to '.join(span)} nearest pairs"}


def _count_pairs(pool: Pool) -> float:
    return float(pool.cells.count.sum())


def _noise(pool: Pool, n_rows: float) -> float:
    return max(_WORTH_OF_A_ROW * n_rows / float(pool.effective().weight.sum()), 1.0) ** 0.5


def _per_row(pairs: CountedPairs, n_pairs: float) -> float:
    """A pair that shares no row with others, as consecutive ones do, counts as one row."""
    return max(n_pairs / pairs.rows.n_rows, 1.0)
