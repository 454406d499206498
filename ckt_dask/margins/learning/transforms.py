"""The increasing function of a variable's ranks on which the regressors' effects add up."""

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.lesson import Ranked
from ckt_dask.margins.learning.likelihoods import normal_density


def increasing_functions(variable: Ranked, weight: Array) -> tuple[Array, Array, Array]:
    """Increasing functions of the normal scores, centred; their slopes in fine bins; its weight.

    They are the rank itself, and ramps that make a broken line with some rows on each piece.
    """
    scores = variable.scores
    reach = -special.ndtri(min(10 / len(scores), 0.5))
    n_knots = int(min(len(scores) ** (1 / 3) - 4, 12)) if reach > 0 else 0
    knots = np.linspace(-reach, reach, max(n_knots, 0) + 2)[1:-1]
    knots = np.unique(knots[(scores.min() < knots) & (knots < scores.max())])
    low, high = np.r_[-np.inf, knots], np.r_[knots, np.inf]
    shapes = np.vstack([np.clip(scores, low[:, None], high[:, None]), variable.ranks]).T
    part = np.searchsorted(knots, scores) + (100 * (scores - scores.min())).astype(np.int64)
    used = (counts := np.bincount(part, weight)) > 0
    x = (np.bincount(part, weight * scores)[used] / counts[used])[:, None]
    slopes = np.hstack([(low + 1e-12 < x) & (x <= high + 1e-12), normal_density(x)])
    return shapes - shapes.mean(axis=0), slopes, counts[used]


def likeliest_mix(unexplained: Array, slopes: Array, weight: Array) -> Array:
    """Minimise the convex c' unexplained c / 2 - sum(weight log(slopes c)) by Newton steps."""
    unexplained = unexplained + 1e-9 * weight.sum() * np.eye(len(unexplained))
    coef = np.r_[np.ones(slopes.shape[1] - 1), 0.0]
    coef *= np.sqrt(weight.sum() / (coef @ unexplained @ coef))
    for _ in range(40):
        relative = slopes / (slopes @ coef)[:, None]
        gradient = unexplained @ coef - weight @ relative
        step = -np.linalg.solve(unexplained + (relative.T * weight) @ relative, gradient)
        coef = coef + step * min(1.0, 0.8 / max(-(relative @ step).min(), 1e-300))
        if -gradient @ step < 1e-4:
            break
    return coef
