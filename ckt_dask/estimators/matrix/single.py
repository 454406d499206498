"""One of a set of curves, as the `Fitted` that a result needs."""

from dataclasses import replace

import numpy as np

from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band, LinearSpread
from ckt_dask.curves.fitted import ConstancyTest, Fitted
from ckt_dask.curves.histogram import Histogram
from ckt_dask.curves.matrix import CurveSet, FittedMatrix
from ckt_dask.curves.shapes import ByLevel, LinearCurve
from ckt_dask.inference.simultaneous import draw_maxima
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Points


def fitted_couple(matrix: FittedMatrix, curve: int, names: tuple[str, str]) -> Fitted:
    if matrix.separate and (own := matrix.separate[curve]) is not None:
        return replace(own, counts=replace(own.counts, variables=names))
    fitted = with_curve(matrix.mean, matrix.curves, curve, matrix.anchors)
    n_rows = round(matrix.curves.counts[curve, 0])
    assert fitted.histogram is not None
    return replace(
        fitted,
        counts=replace(fitted.counts, variables=names, n_rows=n_rows),
        attributes=fitted.attributes | {"n_rows_": n_rows},
        histogram=_own_rows(fitted.histogram, matrix.curves, curve),
    )


def with_curve(common: Fitted, curves: CurveSet, curve: int, anchors: Points) -> Fitted:
    """`common`, which says what was fitted on, with one curve's own findings."""
    paired = curves.paired(np.arange(len(common.covariates.levels)))[curve]
    _, n_pairs, untied, mean_tau, to_tau_a = curves.counts[curve].tolist()
    constancy, independence = (
        ConstancyTest(s, p, int(df)) for s, p, df in curves.tests[curve].tolist()
    )
    counts = {"n_pairs": round(n_pairs), "tied_share": 1 - untied / n_pairs, "mean_tau": mean_tau}
    edf = float(sum(part.edf[curve] for part in curves.parts))
    shape, band = _curve_and_band(curves, curve, paired, anchors)
    return replace(
        common,
        curve=shape,
        band=band,
        ties=replace(common.ties, to_tau_a=np.full(len(curves.regions), to_tau_a)),
        counts=replace(common.counts, **counts),
        constancy=constancy,
        independence=independence,
        importance=curves.importance[curve],
        attributes=common.attributes | {"n_pairs_": round(n_pairs), "edf_": edf},
        unpaired=tuple(np.flatnonzero(~paired).tolist()),
    )


def _curve_and_band(
    curves: CurveSet, curve: int, paired: Array, anchors: Points
) -> tuple[ByLevel, Band]:
    shapes, spreads, maxima = dict[int, LinearCurve](), dict[int, LinearSpread](), []
    for part in curves.parts:
        root = part.roots(slice(curve, curve + 1))[0]
        spread = LinearSpread(LinearCurve(part.basis, "logit", part.centre[curve]), root)
        levels = part.levels.tolist()
        shapes |= dict.fromkeys(levels, LinearCurve(part.basis, "logit", part.coef[curve]))
        spreads |= {level: spread for level in levels if paired[level]}
        own = pick_anchors(anchors.take(np.isin(anchors.level, levels)), 200)
        maxima.append(draw_maxima(part.basis.columns(own) @ root, (0, levels[0])))
    shape, errors = (ByLevel(tuple(map(own.get, range(len(paired))))) for own in (shapes, spreads))
    return shape, Band(errors, np.max(maxima, axis=0), float(curves.freedom[curve]))


def _own_rows(histogram: Histogram, curves: CurveSet, curve: int) -> Histogram:
    """Where this couple's rows lie, as far as the regions tell."""
    points = histogram.points
    region = curves.regions.locate(points.level, points.z)
    everyone = np.bincount(region, histogram.count, len(curves.regions))
    share = np.where(curves.rows.any(axis=0), curves.rows[curve] / np.maximum(everyone, 1), 1)[
        region
    ]
    share, kept = share / share.max(), share > 0
    sums = {n: (getattr(histogram, n) * share)[kept] for n in ("count", "weight", "squares")}
    return replace(histogram, level=histogram.level[kept], codes=histogram.codes[kept], **sums)
