"""A fitted conditional copula: its margins, its taus, and what joins them."""

from dataclasses import dataclass, field

import numpy as np

from ckt_dask.copulas.blend import Blend, BlendLaw
from ckt_dask.copulas.bridge import latent_taus
from ckt_dask.copulas.choice import Comparison
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.law import Decline, Law, refuse
from ckt_dask.copulas.names import MIXTURE, VINE
from ckt_dask.copulas.probabilities import Mixture
from ckt_dask.copulas.regions import covariates_at
from ckt_dask.copulas.tail_counts import TailCounts
from ckt_dask.copulas.vines.law import VineLaw
from ckt_dask.copulas.vines.vine import Vine
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.whole.marginal import Marginal
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points, Rows


@dataclass(frozen=True)
class FittedCopula:
    """`nuisance` describes the columns that only the `margins` vary with.

    `dead` has the one value of each column that was left out. If `latent`, the matrix has the taus
    of variables with point masses, which are not yet the copula's.

    A `blend` or a `vine` takes the place of the `family`, which then only tells how far an error in
    tau moves an answer. Both take the covariates as `regressors` give them, and so do the `counts`.
    A vine has no `comparison`. A family that was `named` is never overruled by the counts.
    """

    matrix: FittedMatrix
    margins: tuple[Marginal, ...]
    nuisance: tuple[Covariates, ...]
    family: Family
    comparison: Comparison | None
    dead: dict[str, float] = field(default_factory=dict)
    latent: bool = False
    regressors: Regressors | None = None
    blend: Blend | None = None
    vine: Vine | None = None
    counts: TailCounts | None = None
    named: bool = True

    @property
    def name(self) -> str:
        return VINE if self.vine else MIXTURE if self.blend else self.family.name

    @property
    def misfit(self) -> str:
        """As `TailCounts.misfit`."""
        if self.counts is None or self.regressors is None:
            return ""
        return self.counts.misfit(self.regressors.names)

    def own_taus(self, tau: Array, rows: Rows) -> Array:
        """The copula's taus from the matrix's, both by (row, variable, variable)."""
        if not self.latent:
            return tau
        spans = [margin.mass_spans(rows) for margin in self.margins]
        return latent_taus(tau, spans, self.matrix.mean.ties.rule)

    def covariates(self, points: Points) -> Array:
        """By (point, covariate)."""
        assert self.regressors is not None
        return covariates_at(self.regressors, points)

    def law(
        self, points: Points, tau: Array, share: Array | None = None, decline: Decline = refuse
    ) -> Law:
        """At points with these taus of its own. By default they have equal shares."""
        share = np.full(len(points), 1 / len(points)) if share is None else share
        if self.vine is not None:
            return VineLaw(self.vine, self.covariates(points), tau, share, decline)
        if self.blend is not None:
            return BlendLaw(self.blend, self.covariates(points), tau, share, decline)
        return Mixture(self.family, tau, share, decline)
