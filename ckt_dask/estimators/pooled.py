"""Estimators that hand records to a learner, and take their intervals from the default's fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

from ckt_dask.engine.stages import Learned
from ckt_dask.estimators.base import Estimator, PairEstimator
from ckt_dask.execution.runner import task
from ckt_dask.learners.costs import BAND_PER_LEVEL, notice
from ckt_dask.loops.compiled import Array
from ckt_dask.measures.definitions import Labels
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.bands import Band, Hull
from ckt_dask.model.curves.features import Features, make_features
from ckt_dask.model.curves.shapes import Committee, Curve
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.validation import add_paths
from ckt_dask.warning import warn


@dataclass(frozen=True)
class Plan:
    """A learner whose sizes are chosen, and the attributes that report them.

    `learner(records)` returns the curve. In an ensemble, `learner(records, seed=...)` returns one
    member, and `join` makes the curve of them all.
    """

    learner: Callable[..., Any]
    attributes: dict[str, Any] = field(default_factory=dict)
    join: Callable[[tuple[Any, ...]], Curve] = Committee


@dataclass(kw_only=True, eq=False, repr=False)
class PooledEstimator(PairEstimator):
    """An estimator with no formula for its bias. A subclass writes `_plan`, or `_curve`."""

    # What a slow fit's notice advises.
    _quicker: ClassVar[str] = "use fewer levels or covariates"

    def _folds(self, seed: int) -> dict[str, Subset]:
        return {}

    def _members(self, seed: int) -> dict[str, Subset]:
        """The subsample of each member of an ensemble."""
        return {}

    def _plan(self, pairs: CountedPairs) -> Plan:
        """Choose the learner's sizes."""
        raise NotImplementedError

    def _curve(self, pairs: CountedPairs) -> Learned:
        plan = self._plan(pairs)
        return Learned(self._train(pairs, plan), None, plan.attributes)

    def _train(self, pairs: CountedPairs, plan: Plan) -> Curve:
        """Run the learner on these pairs, or on each member's subsample, across the workers."""
        runner, members = pairs.runner, list(self._members(pairs.rows.seed))
        if not members:
            return runner.call("Fitting", plan.learner, pairs.records())
        samples, everyone = pairs.subsamples(members), task(Pool.records, pairs.pool)
        fit = partial(task, _fit_member, learner=plan.learner)
        each = runner.spread(
            lambda i: fit(samples[i], everyone, seed=(pairs.rows.seed, i)), range(len(members))
        )
        return plan.join(tuple(runner.compute("Fitting members", each)))

    def _seconds(self, pairs: CountedPairs) -> float:
        """Roughly what the learner will cost, where that can be much."""
        return 0.0

    def _count(self, pairing: Pairing, doubt: float, labels: Labels) -> CountedPairs:
        pairs = super()._count(pairing, doubt, labels)
        band = BAND_PER_LEVEL * len(pairs.rows.support.rows)
        remedy = self._quicker
        if pairs.exact:
            remedy += ", or pool the pairs with max_cells='auto'"
        warn_if_slow(self, pairs, self._seconds(pairs) + band, remedy)
        return pairs

    def _subsets(self, seed: int) -> dict[str, Subset]:
        return self._folds(seed) | self._members(seed)

    def _learn(self, pairs: CountedPairs, default: Learned) -> Learned:
        return self._curve(pairs)._replace(band=band_from(default))


def band_from(default: Learned) -> Band:
    """The default's band, widened around the estimate of a method whose bias is not known."""
    band = default.band
    assert band is not None
    return replace(band, spread=Hull(band.spread))


def warn_if_slow(model: Estimator, pairs: CountedPairs, seconds: float, remedy: str) -> None:
    covariates = pairs.rows.covariates
    sizes = {
        "levels": len(covariates.levels),
        "numeric covariates": len(covariates.numeric),
        "single pairs": round(pairs.pairing.n_pairs) if pairs.exact else 0,
    }
    cause = " and ".join(f"{size:,} {what}" for what, size in sizes.items() if size > 1)
    if text := notice(type(model).__name__, seconds, cause or "these parameters", remedy):
        warn(text)


def features_of(pairs: CountedPairs, basis: Any, paper: str, linear: bool = False) -> Features:
    rows = pairs.rows
    return make_features(rows.covariates, rows.support, rows.survey.sample, basis, paper, linear)


def held_out_losses(pairs: CountedPairs, losses: Callable[..., Array], **constants: Any) -> Array:
    """Add up `losses(train, held)` over the folds. Empty if no fold has pairs on both sides."""
    stage = "Cross-validating"
    each = pairs.runner.spread(
        lambda fold: task(_fold_losses, pairs.pool, fold=fold, losses=losses, **constants),
        pairs.use(stage, Pool.folds),
    )
    return add_paths(pairs.runner.compute(stage, each))


def cell_anchors(pool: Pool, n_anchors: int) -> Points:
    return pick_anchors(pool.points, n_anchors)


def _fold_losses(
    pool: Pool, fold: tuple[str, str], losses: Callable[..., Array], **constants: Any
) -> Array:
    return losses(pool.records(fold[0]), pool.records(fold[1]), **constants)


def _fit_member(own: Records, everyone: Records, learner: Callable[..., Any], seed: Any) -> Any:
    # On very few rows, a subsample can miss every pair.
    return learner(own if len(own) else everyone, seed=seed)
