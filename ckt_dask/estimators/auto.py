"""A blend of candidates that suit different truths, weighted by cross-validation on rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ckt_dask.engine.neighbours import blur_of
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of, held_out_losses
from ckt_dask.learners.blend import CANDIDATES, NETWORKS, Recipe, hidden_units
from ckt_dask.learners.costs import blend_seconds, network_seconds
from ckt_dask.model.batches import separate_batches
from ckt_dask.model.jumps.finder import StepFinder
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.saving.old_pickles import moved_from


@dataclass(eq=False, repr=False)
class AutoCKT(PooledEstimator):
    """The most accurate curve: a blend of a line, splines, jumps, a tree and networks.

    No method of the paper wins in all of its settings, so each candidate here gets a weight that
    falls exponentially with its loss on held-out rows. The pairs are always pooled. With three
    covariates or more no row has neighbours to pair with, and the curve is the default's.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    weights_ : each candidate's share of the blend, by name.
    choice_ : the name of the candidate with the largest share.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import AutoCKT, datasets
    >>> model = AutoCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    _bytes_per_pair = 0
    _reports_jumps = True

    def _as_default(self) -> dict[str, Any]:
        return {"weights_": dict.fromkeys(CANDIDATES, 0.0) | {"spline": 1.0}, "choice_": "spline"}

    def _folds(self, seed: int) -> dict[str, Subset]:
        return folds(seed)

    def _seconds(self, pairs: CountedPairs) -> float:
        n_axes, n_cells = len(pairs.rows.periods), len(pairs.cells)
        network = network_seconds(features_of(pairs, "auto", "psi1"), n_cells, hidden_units(n_axes))
        others = blend_seconds(len(pairs.rows.support.rows), n_axes, n_cells)
        return (others + NETWORKS * network) * (N_FOLDS / 2 + 1)

    def _plan(self, pairs: CountedPairs) -> Plan:
        items = partial(separate_batches, pairs.rows.support, pairs.rows.periods)
        bases = {"levels": items(), "smoother": items(order=3)}
        features = features_of(pairs, "auto", "psi1")
        finder = StepFinder(blur_of(pairs.pairing, len(pairs.cells)), len(bases["levels"]))
        recipe = pairs.use("Fitting", Recipe.of, features=features, finder=finder, **bases)
        weights = recipe.weigh(held_out_losses(pairs, recipe.losses))
        named = dict(zip(CANDIDATES, weights.tolist(), strict=True))
        attributes = {"weights_": named, "choice_": list(CANDIDATES)[weights.argmax()]}
        return Plan(partial(recipe.blend, weights=weights), attributes)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        ranked = sorted(fitted["weights_"].items(), key=lambda item: -item[1])
        return {
            "Blend": ", ".join(f"{share:.0%} {name}" for name, share in ranked if share >= 0.005)
        }


__getattr__ = moved_from(__name__)
