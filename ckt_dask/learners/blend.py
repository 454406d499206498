"""A blend of candidates that suit different truths, weighted by cross-validation on rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ckt_dask.learners.network import scale_inputs, train_network
from ckt_dask.learners.trees import pruned_tree
from ckt_dask.loops.compiled import Array
from ckt_dask.model.batches import Batch
from ckt_dask.model.curves.features import Features, Standardised
from ckt_dask.model.curves.shapes import Blend, ByLevel, Committee, Curve, LinearCurve
from ckt_dask.model.curves.spline_basis import SplineBasis
from ckt_dask.model.jumps.finder import StepFinder
from ckt_dask.model.jumps.steps import SteppedBasis
from ckt_dask.model.smoother import fit_splines
from ckt_dask.pairs.pooling.pool import Inflation, Pool
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import fit_reml, fit_ridge, stiffen

# Each candidate's weight before the data have spoken.
CANDIDATES = {
    "line": 0.3,
    "spline": 0.1,
    "spline on tau's scale": 0.25,
    "spline with jumps": 0.5,
    "tree": 0.05,
    "networks": 0.1,
}
# Held-out losses are on the scale of a deviance, so 2 would weight by the likelihood.
_TEMPERATURE = 1.5
NETWORKS, _NETWORKS_PER_FOLD = 6, 2
_NEGLIGIBLE = 1e-3
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class Recipe:
    """What all rows settle for every fold: the bases, and how noisy a unit of weight is."""

    inflation: Inflation
    finder: StepFinder
    bases: list[tuple[SplineBasis, SplineBasis]]
    inputs: Standardised
    prior: Array

    @classmethod
    def of(
        cls,
        pool: Pool,
        features: Features,
        levels: list[Batch],
        smoother: list[Batch],
        finder: StepFinder,
    ) -> "Recipe":
        assert pool.scores is not None
        regions, factors = pool.inflation.regions, pool.inflation.factors.copy()
        for level in np.unique(pool.records().level):
            fit = fit_splines(pool.scores.of_levels(levels[level].levels), levels[level].basis)
            factors = np.where(regions.level == level, fit.inflation[0] * fit.dispersion, factors)
        both = zip(levels, smoother, strict=True)
        bases = [(one.common, other.common) for one, other in both]
        inputs = scale_inputs(pool, features)[0]
        inflation = Inflation(regions, factors)
        return cls(inflation, finder, bases, inputs, _prior(features))

    def losses(self, train: Records, held: Records) -> Array:
        """One for each candidate whose prior weight is not 0."""
        curves = self._candidates(train, self.prior, _NETWORKS_PER_FOLD)
        return self._effective(held).brier(np.array([curve.tau(held) for curve in curves]))

    def weigh(self, losses: Array) -> Array:
        """Each candidate's share. The summed `losses` are empty if no fold had pairs."""
        weights = self.prior.copy()
        if len(losses):
            weights[weights > 0] *= np.exp((losses.min() - losses) / _TEMPERATURE)
        weights *= weights > _NEGLIGIBLE * weights.sum()
        return weights / weights.sum()

    def blend(self, records: Records, weights: Array) -> Blend:
        return Blend(self._candidates(records, weights, NETWORKS), weights[weights > 0])

    def _effective(self, records: Records) -> Records:
        return records.scaled(1 / self.inflation.at(records))

    def _candidates(self, records: Records, weights: Array, n_networks: int) -> tuple[Curve, ...]:
        """Those of the CANDIDATES whose weight is not 0, in order."""
        records, wanted = self._effective(records), dict(zip(CANDIDATES, weights > 0, strict=True))
        fits: list[Sequence[Curve | None]] = [[None] * 4] * len(self.bases)
        for level, own in records.by_level():
            fits[level] = _splines(records.take(own), *self.bases[level], self.finder)
        by_level = zip(wanted.values(), zip(*fits, strict=True), strict=False)
        curves: list[Curve] = [ByLevel(parts) for used, parts in by_level if used]
        if wanted["tree"]:
            curves.append(pruned_tree(records, self.inputs.features))
        if wanted["networks"]:
            size = self.inputs, hidden_units(records.z.shape[1]), records.weight.sum()
            networks = (train_network(records, seed, *size) for seed in range(n_networks))
            curves.append(Committee(tuple(networks)))
        return tuple(curves)


def hidden_units(n_axes: int) -> int:
    return min(2 + 2 * n_axes, 8)


def _prior(features: Features) -> Array:
    # A tree finds a jump that holds in only a corner. One covariate has no corners.
    corners = len(features.scalings) > 1
    return np.array([weight * (corners or name != "tree") for name, weight in CANDIDATES.items()])


def _variance(tau: Array) -> Array:
    return np.maximum(1 - tau**2, _LEAST_VARIANCE)


def _splines(
    records: Records, basis: SplineBasis, smoother: SplineBasis, finder: StepFinder
) -> list[LinearCurve]:
    likelihood, roughness = _likelihood(records, basis), basis.roughness()
    reml = fit_reml(likelihood, roughness)
    stiff = np.full(len(roughness), 1e6 * (1 + records.weight.sum()))
    line = fit_ridge(likelihood, roughness, stiff, np.zeros(roughness.shape[1]))
    spline = with_jumps = LinearCurve(basis, "logit", stiffen(likelihood, roughness, reml).coef)
    if finder.axes(basis) and (steps := finder.search(records, basis).find(reml)):
        with_jumps = _stiffened(records, SteppedBasis(basis, steps), "logit")
    # A curve that is simple in tau needs many terms in log-odds, where dependence is strong.
    precise = records.scaled(1 / _variance(spline.tau(records)))
    on_taus_scale = _stiffened(precise, smoother, "identity")
    return [LinearCurve(basis, "logit", line.coef), spline, on_taus_scale, with_jumps]


def _likelihood(
    records: Records, basis: SplineBasis | SteppedBasis, link: str = "logit"
) -> Likelihood:
    return Likelihood.of(link, basis.columns(records), records.weight, records.signed)


def _stiffened(records: Records, basis: SplineBasis | SteppedBasis, link: str) -> LinearCurve:
    likelihood, roughness = _likelihood(records, basis, link), basis.roughness()
    fit = stiffen(likelihood, roughness, fit_reml(likelihood, roughness))
    return LinearCurve(basis, link, fit.coef)
