"""The default learner: a spline for each curve, with a step wherever it cannot follow tau."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.batches import Batch
from ckt_dask.model.curves.bands import LinearSpread, SteppedSpread
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.jumps.finder import StepFinder
from ckt_dask.model.matrix import Splines
from ckt_dask.model.smoother import SplineFits, fit_splines
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import fit_ridge

# The pieces between steps share one penalty, though one may be far rougher than the others. With
# less than this, their simultaneous band misses; more widens it. Set by benchmarks/jumps.py.
_LIGHTER = 16.0


@dataclass(frozen=True)
class ExactPairs:
    """One curve's single pairs, for the fit's last step, and the regions that they lie in."""

    records: Records
    regions: Cells

    def coef(self, fit: SplineFits, levels: Array) -> Array:
        pairs = self.records.take(np.isin(self.records.level, levels))
        pairs = pairs.scaled(1 / fit.inflation[0, self.regions.locate(pairs.level, pairs.z)])
        likelihood = Likelihood.of("logit", fit.basis.columns(pairs), pairs.weight, pairs.signed)
        strengths = fit.solution.strengths[0]
        return fit_ridge(likelihood, fit.problem.roughness, strengths, fit.coef[0]).coef[None]


def fit_batch(
    scores: Scores,
    exact: ExactPairs | None,
    batch: Batch,
    smoothing: float | str,
    finder: StepFinder | None,
) -> Splines | None:
    """None if the levels have no pairs."""
    scores = scores.of_levels(batch.levels)
    if not len(scores.points):
        return None
    fits, stepped = fit_splines(scores, batch.basis, smoothing), {}
    edf, n_units = fits.edf, fits.covariance.degrees_of_freedom + 1
    for index, (fit, basis, changes) in finder(scores, fits, smoothing) if finder else ():
        curve = LinearCurve(
            basis, "logit", (exact.coef(fit, batch.levels) if exact else fit.coef)[0]
        )
        band, unshrunk = (
            SteppedSpread(LinearSpread(curve, root[0]), changes, overall)
            for root, overall in ((fit.root(), True), (fit.unshrunk_root(_LIGHTER), False))
        )
        stepped[index], edf[index] = (band, unshrunk), fit.edf[0]
    coef = exact.coef(fits, batch.levels) if exact else fits.coef
    lower = np.tril_indices(coef.shape[1])
    root, unshrunk_root = (own[:, *lower] for own in (fits.root(), fits.unshrunk_root()))
    return Splines(
        batch.basis, batch.levels, coef, coef, root, n_units, edf, unshrunk_root, stepped
    )


def halved(splines: Splines) -> Splines:
    """With its roots in four bytes a number, for a large matrix."""
    assert splines.unshrunk is not None
    root, unshrunk = (own.astype(np.float32) for own in (splines.root, splines.unshrunk))
    return replace(splines, root=root, unshrunk=unshrunk)
