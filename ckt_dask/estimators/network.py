"""The median of small neural networks, each on its own subsample: the paper's Algorithm 7."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.checks import check_count, check_number
from ckt_dask.curves.features import Features, Standardised, check_basis, make_features
from ckt_dask.estimators.pooled import (
    Committee,
    Learner,
    ResampledEstimator,
    fit_members,
    member_subsamples,
)
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.perceptron import forward, train_perceptron


@dataclass(frozen=True)
class NetworkCurve:
    inputs: Standardised
    hidden: Array
    output: Array

    def tau(self, points: Points) -> Array:
        return np.tanh(forward(self.inputs.columns(points), self.hidden, self.output)[0] / 2)


@dataclass(eq=False, repr=False)
class NeuralNetCKT(ResampledEstimator):
    """The median of networks with one hidden layer of tanh units.

    Parameters
    ----------
    basis : as in `LogitCKT`
    n_estimators : int
    hidden_units : int
    subsample : float
        The share of the rows that each network sees.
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

    def _members(self, seed: int) -> list[Subset]:
        return member_subsamples(seed, self.n_estimators, self.subsample)

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        features = make_features(pairs, self.basis, "psi1")
        inputs, information = pairs.use("Scaling", scale_inputs, features=features)
        shared = {"inputs": inputs, "n_hidden": self.hidden_units, "information": information}

        def learn(pairs: PairSet, n_members: int) -> Committee:
            return Committee(fit_members(pairs, n_members, train_network, **shared), median=True)

        return learn, {}

    def _details(self) -> dict[str, str]:
        return {"Size": f"{self.n_estimators} networks of {self.hidden_units} hidden units"}


def scale_inputs(pool: Pool, features: Features) -> tuple[Standardised, float]:
    """The inputs, and how many independent pairs the pool is worth."""
    records = pool.effective()
    columns, total = features.columns(records), float(records.weight.sum())
    mean = records.weight @ columns / total
    deviation = np.sqrt(records.weight @ (columns - mean) ** 2 / total)
    # A rare level's dummy would otherwise become a huge input.
    deviation[len(mean) - features.dummies.shape[1] :] = 0.5
    varies = deviation > 1e-12 * np.abs(mean)
    return Standardised(features, mean, 1 / np.where(varies, deviation, 1.0)), total


def train_network(
    records: Records, seed: Any, inputs: Standardised, n_hidden: int, information: float
) -> NetworkCurve:
    scale = information / records.weight.sum()
    sums = scale * records.weight, scale * records.signed
    weights = train_perceptron(
        inputs.columns(records), *sums, n_hidden, np.random.default_rng(seed)
    )
    return NetworkCurve(inputs, *weights)
