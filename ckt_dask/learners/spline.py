"""A penalised spline logit whose smoothness is chosen at the level of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band, LinearSpread
from ckt_dask.curves.shapes import ByLevel, LinearCurve
from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.inference.sandwich import degrees_of_freedom, linear_score_variance, square_root
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import Smoothed, fit_reml, fit_ridge, stiffen

# The band comes from a fit with this share of the penalty, whose bias is small beside its noise.
_UNDERSMOOTH = 0.1
# The sandwich is mixed with the model's own variance as if that came from so many more units, for
# each number that is taken from it.
_PRIOR_UNITS = 10.0


@dataclass(frozen=True)
class SplineFit:
    """One level's fit. `dispersion` is its noise relative to the pool's effective weights."""

    basis: SplineBasis
    smoothed: Smoothed
    dispersion: float

    @property
    def curve(self) -> LinearCurve:
        return LinearCurve(self.basis, "logit", self.smoothed.coef)


def likelihood_of(columns: Array, records: Records, dispersion: float | Array) -> Likelihood:
    return Likelihood.of("logit", columns, records.weight / dispersion, records.signed / dispersion)


def fit_spline(
    pool: Pool, basis: SplineBasis, n_units: int, smoothing: float | str
) -> tuple[SplineFit, Pool]:
    """Fit one level's pool, alternating between the curve and the noise around it.

    Also returns the pool with the effective weights that the fit ended on.
    """
    roughness, columns = basis.roughness(), basis.columns(pool.points)

    def refit(dispersion: float, start: Smoothed | None) -> SplineFit:
        records = pool.effective()
        likelihood = likelihood_of(columns, records, dispersion)
        if isinstance(smoothing, str):
            return SplineFit(basis, fit_reml(likelihood, roughness, start), dispersion)
        strengths = np.full(len(roughness), smoothing * records.weight.sum() / dispersion)
        smoothed = fit_ridge(likelihood, roughness, strengths, np.zeros(columns.shape[1]))
        return SplineFit(basis, smoothed, dispersion)

    pilot = refit(1.0, None)
    pilot = refit(_dispersion(pool, pilot, n_units), pilot.smoothed)
    pool = pool.given(pilot.curve.tau(pool.points))
    fit = refit(pilot.dispersion, pilot.smoothed)
    return refit(_dispersion(pool, fit, n_units), fit.smoothed), pool


def stiffened(fit: SplineFit, records: Records) -> SplineFit:
    """A REML fit to these effective records, with the penalty that serves the curve best."""
    likelihood = likelihood_of(fit.basis.columns(records), records, fit.dispersion)
    return replace(fit, smoothed=stiffen(likelihood, fit.basis.roughness(), fit.smoothed))


def _dispersion(pool: Pool, fit: SplineFit, n_units: int) -> float:
    """The noise that the rows show, over the noise that the effective weights imply."""
    hessian = fit.smoothed.hessian
    inverse = np.linalg.inv(hessian + np.diag(fit.smoothed.ridge))
    # The weights know nothing of the dependence within groups, so there they are no guide.
    variance = _variance(pool, fit, n_units, _PRIOR_UNITS * (pool.sketch is None))
    ratio = np.sum(inverse * variance) / np.sum(inverse * hessian)
    return fit.dispersion * float(np.clip(ratio, 0.05, 1e6))


def spline_band(pool: Pool, fit: SplineFit, n_units: int, seed: Any) -> tuple[LinearSpread, Array]:
    records, roughness = pool.effective(), fit.basis.roughness()
    likelihood = likelihood_of(fit.basis.columns(records), records, fit.dispersion)
    # Even a fit that came out straight gets a band that allows for a bend.
    information = fit.smoothed.hessian[0, 0]
    strengths = _UNDERSMOOTH * np.minimum(fit.smoothed.strengths, information)
    loose = fit_ridge(likelihood, roughness, strengths, fit.smoothed.coef)
    rough = replace(fit, smoothed=loose)
    # Each stretch of the curve rests on its own few units, such as four years' Januaries.
    variance = _variance(pool, rough, n_units, _PRIOR_UNITS * loose.freedom.sum())
    # Read as a prior, the penalty allows for the bias that is left, and for gaps in the data.
    variance += np.diag(loose.ridge)
    root = np.linalg.solve(loose.hessian + np.diag(loose.ridge), square_root(variance))
    maxima = draw_maxima(fit.basis.columns(pick_anchors(pool.points, 600)) @ root, seed)
    return LinearSpread(rough.curve, root), maxima


def _variance(pool: Pool, fit: SplineFit, n_units: int, prior_units: float) -> Array:
    sandwich = linear_score_variance(pool, fit.curve, inflated=True) / fit.dispersion**2
    n_units = max(min(n_units, round(pool.cells.count.sum())), 1)
    # Residuals are smaller than errors, by the share of the units that the fit has used up.
    left = max(n_units - fit.smoothed.freedom.sum(), n_units / 2)
    trust = n_units / (n_units + prior_units)
    return trust * sandwich * n_units / left + (1 - trust) * fit.smoothed.hessian


def fit_level(
    pool: Pool,
    exact: Records | None = None,
    *,
    level: int,
    basis: SplineBasis,
    n_units: int,
    seed: Any,
    smoothing: float | str,
) -> tuple[LinearCurve | None, Any, float]:
    pool = pool.of_levels([level])
    if not pool.cells.weight.any():
        return None, None, 0.0
    fit, pool = fit_spline(pool, basis, n_units, smoothing)
    band = spline_band(pool, fit, n_units, (seed, level))
    if isinstance(smoothing, str):
        fit = stiffened(fit, pool.effective())
    smoothed = fit.smoothed
    if exact is not None:
        pairs = exact.take(exact.level == level)
        scale = pool.inflation.at(pairs) * fit.dispersion
        likelihood = likelihood_of(basis.columns(pairs), pairs, scale)
        final = fit_ridge(likelihood, basis.roughness(), smoothed.strengths, smoothed.coef)
        fit = replace(fit, smoothed=final)
    return fit.curve, band, float(smoothed.freedom.sum())


def level_items(
    support: Support, periods: Array, n_groups: int, order: int = 2
) -> list[dict[str, Any]]:
    """For each level: its number, its spline basis and its independent units."""
    return [
        {
            "level": level,
            "basis": SplineBasis.of(support.percentiles[level], periods, rows, order),
            "n_units": min(n_groups or rows, rows),
        }
        for level, rows in enumerate(support.rows.tolist())
    ]


def join_bands(bands: Any, n_groups: int) -> Band:
    """One band from each level's spread and maxima, or None."""
    spreads = tuple(band and band[0] for band in bands)
    maxima = np.max([band[1] for band in bands if band], axis=0)
    return Band(ByLevel(spreads), maxima, degrees_of_freedom(n_groups))
