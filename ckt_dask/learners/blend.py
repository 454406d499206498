"""A blend of candidates that suit different truths, weighted by cross-validation on rows.

A candidate's share is its prior weight times exp(-loss / temperature), where the loss is its
squared error on the pairs of held-out rows. These are exponential weights: they select where one
candidate is clearly best, and average where the data cannot tell.
"""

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
from ckt_dask.solvers.smoothing import Smoothed, fit_reml, fit_ridge, stiffen

# Each candidate's weight before the data have spoken. Weight on the stiff ones helps simple curves
# and harms rough ones. They were set by `benchmarks/curves.py random --first 0`, and kept from
# harming benchmarks/paper.py.
CANDIDATES = {
    "line": 0.3,
    "spline": 0.1,
    "spline on tau's scale": 0.25,
    "spline with jumps": 0.2,
    "random walk with jumps": 0.1,
    "tree": 0.05,
    "networks": 0.1,
}
# A lower one follows the noise of the folds, and a higher one keeps candidates that blur a jump
# (benchmarks/curves.py). It is below a deviance's 2, as the folds hold a fifth of the pairs.
_TEMPERATURE = 0.75
# More networks average out their random starts, and cost time. A fold only has to rank them.
NETWORKS = 6
_NETWORKS_PER_FOLD = 2
# A candidate with a smaller share is not worth fitting.
_NEGLIGIBLE = 1e-3
# The floor of 1 - tau^2, so that a few records near the bounds do not take all the weight.
_LEAST_VARIANCE = 0.05
# The penalty, for each pair, under which a spline cannot bend.
_RIGID = 1e6
# A straight line's mean squared slope, relative to that of a spline's first bend of the same size.
# The two are 12 and about 49.
_SLOPE_OF_LINE = 0.25


@dataclass(frozen=True)
class Recipe:
    """What all rows settle for every fold: the bases, and how noisy a unit of weight is.

    `bases` has two for each level, with penalties on the second and on the third derivative.
    `inputs` are the networks', and `prior` is in the order of the CANDIDATES.
    """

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
        """`levels` and `smoother` have a batch for each level, of the second and third order."""
        both = zip(levels, smoother, strict=True)
        bases = [(second.common, third.common) for second, third in both]
        inputs, _ = scale_inputs(pool, features)
        return cls(_measure_inflation(pool, levels), finder, bases, inputs, _prior(features))

    def losses(self, train: Records, held: Records) -> Array:
        """One fold's squared error, for each candidate whose prior weight is not 0."""
        curves = self._candidates(train, self.prior, _NETWORKS_PER_FOLD)
        predictions = np.array([curve.tau(held) for curve in curves])
        return self._effective(held).brier(predictions)

    def weigh(self, losses: Array) -> Array:
        """Each candidate's share. The summed `losses` are empty if no fold had pairs."""
        weights = self.prior.copy()
        if len(losses):
            excess = losses - losses.min()
            weights[weights > 0] *= np.exp(-excess / _TEMPERATURE)
        weights[weights <= _NEGLIGIBLE * weights.sum()] = 0.0
        return weights / weights.sum()

    def blend(self, records: Records, weights: Array) -> Blend:
        """Fit the candidates that have a share to all the records."""
        curves = self._candidates(records, weights, NETWORKS)
        return Blend(curves, weights[weights > 0])

    def _effective(self, records: Records) -> Records:
        """The same records, with weights that count independent pairs."""
        return records.scaled(1 / self.inflation.at(records))

    def _candidates(self, records: Records, weights: Array, n_networks: int) -> tuple[Curve, ...]:
        """Those of the CANDIDATES whose weight is not 0, in order."""
        records = self._effective(records)
        wanted = [name for name, weight in zip(CANDIDATES, weights, strict=True) if weight > 0]
        curves = self._splines_by_level(records)
        if "tree" in wanted:
            curves["tree"] = pruned_tree(records, self.inputs.features)
        if "networks" in wanted:
            curves["networks"] = self._networks(records, n_networks)
        return tuple(curves[name] for name in wanted)

    def _splines_by_level(self, records: Records) -> dict[str, Curve]:
        """The candidates that fit each level by itself. A level with no pairs has no curve."""
        parts: dict[str, list[Curve | None]] = {
            name: [None] * len(self.bases)
            for name in CANDIDATES
            if name not in ("tree", "networks")
        }
        for level, own in records.by_level():
            fits = _splines(records.take(own), *self.bases[level], self.finder)
            for name, curve in fits.items():
                parts[name][level] = curve
        return {name: ByLevel(tuple(curves)) for name, curves in parts.items()}

    def _networks(self, records: Records, n_networks: int) -> Committee:
        n_hidden = hidden_units(records.z.shape[1])
        information = records.weight.sum()
        members = [
            train_network(records, seed, self.inputs, n_hidden, information)
            for seed in range(n_networks)
        ]
        return Committee(tuple(members))


def hidden_units(n_axes: int) -> int:
    """The width of each network, for so many numeric covariates."""
    return min(2 + 2 * n_axes, 8)


def _measure_inflation(pool: Pool, levels: list[Batch]) -> Inflation:
    """How many times noisier than independent pairs the records are, around each level's spline."""
    assert pool.scores is not None
    regions = pool.inflation.regions
    factors = pool.inflation.factors
    for level in np.unique(pool.records().level):
        batch = levels[level]
        fit = fit_splines(pool.scores.of_levels(batch.levels), batch.basis)
        measured = fit.inflation[0] * fit.dispersion
        factors = np.where(regions.level == level, measured, factors)
    return Inflation(regions, factors)


def _prior(features: Features) -> Array:
    """The weights of the CANDIDATES, with 0 for one that these covariates have no use for."""
    prior = dict(CANDIDATES)
    # A tree finds a jump that holds in only a corner. One covariate has no corners.
    if len(features.scalings) <= 1:
        prior["tree"] = 0.0
    return np.array(list(prior.values()))


def _splines(
    records: Records, basis: SplineBasis, third_order: SplineBasis, finder: StepFinder
) -> dict[str, LinearCurve]:
    """One level's candidates on spline bases, by name. The weights count independent pairs."""
    likelihood = _likelihood(records, basis)
    roughness = basis.roughness()
    reml = fit_reml(likelihood, roughness)
    spline = LinearCurve(basis, "logit", stiffen(likelihood, roughness, reml).coef)

    rigid = np.full(len(roughness), _RIGID * (1 + records.weight.sum()))
    line = fit_ridge(likelihood, roughness, rigid, np.zeros(roughness.shape[1]))

    with_jumps, walk = _with_jumps(records, spline, likelihood, reml, finder)
    return {
        "line": LinearCurve(basis, "logit", line.coef),
        "spline": spline,
        "spline on tau's scale": _on_taus_scale(records, third_order, spline),
        "spline with jumps": with_jumps,
        "random walk with jumps": walk,
    }


def _on_taus_scale(records: Records, basis: SplineBasis, pilot: Curve) -> LinearCurve:
    """A spline by weighted least squares, with the variances that the `pilot` implies.

    A curve that is simple in tau needs many terms in log-odds, where dependence is strong.
    """
    variance = np.maximum(1 - pilot.tau(records) ** 2, _LEAST_VARIANCE)
    likelihood = _likelihood(records.scaled(1 / variance), basis, "identity")
    roughness = basis.roughness()
    reml = fit_reml(likelihood, roughness)
    return LinearCurve(basis, "identity", stiffen(likelihood, roughness, reml).coef)


def _with_jumps(
    records: Records,
    spline: LinearCurve,
    likelihood: Likelihood,
    reml: Smoothed,
    finder: StepFinder,
) -> tuple[LinearCurve, LinearCurve]:
    """A spline and a random walk, each with the steps that `spline` lacks, if it lacks any.

    `likelihood` is that spline's, and `reml` its fit before stiffening. Pairs that straddle a step
    blur it, so the steps are fitted with that blur, and the curves have them without it.
    """
    basis = spline.design
    search = finder.search(records, basis)
    steps = search.find(reml) if finder.axes(basis) else ()
    if not steps:
        walk = fit_reml(likelihood, _walk_roughness(basis))
        return spline, LinearCurve(basis, "logit", walk.coef)

    blurred = SteppedBasis(basis, steps)
    likelihood = _likelihood(records, blurred)
    roughness = blurred.roughness()
    reml = fit_reml(likelihood, roughness)
    smooth = stiffen(likelihood, roughness, reml)
    free_steps = (0, 0), (0, len(steps))
    walk = fit_reml(likelihood, np.pad(_walk_roughness(basis), free_steps))

    changes = search.changes(steps, reml)
    sharp = SteppedBasis(basis, tuple(change.step for change in changes))
    return LinearCurve(sharp, "logit", smooth.coef), LinearCurve(sharp, "logit", walk.coef)


def _walk_roughness(basis: SplineBasis) -> Array:
    """By (term, column): a penalty on the slope, which is the prior of a random walk.

    It follows a rough curve more closely than a penalty on curvature, and stays level between
    jumps. A mode's squared curvature grows as the fourth power of its frequency and its squared
    slope as the second, so one penalty is about the root of the other.
    """
    roughness = np.sqrt(basis.roughness())
    # A covariate's straight line is the column before its first bend, and joins that bend's term.
    for column in np.flatnonzero(basis.slopes()):
        roughness[:, column] = _SLOPE_OF_LINE * roughness[:, column + 1]
    return roughness


def _likelihood(
    records: Records, basis: SplineBasis | SteppedBasis, link: str = "logit"
) -> Likelihood:
    return Likelihood.of(link, basis.columns(records), records.weight, records.signed)
