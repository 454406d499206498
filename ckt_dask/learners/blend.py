"""A blend of candidates that suit different truths, weighted by cross-validation on rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.curves.anchors import Anchored
from ckt_dask.curves.features import Features, Standardised
from ckt_dask.curves.shapes import Blend, ByLevel, Committee, Curve, LinearCurve
from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.learners.jumps import add_jumps
from ckt_dask.learners.landmarks import fit_landmarks
from ckt_dask.learners.network import scale_inputs, train_network
from ckt_dask.learners.spline import Batch, SplineFit, fit_spline, likelihood_of, stiffened
from ckt_dask.learners.trees import pruned_tree
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.pool import Inflation, Pool
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.smoothing import fit_reml, fit_ridge, stiffen

# Each candidate's weight before the data have spoken.
CANDIDATES = {
    "line": 0.3,
    "spline": 0.1,
    "spline on tau's scale": 0.25,
    "spline with jumps": 0.25,
    "landmarks": 0.6,
    "tree": 0.05,
    "networks": 0.1,
}
# Held-out losses are on the scale of a deviance, so 2 would weight by the likelihood.
_TEMPERATURE = 1.5
NETWORKS, _NETWORKS_PER_FOLD = 6, 2
_SWEEPS, _SWEEPS_PER_FOLD = 48, 10
_NEGLIGIBLE = 1e-3
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class Recipe:
    """What all rows settle for every fold: the bases, and how noisy a unit of weight is."""

    inflation: Inflation
    dispersions: Array
    bases: list[tuple[Any, Any]]
    inputs: Standardised
    total_weight: float
    prior: Array
    support: Support

    @classmethod
    def of(
        cls,
        pool: Pool,
        features: Features,
        support: Support,
        levels: list[Batch],
        smoother: list[Batch],
    ) -> "Recipe":
        dispersions = np.ones(len(levels))
        for level in np.unique(pool.records().level):
            fit, own = fit_spline(pool.of_levels([level]), levels[level].basis, "auto")
            dispersions[level], pool = fit.dispersion, replace(pool, inflation=own.inflation)
        bases = [(one.basis, other.basis) for one, other in zip(levels, smoother, strict=True)]
        inputs, total = scale_inputs(pool, features)[0], float(pool.cells.weight.sum())
        return cls(pool.inflation, dispersions, bases, inputs, total, _prior(features), support)

    def losses(self, train: Records, held: Records) -> Array:
        """One for each candidate whose prior weight is not 0."""
        curves = self._candidates(train, self.prior, _NETWORKS_PER_FOLD, _SWEEPS_PER_FOLD)
        return self._effective(held).brier(np.array([curve.tau(held) for curve in curves]))

    def weigh(self, losses: Array) -> Array:
        """Each candidate's share. The summed `losses` are empty if no fold had pairs."""
        weights = self.prior.copy()
        if len(losses):
            weights[weights > 0] *= np.exp((losses.min() - losses) / _TEMPERATURE)
        weights *= weights > _NEGLIGIBLE * weights.sum()
        return weights / weights.sum()

    def blend(self, records: Records, weights: Array) -> Blend:
        # A half-sample counts as the whole, or it would be smoothed more and spread too little.
        records = records.scaled(self.total_weight / records.weight.sum())
        return Blend(self._candidates(records, weights, NETWORKS, _SWEEPS), weights[weights > 0])

    def _effective(self, records: Records) -> Records:
        return records.scaled(1 / (self.inflation.at(records) * self.dispersions[records.level]))

    def _candidates(
        self, records: Records, weights: Array, n_networks: int, n_sweeps: int
    ) -> tuple[Curve, ...]:
        """Those of the CANDIDATES whose weight is not 0, in order."""
        records, wanted = self._effective(records), dict(zip(CANDIDATES, weights > 0, strict=True))
        fits: list[list[Curve | None]] = [[None] * 5] * len(self.bases)
        for level, own in records.by_level():
            some, basis = records.take(own), self.bases[level][0]
            splines = _splines(some, *self.bases[level])
            last: Curve = splines[-1]
            if wanted["landmarks"] and basis.axes:
                precise = some.scaled(1 / _variance(last.tau(some)))
                last = Anchored(*fit_landmarks(precise, basis, n_sweeps), self.support, np.zeros(1))
            fits[level] = [*splines, last]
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
    scalings = features.scalings
    # A tree finds a jump that holds in only a corner. One covariate has no corners.
    applies = {
        "tree": len(scalings) > 1,
        "landmarks": len(scalings) == 1 and not scalings[0].cyclic,
    }
    return np.array([weight * applies.get(name, True) for name, weight in CANDIDATES.items()])


def _variance(tau: Array) -> Array:
    return np.maximum(1 - tau**2, _LEAST_VARIANCE)


def _splines(records: Records, basis: SplineBasis, smoother: SplineBasis) -> list[LinearCurve]:
    likelihood, roughness = likelihood_of(basis.columns(records), records, 1.0), basis.roughness()
    spline = SplineFit(basis, fit_reml(likelihood, roughness), 1.0)
    stiff = np.full(len(roughness), 1e6 * (1 + records.weight.sum()))
    line = fit_ridge(likelihood, roughness, stiff, np.zeros(roughness.shape[1]))
    return [
        LinearCurve(basis, "logit", line.coef),
        stiffened(spline, records).curve,
        _on_taus_scale(records, smoother, spline.curve.tau(records)),
        stiffened(add_jumps(records, spline), records).curve,
    ]


def _on_taus_scale(records: Records, basis: SplineBasis, pilot: Array) -> LinearCurve:
    """A curve that is simple in tau needs many terms in log-odds, where dependence is strong."""
    variance, roughness = _variance(pilot), basis.roughness()
    likelihood = replace(likelihood_of(basis.columns(records), records, variance), link="identity")
    fit = stiffen(likelihood, roughness, fit_reml(likelihood, roughness))
    return LinearCurve(basis, "identity", fit.coef)
