"""Logit and probit with an L1 penalty: the steps of the paper's Algorithm 2."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.variance import Equations, roots, score_covariance
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.admm import RIDGE
from ckt_dask.solvers.arrow import BlockDesign, plus_diagonal
from ckt_dask.solvers.links import LINKS, Likelihood, slope_of
from ckt_dask.solvers.newton import Penalty, minimise
from ckt_dask.solvers.smoothing import VAGUE

# The penalties tried, as shares of the least one that leaves only the intercept.
PATH = np.geomspace(1, 1e-5, 26)
# With more columns than this for the levels, the solvers take each level's as a block.
_FEW_LEVEL_COLUMNS = 40


@dataclass(frozen=True)
class LevelBlocks:
    """A standardised design for the solvers, with each level's columns as a block.

    Those columns are scaled but not centred, so that they are 0 in other levels. That moves only
    the intercept, which has no penalty.
    """

    design: Standardised

    def columns(self, points: Points) -> BlockDesign:
        design, index = self.design, _level_columns(self.design.features)
        numeric, block = design.features.numeric(points.z), np.maximum(points.level - 1, 0)
        common, own = (np.column_stack([np.ones(len(points)), numeric]) for _ in range(2))
        width = numeric.shape[1]
        common[:, 1:] = (numeric - design.mean[:width]) * design.factor[:width]
        own = own[:, : index.shape[1]] * design.factor[index][block] * (points.level > 0)[:, None]
        return BlockDesign(common, own, block, len(index))

    def restore(self, coef: Array) -> Array:
        """The coefficients of the standardised design itself."""
        index, restored = _level_columns(self.design.features).ravel(), coef.copy()
        restored[1 + index] = own = coef[-len(index) :]
        restored[0] += own @ (self.design.mean * self.design.factor)[index]
        return restored


Design = Standardised | LevelBlocks


def for_solvers(design: Standardised) -> Design:
    many = _level_columns(design.features).size > _FEW_LEVEL_COLUMNS
    return LevelBlocks(design) if many else design


def _level_columns(features: Features) -> Array:
    """For each level but the first, the number of its dummy and those of its products."""
    n_dummies = features.dummies.shape[1]
    width = len(features.names) - n_dummies
    width //= 1 + n_dummies * features.crossed
    shape = n_dummies, width * features.crossed
    products = np.arange(width + n_dummies, len(features.names)).reshape(shape)
    return np.column_stack([width + np.arange(n_dummies), products])


def column_moments(records: Records, features: Features) -> tuple[float, Array, Array]:
    """A block's weight, and its columns' means and sums of squares about those."""
    columns, weight = features.columns(records), float(records.weight.sum())
    mean = records.weight @ columns / (weight or 1.0)
    return weight, mean, records.weight @ (columns - mean) ** 2


def standardise(features: Features, moments: list[Any]) -> tuple[float, Standardised]:
    weights, means, squares = map(np.array, zip(*moments, strict=True))
    total = float(weights.sum())
    mean = weights @ means / total
    deviation = np.sqrt((squares.sum(axis=0) + weights @ (means - mean) ** 2) / total)
    varies = deviation > 1e-12 * np.maximum(np.abs(mean), 1e-3 * isinstance(features.basis, str))
    return total, Standardised(features, mean, varies / np.where(varies, deviation, 1))


def block_likelihood(records: Records, design: Design, link: str, total: float) -> Likelihood:
    return Likelihood.of(
        link, design.columns(records), records.weight / total, records.signed / total
    )


def largest_alpha(pool: Pool, design: Design, link: str) -> float:
    records = pool.records()
    whole = block_likelihood(records, design, link, records.weight.sum())
    constant = replace(whole, design=np.ones((len(records), 1)))
    coef = np.zeros(whole.design.shape[1])
    coef[:1] = minimise(constant, Penalty(np.array([[RIDGE]])), coef[:1], 1e-14)[0]
    return float(np.abs(whole.expand(coef)[1][1:]).max(initial=1e-12))


def path_losses(train: Records, held: Records, design: Design, link: str, alphas: Array) -> Array:
    likelihood, columns = (
        block_likelihood(train, design, link, train.weight.sum()),
        design.columns(held),
    )
    coef, losses = np.zeros(columns.shape[1]), []
    ridge, penalised = _ridge(likelihood, RIDGE), np.arange(len(coef)) > 0
    for alpha in alphas:
        coef = minimise(likelihood, Penalty(ridge, lasso=alpha * penalised), coef, 1e-6)[0]
        losses.append(held.brier(LINKS[link].tau(columns @ coef)))
    return np.array(losses)


def _ridge(likelihood: Likelihood, size: float) -> Any:
    """So many times the identity, as the same kind of matrix as the likelihood's Hessian."""
    design = likelihood.design
    if not isinstance(design, BlockDesign):
        return size * np.eye(design.shape[1])
    return plus_diagonal(design.gram(np.zeros(design.shape[0])), np.full(design.shape[1], size))


def _unpenalised(records: Records, curve: LinearCurve, prior: float) -> tuple[Array, Array]:
    """The coefficients under a vague prior, and the Hessian."""
    total, start = records.weight.sum(), curve.coef
    if isinstance(blocks := for_solvers(curve.design), LevelBlocks):
        # All but the last step or two are then cheap.
        quick = block_likelihood(records, blocks, curve.link, total)
        start = minimise(quick, Penalty(_ridge(quick, prior)), np.zeros(len(start)), 1e-12)[0]
        start = blocks.restore(start)
    likelihood = block_likelihood(records, curve.design, curve.link, total)
    return minimise(likelihood, Penalty(_ridge(likelihood, prior)), start, 1e-12)


def standard_errors(pool: Pool, curve: LinearCurve) -> Array:
    """Those of the intercept and the basis's coefficients, given the columns that the lasso kept.

    The scores are taken around the fit without the lasso, which it has not biased. A column that
    was dropped gets NaN.
    """
    design, records = curve.design, pool.records()
    total = records.weight.sum()
    prior = VAGUE / pool.effective().weight.sum() * np.eye(len(curve.coef))
    coef, hessian = _unpenalised(records, curve, prior[0, 0])
    inverse, link = np.linalg.inv(hessian + prior), LINKS[curve.link]

    def equations(points: Points, region: Array) -> Equations:
        columns = design.columns(points)
        eta = (columns @ coef)[None]
        return Equations(columns, link.gain(eta) / total, link.tau(eta), slope_of(link, eta))

    assert pool.scores is not None
    covariance = score_covariance(pool.scores, equations, inverse[None]).with_doubt()
    variance = covariance.moderated(np.array([len(coef)]))[0]
    # Where there are no data, the prior's own variance keeps the errors large.
    variance += prior / pool.effective().weight.sum()

    kept = np.flatnonzero(np.append(True, curve.coef[1:] != 0))
    among_kept = np.ix_(kept, kept)
    slopes = design.to_basis()[among_kept] @ np.linalg.inv((hessian + prior)[among_kept])
    root = roots(variance[among_kept][None])[0]
    errors = np.full(len(coef), np.nan)
    errors[kept] = np.linalg.norm(slopes @ root, axis=1)
    return errors
