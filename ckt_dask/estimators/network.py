"""The median of small neural networks, each on its own subsample: the paper's Algorithm 7."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ckt_dask.checks import check_count, check_number
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of
from ckt_dask.learners.costs import network_seconds
from ckt_dask.learners.network import scale_inputs, train_network
from ckt_dask.model.curves.features import check_basis
from ckt_dask.model.curves.shapes import Committee
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.subsets import Subset, member_subsamples
from ckt_dask.saving.old_pickles import moved_from


@dataclass(eq=False, repr=False)
class NeuralNetCKT(PooledEstimator):
    """The median of networks with one hidden layer of tanh units: the paper's Algorithm 7.

    Parameters
    ----------
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi1.
    n_estimators : int
        The number of networks.
    hidden_units : int
        The size of each one's hidden layer.
    subsample : float
        The share of the rows that each network sees.
    {shared}

    Attributes
    ----------
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import NeuralNetCKT, datasets
    >>> model = NeuralNetCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    basis: Any = "auto"
    n_estimators: int = 10
    hidden_units: int = 3
    subsample: float = 0.8

    _bytes_per_pair = 400

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("n_estimators", self.n_estimators, 1)
        check_count("hidden_units", self.hidden_units, 1)
        check_number("subsample", self.subsample, 0, 1)

    def _members(self, seed: int) -> dict[str, Subset]:
        return member_subsamples(seed, self.n_estimators, self.subsample)

    def _seconds(self, pairs: CountedPairs) -> float:
        n_records = pairs.pairing.n_pairs * self.subsample**2 if pairs.exact else len(pairs.cells)
        features = features_of(pairs, self.basis, "psi1")
        return self.n_estimators * network_seconds(features, n_records, self.hidden_units)

    def _plan(self, pairs: CountedPairs) -> Plan:
        features = features_of(pairs, self.basis, "psi1")
        inputs, information = pairs.use("Scaling", scale_inputs, features=features)
        size = {"inputs": inputs, "n_hidden": self.hidden_units, "information": information}
        return Plan(partial(train_network, **size), join=partial(Committee, median=True))

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Size": f"{self.n_estimators} networks of {self.hidden_units} hidden units"}


__getattr__ = moved_from(__name__)
