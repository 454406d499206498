"""A blend of candidates that suit different truths, weighted by cross-validation on rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.curves.bands import ByLevel, Curve, LinearCurve
from ckt_dask.curves.features import Standardised, make_features
from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.estimators.network import scale_inputs, train_network
from ckt_dask.estimators.pooled import Committee, Learner, ResampledEstimator
from ckt_dask.estimators.spline import SplineFit, fit_spline, level_items, likelihood_of, stiffened
from ckt_dask.estimators.tree import pruned_tree
from ckt_dask.estimators.validation import held_out_losses
from ckt_dask.execution.runner import task
from ckt_dask.learners.jumps import add_jumps
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.smoothing import fit_reml, fit_ridge, stiffen

# Each candidate's weight before the data have spoken.
CANDIDATES = {
    "line": 0.3,
    "spline": 0.1,
    "spline on tau's scale": 0.25,
    "spline with jumps": 0.25,
    "tree": 0.05,
    "networks": 0.1,
}
# Held-out losses are on the scale of a deviance, so 2 would weight by the likelihood.
_TEMPERATURE = 1.5
_NETWORKS, _NETWORKS_PER_FOLD = 6, 2
_NEGLIGIBLE = 1e-3
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class Blend:
    curves: tuple[Curve, ...]
    weights: Array

    def tau(self, points: Points) -> Array:
        return self.weights @ np.array([curve.tau(points) for curve in self.curves])


@dataclass(eq=False, repr=False)
class AutoCKT(ResampledEstimator):
    """The most accurate curve: a blend of a line, splines, jumps, a tree and networks.

    A candidate's weight falls exponentially with its loss on held-out rows. The pairs are always
    pooled.

    Attributes
    ----------
    weights_ : each candidate's share of the blend, by name.
    choice_ : the name of the candidate with the largest share.
    """

    _bytes_per_pair = 0

    def _folds(self, seed: int) -> list[Subset]:
        return folds(seed)

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        features = make_features(pairs, "auto", "psi1")
        bases = {"levels": level_items(pairs), "smoother": level_items(pairs, order=3)}
        recipe = pairs.use("Fitting", _Recipe.of, features=features, **bases)
        losses = held_out_losses(pairs, N_FOLDS, recipe.losses)
        # A tree finds a jump that holds in only a corner. One covariate has no corners.
        prior = CANDIDATES | ({} if len(pairs.covariates.numeric) > 1 else {"tree": 0.0})
        weights = np.array(list(prior.values()))
        losses = np.where(weights > 0, losses, np.inf) if len(losses) else losses
        weights *= np.exp((losses.min() - losses) / _TEMPERATURE) if len(losses) else 1
        weights *= weights > _NEGLIGIBLE * weights.sum()
        weights /= weights.sum()

        def learn(pairs: PairSet, n_members: int) -> Blend:
            records = task(Pool.records, pairs.pool)
            return pairs.runner.call("Fitting", recipe.blend, records, weights=weights)

        named = dict(zip(CANDIDATES, weights.tolist(), strict=True))
        return learn, {"weights_": named, "choice_": list(CANDIDATES)[weights.argmax()]}

    def _details(self) -> dict[str, str]:
        ranked = sorted(vars(self)["weights_"].items(), key=lambda item: -item[1])
        return {
            "Blend": ", ".join(f"{share:.0%} {name}" for name, share in ranked if share >= 0.005)
        }


@dataclass(frozen=True)
class _Recipe:
    """What all rows settle for every fold: the bases, and how noisy a unit of weight is."""

    noise: Pool
    dispersions: Array
    bases: list[tuple[SplineBasis, SplineBasis]]
    inputs: Standardised
    total_weight: float

    @classmethod
    def of(cls, pool: Pool, features: Any, levels: list[Any], smoother: list[Any]) -> "_Recipe":
        dispersions = np.ones(len(levels))
        for level in np.unique(pool.records().level):
            item = levels[level]
            fit, own = fit_spline(pool.of_level(level), item["basis"], item["n_units"], "auto")
            dispersions[level], pool = fit.dispersion, replace(pool, inflation=own.inflation)
        bases = [
            (one["basis"], other["basis"]) for one, other in zip(levels, smoother, strict=True)
        ]
        inputs, total = scale_inputs(pool, features)[0], float(pool.weight[0].sum())
        return cls(pool.of_level(-1), dispersions, bases, inputs, total)

    def effective(self, records: Records) -> Records:
        noise = self.noise.inflation_at(records) * self.dispersions[records.level]
        return replace(records, weight=records.weight / noise, signed=records.signed / noise)

    def candidates(self, records: Records, n_networks: int) -> list[Curve]:
        """In the order of CANDIDATES."""
        records = self.effective(records)
        splines: list[list[LinearCurve | None]] = [[None] * 4] * len(self.bases)
        for level, own in records.by_level():
            splines[level] = [*_splines(records.take(own), *self.bases[level])]
        n_hidden = min(2 + 2 * records.z.shape[1], 8)
        networks = tuple(
            train_network(records, seed, self.inputs, n_hidden, records.weight.sum())
            for seed in range(n_networks)
        )
        tree = pruned_tree(records, self.inputs.features)
        return [*map(ByLevel, zip(*splines, strict=True)), tree, Committee(networks)]

    def losses(self, train: Records, held: Records) -> Array:
        taus = np.array([curve.tau(held) for curve in self.candidates(train, _NETWORKS_PER_FOLD)])
        return self.effective(held).brier(taus)

    def blend(self, records: Records, weights: Array) -> Blend:
        # A half-sample counts as the whole, or it would be smoothed more and spread too little.
        scale = self.total_weight / records.weight.sum()
        records = replace(records, weight=scale * records.weight, signed=scale * records.signed)
        curves = self.candidates(records, _NETWORKS if weights[-1] else 0)
        return Blend(
            tuple(curves[index] for index in np.flatnonzero(weights)), weights[weights > 0]
        )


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
    variance, roughness = np.maximum(1 - pilot**2, _LEAST_VARIANCE), basis.roughness()
    likelihood = replace(likelihood_of(basis.columns(records), records, variance), link="identity")
    fit = stiffen(likelihood, roughness, fit_reml(likelihood, roughness))
    return LinearCurve(basis, "identity", fit.coef)
