"""Give a pocket a column of its own: one penalty for a whole surface would flatten it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.batches import Batch
from ckt_dask.model.curves.bands import SteppedSpread
from ckt_dask.model.curves.spline_basis import LevelBasis, inside
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.matrix import Splines
from ckt_dask.model.pockets import cell_bins, may_have_pockets, pockets_of_cells, tau_by_waves
from ckt_dask.model.score_tests import WaveScores
from ckt_dask.pairs.scores import Scores

_FALSE_POCKET = 1e-4
# In squared standard errors: what the surface must leave in a box for that to be tried, and the
# size at which its column stays. Less would put edges into smooth surfaces.
_LEFT, _CLEAR = 6.0, 25.0
# A side stays open if that keeps this share of the gain: the last cells have few pairs to judge by.
_OPEN = 0.8


def fit_with_pockets(
    scores: Scores, fit: Callable[[Batch], Splines | None], batch: Batch, waves: Waves
) -> Splines | None:
    """For one curve, and its clearest pocket. Along one covariate, steps do this."""
    part, scores = fit(batch), scores.of_levels(batch.levels)
    if part is None or len(batch.common.axes) < 2 or not may_have_pockets(scores):
        return part
    points, weight = scores.points, scores.weight[0]
    tested = WaveScores.of(scores, WaveBasis.of(waves, points, weight))
    found = [own for own in pockets_of_cells(scores, tested, waves) if own.pvalue < _FALSE_POCKET]
    if not found or len(term := found[0].term) < 2 or max(term) >= waves.n_axes:
        return part
    box, edges = np.outer([-np.inf, np.inf], np.ones(waves.n_axes)), cell_bins(scores, waves).edges
    for axis, (first, last) in zip(term, found[0].bins, strict=True):
        box[:, axis] = np.r_[-np.inf, edges[axis], np.inf][[first, last + 1]]
    box = _refined(
        box, term, points.z, scores.signed[0] - weight * tau_by_waves(scores, tested), weight
    )
    tau, own = part.curve(0).tau(points), inside(points.z, box)
    noise = weight * (1 - tau**2) * scores.inflation(tau[None])[0, scores.region]
    if np.sum((scores.signed[0] - weight * tau)[own]) ** 2 <= _LEFT * noise[own].sum():
        return part
    common = replace(batch.common, boxes=box[None])
    levels = batch.basis if isinstance(batch.basis, LevelBasis) else None
    boxed = fit(replace(batch, basis=common if levels is None else replace(levels, common=common)))
    assert boxed is not None
    spread, column = boxed.spread(0), common.roughness().shape[1] - 1
    around = spread.around if isinstance(spread, SteppedSpread) else spread
    return (
        boxed
        if around.centre.coef[column] ** 2 > _CLEAR * np.sum(around.root[column] ** 2)
        else part
    )


def _refined(box: Array, axes: tuple[int, ...], z: Array, residual: Array, weight: Array) -> Array:
    """Each side in turn goes where the box stands out most, midway between two cells."""
    box = box.copy()
    for axis in axes * 2:
        for end, outward in enumerate((-1, 1)):
            box[end, axis] = outward * np.inf
            cells = np.flatnonzero(inside(z, box))
            cells = cells[np.argsort(outward * z[cells, axis])]
            x, sums = z[cells, axis], np.cumsum(residual[cells])
            gains = (
                sums**2
                / (np.cumsum(weight[cells]) + 1e-300)
                * np.append(x[1:] != x[:-1], True)[: len(x)]
            )
            if len(x) and gains[-1] < _OPEN * gains[best := int(gains.argmax())]:
                box[end, axis] = x[best : best + 2].mean()
    return box
