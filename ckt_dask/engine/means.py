"""How each couple enters a mean over couples, where gaps leave it only some of the pairs."""

from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import CurveSet
from ckt_dask.rows.tables import Points

# In a mean, a couple's residuals are scaled up for its gaps, down to this share of its usual pairs.
_SPARSEST = 0.25


@dataclass(frozen=True)
class MeanTerms:
    """By (couple, cell): a couple counts as its `tau` plus `factor` times its residual.

    `doubt` is the error of `tau`, as far as no residuals correct it.
    """

    tau: Array
    factor: Array
    doubt: Array

    @classmethod
    def of(cls, curves: CurveSet, curve_of: Array, share: Array, points: Points) -> "MeanTerms":
        """Each couple counts equally, whatever `share` of the pairs it has in a cell.

        A mean of the curves would keep all their bias, and shed only their noise. Pooled counts
        would follow whichever couples have rows at z.
        """
        usual = np.sum(share**2, axis=1) / np.maximum(share.sum(axis=1), 1e-30)
        factor = 1 / np.maximum(share, _SPARSEST * usual[:, None] + 1e-30)
        doubt = np.clip(1 - share * factor, 0, 1)
        sparse = np.flatnonzero(doubt.max(axis=1) > 1e-3)
        if len(sparse):
            doubt[sparse] *= curves.errors(points, curve_of[sparse])
        return cls(curves.tau(points).astype(np.float32)[curve_of], factor, doubt)

    def pooled(self, members: list[Array], share: Array) -> "MeanTerms":
        """Couples that share a curve pool their counts, so those with rows stand in for others."""
        terms = MeanTerms(self.tau.copy(), self.factor.copy(), self.doubt.copy())
        for own in filter(len, members):
            weight = share[own] + 1e-9
            present = share[own].mean(axis=0)
            factor = 1 / np.maximum(present, _SPARSEST * present.max() / len(own) + 1e-30)
            terms.tau[own] = np.sum(weight * terms.tau[own], axis=0) / weight.sum(axis=0)
            terms.factor[own] = factor
            terms.doubt[own] *= np.clip(1 - present * factor, 0, 1)
        return terms
