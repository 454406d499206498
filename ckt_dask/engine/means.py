"""The mean curve over all couples, and the curves that the couples between two blocks share."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.batch import CurveFitter
from ckt_dask.engine.smoothing import SplineSettings
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import CurveSet, list_couples
from ckt_dask.pairs.pooling.compared import ComparedPairs
from ckt_dask.pairs.scores import TINY
from ckt_dask.rows.tables import Points

# In a mean, a couple's residuals are scaled up for its gaps, down to this share of its usual pairs.
_SPARSEST = 0.25


def fit_blocks_and_mean(
    pairs: ComparedPairs,
    settings: SplineSettings,
    own: CurveSet,
    share: Array,
    curve_of: Array,
    blocks: bool,
) -> tuple[CurveSet, CurveSet]:
    """The curves that `curve_of` numbers, and the mean, from the couples' `own` curves."""
    curves, points, known = own, pairs.grid.points, np.flatnonzero(own.known)
    if blocks:
        ends = np.cumsum(np.bincount(curve_of[known], minlength=curve_of.max() + 1))
        members = np.split(known[np.argsort(curve_of[known], kind="stable")], ends[:-1])
        terms = _Terms.pooled(own, members, share, points)
        curves = _fit_means(pairs, settings, own, terms, members)
    terms = _Terms.of(curves, curve_of, share, points)
    return curves, _fit_means(pairs, settings, own, terms, [known])


@dataclass(frozen=True)
class _Terms:
    """How each couple enters a mean, by (couple, cell): as `tau` plus `factor` times its residual.

    `doubt` is the error of `tau`, as far as no residuals correct it.
    """

    tau: Array
    factor: Array
    doubt: Array

    @classmethod
    def of(cls, curves: CurveSet, curve_of: Array, share: Array, points: Points) -> "_Terms":
        """Each couple counts equally, whatever `share` of the pairs it has in a cell.

        A mean of the curves would keep all their bias, and shed only their noise. Pooled counts
        would follow whichever couples have rows at z.
        """
        usual = np.sum(share**2, axis=1) / np.maximum(share.sum(axis=1), 1e-30)
        factor = 1 / np.maximum(share, _SPARSEST * usual[:, None] + 1e-30)
        doubt = np.clip(1 - share * factor, 0, 1)
        if len(sparse := np.flatnonzero(doubt.max(axis=1) > 1e-3)):
            lower, upper = curves.bounds(points, curve_of[sparse], np.full(len(sparse), 2.0))
            doubt[sparse] *= (upper - lower) / 4
        return cls(curves.tau(points).astype(np.float32)[curve_of], factor, doubt)

    @classmethod
    def pooled(
        cls, curves: CurveSet, members: list[Array], share: Array, points: Points
    ) -> "_Terms":
        """Couples that share a curve pool their counts, so those with rows stand in for others."""
        terms = cls.of(curves, np.arange(len(curves)), share, points)
        for own in filter(len, members):
            weight, present = share[own] + 1e-9, share[own].mean(axis=0)
            factor = 1 / np.maximum(present, _SPARSEST * present.max() / len(own))
            terms.tau[own] = np.sum(weight * terms.tau[own], axis=0) / weight.sum(axis=0)
            terms.factor[own] = factor
            terms.doubt[own] *= np.clip(1 - present * factor, 0, 1)
        return terms


def _fit_means(
    pairs: ComparedPairs,
    settings: SplineSettings,
    curves: CurveSet,
    terms: _Terms,
    members: list[Array],
) -> CurveSet:
    """The mean over each list of `members` among the couples' `curves`, smoothed as one curve."""
    couples = list_couples(len(pairs.rows.reading.variables))
    tau, factor, doubt = terms.tau, terms.factor, terms.doubt
    fitter = CurveFitter.of(pairs, settings, len(members))

    def fit(some: list[Array]) -> Delayed:
        index, ends = np.concatenate(some), np.cumsum([len(own) for own in some])
        doubts = np.array([doubt[own].sum(axis=0) / max(len(own), 1) for own in some])
        return task(
            fitter, pairs.pool(couples[index], ends, tau[index], factor[index], doubt=doubts)
        )

    step = fitter.per_task(pairs)
    tasks = pairs.runner.spread(fit, [members[i : i + step] for i in range(0, len(members), step)])
    means = CurveSet.join([own for own, _ in pairs.runner.compute("Fitting means", tasks)])
    for curve, own in enumerate(members):
        means.rows[curve] = curves.rows[own].max(axis=0, initial=0)
        totals = curves.counts[own].sum(axis=0) / [1, 1, 1, *[max(len(own), TINY)] * 2]
        means.counts[curve] = curves.counts[own, 0].max(initial=0), *totals[1:]
        if not len(own):
            means.counts[curve, 3] = means.tests[curve, :, 1] = np.nan
    return means
