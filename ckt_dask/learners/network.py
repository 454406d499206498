"""One small neural network on the pairs: a member of the paper's Algorithm 7."""

from typing import Any

import numpy as np

from ckt_dask.curves.features import Features, Standardised
from ckt_dask.curves.shapes import NetworkCurve
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.perceptron import train_perceptron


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
