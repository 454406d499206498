"""A band for a method that has no formula for its bias or its variance.

A spline with little bias, the pilot, is the band's centre. If the method's curve has detail that
the pilot misses and other rows confirm, such as a jump, the pilot corrects that curve instead, and
refits on halves of the rows give the detail's errors.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ckt_dask.curves.anchors import Anchored, AnchoredSpread, pick_anchors
from ckt_dask.curves.bands import Band
from ckt_dask.curves.pilot import Pilot
from ckt_dask.curves.shapes import Curve
from ckt_dask.inference.pilot import N_SPLITS, PilotFit, Sample, levels_of
from ckt_dask.inference.sandwich import degrees_of_freedom
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.tables import Points

# The refits that decide whether a method's detail is real.
N_TRIALS = 4
# What the detail must gain on held-out rows, as a deviance. With less, noise passes for detail;
# with more, small jumps are smoothed over. benchmarks/intervals.py set it.
_LEAST_GAIN = 5.0
_N_ANCHORS = 400


def smooth_band(pool: Pool, sample: Sample) -> Band:
    return _band([PilotFit.of(level).loosened() for level in levels_of(pool, sample)], pool, sample)


def band_if_smooth(pool: Pool, sample: Sample, refits: Mapping[int, Curve]) -> Band | None:
    """None if these refits, each on the first side of its split, improve on the pilot."""
    fits = [PilotFit.of(level) for level in levels_of(pool, sample)]
    if sum(_gain(fit, refits) for fit in fits) > _LEAST_GAIN:
        return None
    return _band([fit.loosened() for fit in fits], pool, sample)


def band_with_detail(pool: Pool, sample: Sample, curve: Curve, refits: Sequence[Curve]) -> Band:
    fits = [
        PilotFit.of(level, curve.tau(level.cells)).loosened(towards=PilotFit.of(level))
        for level in levels_of(pool, sample)
    ]
    return _band(fits, pool, sample, refits)


def _gain(fit: PilotFit, refits: Mapping[int, Curve]) -> float:
    """How much better other rows are predicted, with the method's detail added to the pilot."""
    both_sides = fit.level.weight.sum(axis=2).min(axis=0) > 0
    trials = [_trial(fit, split, refit) for split, refit in refits.items() if both_sides[split]]
    if len(trials) < 2:
        return 0.0
    taus, losses = map(np.array, zip(*trials, strict=True))
    # A fit to all the rows errs less than one to half of them, by the variance between halves.
    saved = taus.var(axis=0, ddof=1) @ (fit.precision * fit.level.cells.weight)
    plain, detailed = losses.mean(axis=0) - saved
    return float(plain - detailed)


def _trial(fit: PilotFit, split: int, refit: Curve) -> tuple[Array, Array]:
    """One side's pilot at the cells, without and with the detail, and their losses on the other."""
    level, columns = fit.level, fit.level.columns
    weight, signed = level.weight[:, split], level.signed[:, split]
    scale = fit.precision * level.cells.weight.sum() / weight.sum(axis=1, keepdims=True)
    weight, signed = scale * weight, scale * signed
    offsets = np.array([np.zeros(len(columns)), refit.tau(level.cells)])
    matrix = (columns.T * weight[0]) @ columns + np.diag(fit.smoothed.ridge)
    coefs = np.linalg.solve(matrix, columns.T @ (signed[0] - offsets * weight[0]).T)
    taus = offsets + (columns @ coefs).T
    return taus, (taus * taus) @ weight[1] - 2 * taus @ signed[1]


def _band(fits: list[PilotFit], pool: Pool, sample: Sample, refits: Sequence[Curve] = ()) -> Band:
    anchors, levels = pick_anchors(pool.records(), _N_ANCHORS), range(len(sample.support.rows))
    bases, coefs, details, maxima = {}, {}, [], []
    for fit in fits:
        level, seed = fit.level, (sample.seed, fit.level.number)
        own = anchors.take(anchors.level == level.number)
        measured, model = fit.roots(np.random.default_rng((*seed, 1)))
        bases[level.number] = level.basis
        coefs[level.number] = np.column_stack([fit.smoothed.coef, measured])
        details.append(_detail_root(fit, refits, own))
        # A root of low rank would understate the number of places where the band can fail.
        maxima.append(draw_maxima(np.hstack([level.basis.columns(own) @ model, details[-1]]), seed))
    parts = tuple(map(bases.get, levels)), tuple(map(coefs.get, levels))
    pilot = Pilot(*parts, N_SPLITS, corrects=bool(refits))
    root = np.hstack([pilot.at(anchors, np.zeros(len(anchors)))[1], np.vstack(details)])
    error = Anchored(anchors, np.linalg.norm(root, axis=1), sample.support, sample.periods)
    of_refits = len(refits) - 1 if refits else np.inf
    freedom = min(N_SPLITS, of_refits, degrees_of_freedom(sample.n_groups))
    return Band(AnchoredSpread(error, None, root, pilot), np.max(maxima, axis=0), float(freedom))


def _detail_root(fit: PilotFit, refits: Sequence[Curve], anchors: Points) -> Array:
    """By (anchor, refit): the errors of what the pilot leaves of the method's curve.

    Halves drawn without replacement vary about as much as whole new samples would.
    """
    if not refits:
        return np.empty((len(anchors), 0))
    at_anchors, at_cells = (
        np.column_stack([refit.tau(points) for refit in refits])
        for points in (anchors, fit.level.cells)
    )
    detail = at_anchors - fit.level.basis.columns(anchors) @ fit.project(at_cells)
    return (detail - detail.mean(axis=1, keepdims=True)) / np.sqrt(len(refits) - 1)
