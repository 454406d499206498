"""A penalised spline logit whose smoothness is chosen at the level of rows."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band, LinearSpread, SteppedSpread
from ckt_dask.curves.shapes import ByLevel, LinearCurve
from ckt_dask.curves.spline_basis import LevelBasis, SplineBasis, departure_roughness
from ckt_dask.curves.steps import SteppedBasis
from ckt_dask.inference.sandwich import linear_score_variance, square_root
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.grams import Design
from ckt_dask.solvers.links import Likelihood, Logit
from ckt_dask.solvers.smoothing import Smoothed, fit_reml, fit_ridge, inverse_root, stiffen

# The band comes from a fit with this share of the penalty, whose bias is small beside its noise.
_UNDERSMOOTH = 0.1
# A curve with steps is apt to bend beside them, so its band's stiffest penalty is this much lower.
# Lower still only widens the band (benchmarks/jumps.py).
_BESIDE_STEPS = 0.02
# The sandwich is mixed with the model's own variance as if that came from so many more units, for
# each number that is taken from it.
_PRIOR_UNITS = 10.0
# Levels are fitted together for as long as their departures need no more columns than this: the
# time grows with its square.
_MOST_DEPARTURES = 420


@dataclass(frozen=True)
class SplineFit:
    """Some levels' fit. `dispersion` is its noise relative to the pool's effective weights.

    `design` has the basis at the pool's cells.
    """

    basis: Any
    smoothed: Smoothed
    dispersion: float
    design: Design | None = None

    @property
    def curve(self) -> LinearCurve:
        return LinearCurve(self.basis, "logit", self.smoothed.coef)


def likelihood_of(
    columns: Array | Design, records: Records, dispersion: float | Array
) -> Likelihood:
    sums = records.weight / dispersion, records.signed / dispersion
    if isinstance(columns, Design):
        return replace(Likelihood.of("logit", columns.columns, *sums), shared=columns)
    return Likelihood.of("logit", columns, *sums)


def fit_spline(
    pool: Pool, basis: SplineBasis | LevelBasis | SteppedBasis, smoothing: float | str
) -> tuple[SplineFit, Pool]:
    """Fit a pool, alternating between the curve and the noise around it.

    Also returns the pool with the effective weights that the fit ended on.
    """
    roughness, design = basis.roughness(), Design(basis.columns(pool.points))

    def refit(dispersion: float, start: Smoothed | None) -> SplineFit:
        records = pool.effective()
        likelihood = likelihood_of(design, records, dispersion)
        if isinstance(smoothing, str):
            return SplineFit(basis, fit_reml(likelihood, roughness, start), dispersion, design)
        strengths = np.full(len(roughness), smoothing * records.weight.sum() / dispersion)
        smoothed = fit_ridge(likelihood, roughness, strengths, np.zeros(roughness.shape[1]))
        return SplineFit(basis, smoothed, dispersion, design)

    pilot = refit(1.0, None)
    pilot = refit(_dispersion(pool, pilot), pilot.smoothed)
    pool = pool.given(Logit.tau(design.columns @ pilot.smoothed.coef))
    fit = refit(pilot.dispersion, pilot.smoothed)
    return refit(_dispersion(pool, fit), fit.smoothed), pool


def stiffened(fit: SplineFit, records: Records, design: Design | None = None) -> SplineFit:
    """A REML fit to these effective records, with the penalty that serves the curve best."""
    likelihood = likelihood_of(design or fit.basis.columns(records), records, fit.dispersion)
    return replace(fit, smoothed=stiffen(likelihood, fit.basis.roughness(), fit.smoothed))


@dataclass(frozen=True)
class Batch:
    """Levels that are fitted together, and their basis."""

    levels: Array
    basis: SplineBasis | LevelBasis


@dataclass(frozen=True)
class BatchFit:
    curve: LinearCurve
    spread: LinearSpread | SteppedSpread
    maxima: Array
    freedom: float


def separate_batches(support: Support, periods: Array, order: int = 2) -> list[Batch]:
    """Each level by itself, on a basis that spans its own rows."""
    return [
        Batch(np.array([level]), SplineBasis.of(support.percentiles[level], periods, rows, order))
        for level, rows in enumerate(support.rows.tolist())
    ]


def pooled_batches(support: Support, periods: Array, codes: Array) -> list[Batch]:
    """All levels together, or runs of the largest category's labels.

    Each category's labels depart from a common curve, and so do the combinations of several.
    `codes` is by (level, category).
    """
    n_labels = codes.max(axis=0) + 1
    label = codes[:, n_labels.argmax()]
    rows = np.bincount(label, support.rows)
    # Large levels need flexible curves of their own, and have little to gain from many others.
    n_axes = int(np.sum(support.overall[:, 0] < support.overall[:, -1]))
    wanted = 1 + n_axes * 1.2 * float(np.median(rows)) ** 0.3
    n_batches = min(ceil(len(rows) * wanted / _MOST_DEPARTURES), len(rows))
    batch = label * n_batches // len(rows)
    return [_pooled_batch(support, periods, codes, batch == i) for i in range(n_batches)]


def _pooled_batch(support: Support, periods: Array, codes: Array, own: Array) -> Batch:
    n_rows = support.rows[own].sum()
    common = SplineBasis.of(support.overall, periods, n_rows)
    roughness = departure_roughness(common.roughness())
    shapes = 1 + np.argsort(roughness[1:], kind="stable")
    factors, ranks = [np.unique(column[own], return_inverse=True)[1] for column in codes.T], []
    factors = [labels for labels in factors if labels.any()]
    n_categories, seen = len(factors), support.rows[own] > 0
    if n_categories > 1 and seen.sum() <= _MOST_DEPARTURES / 2:
        factors.append(np.where(seen, np.cumsum(seen) - 1, -1))
    for labels in factors:
        n_labels = labels.max() + 1
        useful = len(common.axes) * 2.5 * (n_rows / n_labels) ** 0.25
        ranks.append(int(min(_MOST_DEPARTURES / len(factors) / n_labels - 1, useful, len(shapes))))
    table = np.full((len(codes), len(factors)), -1)
    table[own] = np.reshape(factors, (len(factors), own.sum())).T
    return Batch(
        np.flatnonzero(own), LevelBasis(common, table, shapes, tuple(max(r, 0) for r in ranks))
    )


def fit_batch(
    pool: Pool, exact: Records | None = None, *, batch: Batch, seed: int, smoothing: float | str
) -> BatchFit | None:
    """None if the levels have no pairs."""
    pool = pool.of_levels(batch.levels)
    if not pool.cells.weight.any():
        return None
    return finish_batch(*fit_spline(pool, batch.basis, smoothing), exact, batch, seed, smoothing)


def finish_batch(
    fit: SplineFit,
    pool: Pool,
    exact: Records | None,
    batch: Batch,
    seed: int,
    smoothing: float | str,
) -> BatchFit:
    """Add the band to what `fit_spline` gave. With `exact` pairs, the last step is on those."""
    basis = fit.basis
    spread, maxima = _band(pool, fit, (seed, int(batch.levels[0])))
    if isinstance(smoothing, str):
        fit = stiffened(fit, pool.effective(), fit.design)
    smoothed = fit.smoothed
    if exact is not None:
        pairs = exact.take(np.isin(exact.level, batch.levels))
        scale = pool.inflation.at(pairs) * fit.dispersion
        likelihood = likelihood_of(basis.columns(pairs), pairs, scale)
        final = fit_ridge(likelihood, basis.roughness(), smoothed.strengths, smoothed.coef)
        fit = replace(fit, smoothed=final)
    return BatchFit(fit.curve, spread, maxima, float(smoothed.freedom.sum()))


def join_batches(
    batches: list[Batch], fits: list[BatchFit | None], freedom: float
) -> tuple[ByLevel, Band]:
    by_level = {at: fit for b, fit in zip(batches, fits, strict=True) for at in b.levels.tolist()}
    ordered = [by_level[level] for level in range(len(by_level))]
    maxima = np.max([fit.maxima for fit in fits if fit], axis=0)
    spread = ByLevel(tuple(fit and fit.spread for fit in ordered))
    return ByLevel(tuple(fit and fit.curve for fit in ordered)), Band(spread, maxima, freedom)


def _dispersion(pool: Pool, fit: SplineFit) -> float:
    """The noise that the rows show, over the noise that the effective weights imply."""
    hessian = fit.smoothed.hessian
    root = inverse_root(hessian + np.diag(fit.smoothed.ridge))
    inverse = root.T @ root
    if np.sum(inverse * hessian) > 1.5:
        # A shock that lifts the whole curve at once is no reason to smooth its shape.
        inverse[0, 0] -= 1 / (hessian[0, 0] + fit.smoothed.ridge[0])
    ratio = np.sum(inverse * _variance(pool, fit)) / np.sum(inverse * hessian)
    return fit.dispersion * float(np.clip(ratio, 0.05, 1e6))


def _band(pool: Pool, fit: SplineFit, seed: Any) -> tuple[LinearSpread, Array]:
    records, roughness = pool.effective(), fit.basis.roughness()
    likelihood = likelihood_of(fit.design or fit.basis.columns(records), records, fit.dispersion)
    # Even a fit that came out straight, or with equal levels, gets a band that allows for more.
    information = fit.smoothed.hessian[0, 0]
    information *= _BESIDE_STEPS if isinstance(fit.basis, SteppedBasis) else 1.0
    strengths = _UNDERSMOOTH * np.minimum(fit.smoothed.strengths, information)
    if isinstance(smooth := getattr(fit.basis, "smooth", fit.basis), LevelBasis):
        least = smooth.least_variances()
        strengths = strengths / (1 + strengths * np.pad(least, (0, len(strengths) - len(least))))
    loose = fit_ridge(likelihood, roughness, strengths, fit.smoothed.coef)
    rough = replace(fit, smoothed=loose)
    # Read as a prior, the penalty allows for the bias that is left, and for gaps in the data.
    variance = _variance(pool, rough) + np.diag(loose.ridge)
    root = np.linalg.solve(loose.hessian + np.diag(loose.ridge), square_root(variance))
    maxima = draw_maxima(fit.basis.columns(pick_anchors(pool.points, 600)) @ root, seed)
    return LinearSpread(rough.curve, root), maxima


def _variance(pool: Pool, fit: SplineFit) -> Array:
    smoothed = fit.smoothed
    at_cells = fit.design.columns if fit.design else None
    variance = linear_score_variance(
        pool, fit.curve, smoothed.hessian, np.diag(smoothed.ridge), True, at_cells
    )
    # Each stretch of the curve rests on its own few units, such as four years' Januaries.
    return variance.blended(_PRIOR_UNITS * smoothed.freedom.sum()) / fit.dispersion**2
