"""Logit and probit with an L1 penalty: the steps of the paper's Algorithm 2."""

from dataclasses import replace
from typing import Any

import numpy as np

from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band, LinearSpread
from ckt_dask.curves.features import Features, Standardised
from ckt_dask.curves.shapes import ByLevel, LinearCurve
from ckt_dask.inference.sandwich import linear_score_variance, square_root
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.admm import RIDGE
from ckt_dask.solvers.links import LINKS, Likelihood
from ckt_dask.solvers.newton import Penalty, minimise
from ckt_dask.solvers.smoothing import VAGUE

# The penalties tried, as shares of the least one that leaves only the intercept.
PATH = np.geomspace(1, 1e-5, 26)
# The sandwich is mixed with the model's variance as if that came from so many units per column.
_PRIOR_UNITS = 10.0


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


def block_likelihood(records: Records, design: Standardised, link: str, total: float) -> Likelihood:
    return Likelihood.of(
        link, design.columns(records), records.weight / total, records.signed / total
    )


def largest_alpha(pool: Pool, design: Standardised, link: str) -> float:
    records = pool.records()
    whole = block_likelihood(records, design, link, records.weight.sum())
    constant = replace(whole, design=whole.design[:, :1])
    coef = np.zeros(whole.design.shape[1])
    coef[:1] = minimise(constant, Penalty(np.array([[RIDGE]])), coef[:1], 1e-14)[0]
    return float(np.abs(whole.expand(coef)[1][1:]).max(initial=1e-12))


def path_losses(
    train: Records, held: Records, design: Standardised, link: str, alphas: Array
) -> Array:
    likelihood, columns = (
        block_likelihood(train, design, link, train.weight.sum()),
        design.columns(held),
    )
    coef, losses = np.zeros(columns.shape[1]), []
    ridge, penalised = RIDGE * np.eye(len(coef)), np.arange(len(coef)) > 0
    for alpha in alphas:
        coef = minimise(likelihood, Penalty(ridge, lasso=alpha * penalised), coef, 1e-6)[0]
        losses.append(held.brier(LINKS[link].tau(columns @ coef)))
    return np.array(losses)


def linear_band(pool: Pool, curve: LinearCurve, freedom: float, seed: int) -> tuple[Band, Array]:
    """The band of the unpenalised fit, which the lasso has not biased, and the standard errors."""
    design, records = curve.design, pool.records()
    total = records.weight.sum()
    likelihood = block_likelihood(records, design, curve.link, total)
    prior = VAGUE / pool.effective().weight.sum() * np.eye(len(curve.coef))
    coef, hessian = minimise(likelihood, Penalty(prior), curve.coef, 1e-12)
    scores = linear_score_variance(pool, replace(curve, coef=coef), hessian, prior)
    variance = scores.blended(_PRIOR_UNITS * len(coef)) / total**2
    # Where there are no data, the prior's own variance keeps the band wide.
    variance += prior / pool.effective().weight.sum()
    inverse = np.linalg.inv(hessian + prior)
    root = inverse @ square_root(variance)
    maxima = draw_maxima(design.columns(pick_anchors(pool.points, 400)) @ root, seed)

    kept = np.flatnonzero(np.append(True, curve.coef[1:] != 0))
    slopes = design.to_basis()[:, kept] @ np.linalg.inv((hessian + prior)[np.ix_(kept, kept)])
    errors = np.full(len(coef), np.nan)
    errors[kept] = np.linalg.norm(slopes @ square_root(variance[np.ix_(kept, kept)]), axis=1)[kept]
    spread, with_pairs = LinearSpread(replace(curve, coef=coef), root), set(records.level.tolist())
    levels = range(len(design.features.dummies))
    spreads = ByLevel(tuple(spread if level in with_pairs else None for level in levels))
    return Band(spreads, maxima, freedom), errors
