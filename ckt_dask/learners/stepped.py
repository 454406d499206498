"""The default learner: a spline, with a step wherever tau changes faster than it can follow."""

from dataclasses import replace

import numpy as np

from ckt_dask.curves.bands import SteppedSpread
from ckt_dask.curves.spline_basis import LevelBasis
from ckt_dask.curves.steps import Change, Step, SteppedBasis
from ckt_dask.inference.step_scores import Blur
from ckt_dask.learners.spline import Batch, BatchFit, SplineFit, finish_batch, fit_spline
from ckt_dask.learners.step_search import Search
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Records


def fit_stepped_batch(
    pool: Pool,
    exact: Records | None = None,
    *,
    batch: Batch,
    seed: int,
    smoothing: float | str,
    blur: Blur,
    n_batches: int,
) -> BatchFit | None:
    """As `fit_batch`, and with just its result where no step is found."""
    pool, basis = pool.of_levels(batch.levels), batch.basis
    if not pool.cells.weight.any():
        return None
    common = basis.common if isinstance(basis, LevelBasis) else basis
    both = zip(common.axes, common.scalings, strict=True)
    axes = {axis: scaling for axis, scaling in both if np.isfinite(blur.widths[axis])}

    def search(fit: SplineFit, weighted: Pool) -> Search:
        records = weighted.effective().scaled(1 / fit.dispersion)
        return Search(records.take(records.weight > 0), basis, blur, axes, n_batches)

    smooth = fit_spline(pool, basis, smoothing)
    steps: tuple[Step, ...] = ()
    if axes:
        fit, weighted = smooth if isinstance(smoothing, str) else fit_spline(pool, basis, "auto")
        steps = search(fit, weighted).find(fit.smoothed)
    if steps:
        # The noise was measured around a curve that lacked the steps.
        fit, weighted = fit_spline(pool, SteppedBasis(basis, steps), "auto")
        closer = search(fit, weighted)
        steps = closer.settle(steps, fit.smoothed)
        changes = closer.changes(steps, fit.smoothed)
        # A stated penalty says how steep a slope may be.
        kept = [j for j, own in enumerate(changes) if own.sudden or isinstance(smoothing, str)]
        steps, changes = tuple(steps[j] for j in kept), tuple(changes[j] for j in kept)
    if not steps:
        return finish_batch(*smooth, exact, batch, seed, smoothing)
    # Where tau jumps, its slope may well change too.
    bends = tuple(change.step for change in changes if change.sudden)
    blurred = fit_spline(pool, SteppedBasis(basis, steps, bends), smoothing)
    done = finish_batch(*blurred, exact, batch, seed, smoothing)
    return _sharpened(done, SteppedBasis(basis, tuple(c.step for c in changes), bends), changes)


def _sharpened(done: BatchFit, sharp: SteppedBasis, changes: tuple[Change, ...]) -> BatchFit:
    """The coefficients of steps as blurred as the pairs show them, on steps without that blur."""
    assert not isinstance(done.spread, SteppedSpread)
    around = replace(done.spread, centre=replace(done.spread.centre, design=sharp))
    return replace(
        done, curve=replace(done.curve, design=sharp), spread=SteppedSpread(around, changes)
    )
