"""Add jumps to a spline, one at a time, for as long as the marginal likelihood gains."""

from dataclasses import replace

import numpy as np

from ckt_dask.learners.spline import SplineFit, likelihood_of
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Logit
from ckt_dask.solvers.smoothing import evidence, fit_reml, fit_ridge

_MOST_JUMPS, _PATIENCE = 10, 2
# What a jump must earn for the choice of its place, beyond the cost of its vague prior.
_COST = 1.0

Step = tuple[int, float, float]


def add_jumps(records: Records, smooth: SplineFit) -> SplineFit:
    """`records` carry effective weights, and `smooth` is the fit without jumps."""
    best = fit = smooth
    best_evidence = _evidence(records, smooth)
    while fit.basis.axes and len(fit.basis.steps) < min(
        len(best.basis.steps) + _PATIENCE, _MOST_JUMPS
    ):
        steps = fit.basis.steps
        # A rough spline has already bent around the jump, so a stiffer one shows it better.
        if (step := _likeliest_step(records, fit, steps, stiffer=10.0)) is None:
            break
        fit = _refit(records, fit, (*steps, step))
        fit = _refit(records, fit, (*steps, _likeliest_step(records, fit, steps) or step))
        if (earned := _evidence(records, fit) - _COST * (len(steps) + 1)) > best_evidence:
            best, best_evidence = fit, earned
    for _ in range(len(best.basis.steps) if len(best.basis.steps) > 1 else 0):
        # The first jumps were placed before the others were known.
        others, own = best.basis.steps[1:], best.basis.steps[0]
        best = _refit(records, best, (*others, _likeliest_step(records, best, others) or own))
    return best


def _evidence(records: Records, fit: SplineFit) -> float:
    return evidence(
        likelihood_of(fit.basis.columns(records), records, fit.dispersion), fit.smoothed
    )


def _refit(records: Records, fit: SplineFit, steps: tuple[Step, ...]) -> SplineFit:
    basis = replace(fit.basis, steps=steps)
    likelihood, roughness = (
        likelihood_of(basis.columns(records), records, fit.dispersion),
        basis.roughness(),
    )
    start = replace(fit.smoothed, coef=np.zeros(roughness.shape[1]))
    return SplineFit(basis, fit_reml(likelihood, roughness, start), fit.dispersion)


def _likeliest_step(
    records: Records, fit: SplineFit, others: tuple[Step, ...], stiffer: float = 1.0
) -> Step | None:
    """Score a step at every gap between records, along each covariate, given the other steps."""
    basis = replace(fit.basis, steps=others)
    columns = basis.columns(records)
    likelihood, start = likelihood_of(columns, records, fit.dispersion), np.zeros(columns.shape[1])
    without = fit_ridge(likelihood, basis.roughness(), stiffer * fit.smoothed.strengths, start)
    _, slope, curvature = Logit.terms(columns @ without.coef, likelihood.up, likelihood.down)
    inverse = np.linalg.inv(without.hessian + np.diag(without.ridge))
    candidates = []
    for axis, u in enumerate(basis.scaled(records)):
        order = np.argsort(u)
        gaps = np.flatnonzero(np.diff(u[order]) > 1e-9)
        gaps = gaps[:: 1 + len(gaps) * len(start) // 1_000_000]
        if len(gaps):
            overlap = np.cumsum((curvature[:, None] * columns)[order], axis=0)[gaps]
            information = overlap[:, 0] - np.sum(overlap @ inverse * overlap, axis=1)
            gain = np.cumsum(slope[order])[gaps] ** 2 / (np.maximum(information, 0) + 1) / 2
            candidates.append((gain.max(), axis, *_place(gain, u[order][gaps], u[order][gaps + 1])))
    return max(candidates)[1:] if candidates else None


def _place(gain: Array, below: Array, above: Array) -> tuple[float, float]:
    """The posterior mean of the jump's place around the peak, and a width from its spread."""
    peak, places = int(gain.argmax()), (below + above) / 2
    low = np.flatnonzero(np.r_[True, gain < gain[peak] - 6, True]) - 1
    near = slice(low[low < peak][-1] + 1, low[low > peak][0])
    weight = np.exp(gain[near] - gain[peak])
    mean = float(np.average(places[near], weights=weight))
    spread = np.sqrt(np.average((places[near] - mean) ** 2, weights=weight))
    return mean, float(max(spread, (above[peak] - below[peak]) / 8))
