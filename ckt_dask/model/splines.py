"""The default's curves: a spline for each, with a step wherever it cannot follow tau."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.batches import Batch
from ckt_dask.model.curves.bands import LinearSpread, SteppedSpread
from ckt_dask.model.curves.indexed import IndexedBasis
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.jumps.finder import StepFinder, Stepped
from ckt_dask.model.matrix import Splines
from ckt_dask.model.smoother import SplineFits, Start, columns_of, fit_splines
from ckt_dask.model.variance import roots
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import fit_ridge

# A coarse basis does not serve a curve that takes this share of its columns, or whose residuals
# show so many standard errors. Lower ones cost time. Set on benchmarks/portfolios.py.
_NEARLY_FULL = 0.75
_MISFIT = 2.0
_DETAILED_AT_ONCE = 32
# A location moves tau in proportion to tau itself. Where its standard deviation on the probit scale
# times tau is smaller than this, that is by under about 0.01.
_MOVING = 0.08


@dataclass(frozen=True)
class ExactPairs:
    """One curve's single pairs, for the fit's last step, and the regions that they lie in."""

    records: Records
    regions: Cells

    def coef(self, fit: SplineFits, levels: Array) -> Array:
        pairs = self.records.take(np.isin(self.records.level, levels))
        pairs = pairs.scaled(1 / fit.inflation[0, self.regions.locate(pairs.level, pairs.z)])
        likelihood = Likelihood.of("logit", fit.basis.columns(pairs), pairs.weight, pairs.signed)
        return fit_ridge(likelihood, fit.solution.ridge, np.ones(1), fit.coef[0]).coef[None]


def fit_batch(
    scores: Scores,
    batch: Batch,
    smoothing: float | str,
    finder: StepFinder | None,
    exact: ExactPairs | None = None,
    start: Start | None = None,
) -> Splines | None:
    """None if the levels have no scores."""
    scores = scores.of_levels(batch.levels)
    if not len(scores.points):
        return None

    def coefficients(fit: SplineFits) -> Array:
        return exact.coef(fit, batch.levels) if exact else fit.coef

    fits = fit_splines(scores, batch.basis, smoothing, start)
    edf = fits.edf
    with_steps = {}
    for index, stepped in finder(scores, fits, smoothing) if finder else ():
        each = [coefficients(fit)[0] for fit, _ in stepped.fits]
        with_steps[index] = _averaged(stepped, each)
        edf[index] = stepped.chances @ [fit.edf[0] for fit, _ in stepped.fits]

    coef = coefficients(fits)
    root = fits.root()[:, *np.tril_indices(coef.shape[1])]
    n_units = fits.covariance.degrees_of_freedom + 1
    return Splines(batch.basis, batch.levels, coef, root, n_units, edf, with_steps)


def fit_coarsely(
    scores: Scores, coarse: Batch, batch: Batch, smoothing: float | str, finder: StepFinder | None
) -> Splines | None:
    """As `fit_batch`, but a curve stays on the `coarse` basis if that follows all that it shows."""
    splines = fit_batch(scores, coarse, smoothing, None)
    if splines is None:
        return None
    scores = scores.of_levels(batch.levels)
    is_full = splines.edf > _NEARLY_FULL * splines.coef.shape[1] + 1
    misfits = _lack_of_fit(scores, splines.tau(scores.points)) > _MISFIT
    detailed = np.flatnonzero(is_full | misfits)
    start = Start(columns_of(batch.basis))
    for first in range(0, len(detailed), _DETAILED_AT_ONCE):
        some = detailed[first : first + _DETAILED_AT_ONCE]
        fine = fit_batch(scores.take(some), batch, smoothing, finder, None, start)
        assert fine is not None
        splines.edf[some] = fine.edf
        for number, index in enumerate(some.tolist()):
            spread = fine.spread(number)
            if isinstance(spread, LinearSpread):
                spread = SteppedSpread(spread, ())
            splines.own[index] = spread
    return splines


def with_indexes(
    splines: Splines, scores: Scores, locations: Mapping[int, Array], smoothing: float | str
) -> Splines:
    """Refit the curves with no steps that have tied `locations`, by (point, variable)."""
    in_batch = np.isin(scores.points.level, splines.levels)
    scores = scores.of_levels(splines.levels)
    own = dict(splines.own)
    edf = splines.edf.copy()
    for index, by_point in locations.items():
        moves = by_point[in_batch].std(axis=0) * abs(scores.mean_tau[index]) > _MOVING
        if index in own or not moves.any():
            continue
        basis = IndexedBasis.of(splines.basis, scores.points, by_point[in_batch][:, moves])
        fit = fit_splines(scores.take(np.array([index])), basis, smoothing)
        spread = LinearSpread(LinearCurve(basis, "logit", fit.coef[0]), fit.root()[0])
        own[index] = SteppedSpread(spread, ())
        edf[index] = fit.edf[0]
    return replace(splines, own=own, edf=edf)


def _lack_of_fit(scores: Scores, tau: Array) -> Array:
    """By curve, in standard errors: the largest excess in the squares of the residuals' sums.

    The sums are over runs of cells of each length. Rows are taken as independent, since a wave that
    the curve has missed would pass for their memory.
    """
    residual = scores.signed - tau * scores.weight
    noise = scores.weight * (1 - tau**2) * scores.inflation(tau)[:, scores.region]
    excess = np.zeros(len(scores))
    length = 2
    while 4 * length <= residual.shape[1]:
        starts = np.arange(0, residual.shape[1], length)
        sums, variances = (np.add.reduceat(own, starts, axis=1) for own in (residual, noise))
        n_runs = np.count_nonzero(variances, axis=1).clip(1)
        chi_square = np.sum(sums**2 / (variances + TINY), axis=1)
        excess = np.maximum(excess, np.sqrt(2 * chi_square) - np.sqrt(2 * n_runs - 1))
        length *= 2
    return excess


def _averaged(stepped: Stepped, coefficients: list[Array]) -> SteppedSpread:
    """The mixture of the fits with and without a doubtful step, each by its chance."""
    size = len(coefficients[0])
    coef = np.zeros((len(coefficients), size))
    errors = np.zeros((len(coefficients), size, size))
    for number, (fit, columns) in enumerate(stepped.fits):
        coef[number, columns] = coefficients[number]
        errors[number][np.ix_(columns, columns)] = fit.squared_error()[0]
    mean = stepped.chances @ coef
    errors += (coef - mean)[:, :, None] * (coef - mean)[:, None, :]
    (root,) = roots(np.tensordot(stepped.chances, errors, 1)[None])
    return SteppedSpread(
        LinearSpread(LinearCurve(stepped.sharp, "logit", mean), root), stepped.changes
    )


def widened_to(splines: Splines, degrees_of_freedom: Array) -> Splines:
    """For a band that takes more degrees of freedom than these levels have: the same at 95%."""
    own, shared = special.stdtrit(np.clip([splines.n_units - 1, degrees_of_freedom], 1, 1e9), 0.975)
    factor = own / shared
    spreads = {
        index: replace(
            spread, around=replace(spread.around, root=factor[index] * spread.around.root)
        )
        for index, spread in splines.own.items()
    }
    return replace(splines, root=factor[:, None] * splines.root, own=spreads)


def halved(splines: Splines) -> Splines:
    """With its roots in four bytes a number, for a large matrix."""
    return replace(splines, root=splines.root.astype(np.float32))
