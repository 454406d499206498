"""One small neural network on the pairs: a member of the paper's Algorithm 7."""

from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.shapes import NetworkCurve
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.arrow import BlockDesign
from ckt_dask.solvers.perceptron import train_perceptron

# A category with more labels is taken in blocks, which costs little more than a few labels do.
_FEW_LABELS = 24


def scale_inputs(pool: Pool, features: Features) -> tuple[Standardised, float]:
    """The inputs, and how many independent pairs the pool is worth."""
    records = pool.effective()
    columns, total = features.numeric(records.z), float(records.weight.sum())
    mean = records.weight @ columns / total
    deviation = np.sqrt(records.weight @ (columns - mean) ** 2 / total)
    levels = np.bincount(records.level, records.weight, len(features.dummies))
    shares = levels @ features.dummies / total
    # These must be 0 outside their blocks, and their means are next to nothing anyway.
    shares[blocked_dummies(features)] = 0.0
    # A rare level's dummy would otherwise become a huge input.
    mean, deviation = np.append(mean, shares), np.append(deviation, np.full(len(shares), 0.5))
    varies = deviation > 1e-12 * np.abs(mean)
    return Standardised(features, mean, 1 / np.where(varies, deviation, 1.0)), total


def train_network(
    records: Records, seed: Any, inputs: Standardised, n_hidden: int, information: float
) -> NetworkCurve:
    scale = information / records.weight.sum()
    sums = scale * records.weight, scale * records.signed
    columns, order = _columns(records, inputs)
    hidden, output = train_perceptron(columns, *sums, n_hidden, np.random.default_rng(seed))
    return NetworkCurve(inputs, hidden[:, np.argsort(order)], output)


def blocked_dummies(features: Features) -> Array:
    return features.exclusive if len(features.exclusive) > _FEW_LABELS else np.empty(0, np.int64)


def _columns(records: Records, inputs: Standardised) -> tuple[Array | BlockDesign, Array]:
    """The inputs for the solver, and the number of each among `inputs.columns`."""
    features, blocked = inputs.features, blocked_dummies(inputs.features)
    if not len(blocked):
        return inputs.columns(records), np.arange(1 + len(inputs.mean))
    numeric, dummies = features.numeric(records.z), features.dummies[:, blocked]
    others = np.delete(features.dummies, blocked, axis=1)[records.level]
    blocked = numeric.shape[1] + blocked
    plain = np.delete(np.arange(len(inputs.mean)), blocked)
    common = (np.hstack([numeric, others]) - inputs.mean[plain]) * inputs.factor[plain]
    own, block = dummies @ inputs.factor[blocked], dummies.argmax(axis=1)
    common = np.column_stack([np.ones(len(records)), common])
    design = BlockDesign(common, own[records.level, None], block[records.level], len(blocked))
    return design, np.r_[0, 1 + plain, 1 + blocked]
