"""Let a sample carry the scores of a large table into the regression.

The regression needs X'WX and X'Ws. The first is known well enough from a sample. The second must
be that of all the rows, and since every column of X is a function of one or two covariates, it
follows from the residuals' sums in the tables. So the sample's residuals are changed to reproduce
those sums, as a survey is calibrated to known totals (Deville and Särndal 1992). Fitting it is then
a Newton step on all the rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ckt_dask.engine.fitter import Counted, CurveFitter
from ckt_dask.loops.compiled import Array
from ckt_dask.model.dependence import PartSums
from ckt_dask.pairs.scores import TINY, RowMoments

# A cell's total may be missed as if it had this part of a sampled row more, so that one with no
# sampled row cannot upset the others.
_SLACK = 0.01
# The totals may be missed by this share of themselves, which moves a curve by about a hundredth of
# its standard error. More steps would go to cells that the sample hardly tells apart.
_TOLERANCE = 3e-3
_MOST_STEPS = 50


@dataclass(frozen=True)
class TableTotals:
    """What some curves leave of some rows' scores. These add over lots.

    `residual` is by (curve, cell), `rows` by (curve, region), and `totals` by (quantity, curve):
    the weight, the weight of all pairs, the squared residuals, the pairs and the untied pairs.
    """

    residual: Array
    rows: Array
    totals: Array
    parts: PartSums | None

    @classmethod
    def of(cls, fitter: CurveFitter, counted: Counted, tau: Array) -> "TableTotals":
        """Around curves with this `tau` at the scores' points."""
        scores = counted.scores
        residual = fitter.tables.add_up(scores.points, scores.signed - tau * scores.weight)
        weight = scores.weight.sum(axis=1)
        squares = scores.moments.observed(tau).sum(axis=1)
        of_all_pairs = weight / np.maximum(counted.to_tau_a, TINY)
        totals = np.array([weight, of_all_pairs, squares, counted.n_pairs, counted.n_untied])
        parts = fitter.parts.add_up(scores, tau, tau) if scores.units else None
        return cls(residual, counted.rows, totals, parts)

    def __add__(self, other: "TableTotals") -> "TableTotals":
        parts = self.parts + other.parts if self.parts and other.parts else None
        sums = self.residual + other.residual, self.rows + other.rows, self.totals + other.totals
        return TableTotals(*sums, parts)


def condensed(
    fitter: CurveFitter, sample: Counted, stands_for: Array, tau: Array, whole: TableTotals
) -> Counted:
    """The sample's scores, changed so that they have the sums of the `whole` table.

    Each point `stands_for` so many, and both have their residuals around curves with this `tau`.
    """
    scores = sample.scores
    weight, of_all_pairs, squares, n_pairs, n_untied = whole.totals
    growth = stands_for * (weight / np.maximum(scores.weight @ stands_for, TINY))[:, None]
    load = growth * scores.weight
    membership = fitter.tables.membership(scores.points)
    # The sampled rows keep their own residuals, which also show what changes within a cell.
    own_residual = scores.signed - tau * scores.weight
    each = zip(load, whole.residual - own_residual @ membership, strict=True)
    residual = np.array([_calibrated(membership, *own) for own in each])

    rows = scores.moments
    noise = squares / np.maximum(np.sum(growth * rows.observed(tau), axis=1), TINY)
    moments = RowMoments(
        rows.points,
        rows.region,
        signed_signed=noise[:, None] * growth * rows.signed_signed,
        signed_weight=noise[:, None] * growth * rows.signed_weight,
        weight_weight=noise[:, None] * growth * rows.weight_weight,
        shared=growth * rows.shared,
        single=growth * rows.single,
        load=load,
        load_squared=growth * rows.load_squared,
        informative=rows.informative,
    )
    design = steady = None
    if whole.parts is not None:
        kinds = [own.kind for own in scores.units]
        design = fitter.parts.design_effects(whole.parts, kinds, 1)
        if kinds[0].sampling is not None:
            steady = fitter.parts.steadied(design, whole.parts)
    signed = (tau + residual) * load + own_residual
    scores = replace(scores, signed=signed, weight=load, moments=moments)
    scores = replace(scores, units=(), design=design, steady_design=steady)
    return Counted(scores, whole.rows, n_pairs, n_untied, weight / np.maximum(of_all_pairs, TINY))


def _calibrated(membership: sparse.csr_array, weight: Array, totals: Array) -> Array:
    """The smallest residuals by point whose weighted sums in the cells are the `totals`."""
    if not weight.any():
        return np.zeros(len(weight))
    by_cell = membership.T
    own_weight = by_cell @ weight
    slack = _SLACK * (by_cell @ weight**2) / np.maximum(own_weight, TINY) + (own_weight <= 0)
    # On this scale each cell's total is in its own standard errors, however few rows it has.
    scale = 1 / np.sqrt(own_weight + slack)

    def times_gram(scaled: Array) -> Array:
        effects = scale * scaled
        return scale * (by_cell @ (weight * (membership @ effects)) + slack * effects)

    gram = LinearOperator((len(totals), len(totals)), times_gram, dtype=float)
    wanted = scale * totals * (own_weight > 0)
    # Conjugate gradients that stop early would magnify the rounding of the totals to a thousandth.
    scaled = gmres(gram, wanted, rtol=_TOLERANCE, restart=_MOST_STEPS, maxiter=1)[0]
    return membership @ (scale * scaled)
