"""Estimators that hand records to a learner, and refit it on halves of the rows for intervals."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ckt_dask.checks import check_count
from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band
from ckt_dask.curves.features import Features, make_features
from ckt_dask.curves.shapes import Committee, Curve
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, PairEstimator
from ckt_dask.execution.runner import task
from ckt_dask.fitting.default import Learned
from ckt_dask.learners.costs import BAND_PER_LEVEL, notice
from ckt_dask.learners.detail import N_TRIALS, finds_detail, half, held_out_halves, with_detail
from ckt_dask.learners.validation import add_paths
from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pooling.counting import CountedPairs
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Points, Records

# More members than this would barely narrow the spread between refits.
MEMBERS_PER_REFIT = 20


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
    """An estimator with no formula for its variance. A subclass writes `_plan`."""

    n_resamples: int = 0

    _parameter_docs = """
    n_resamples : int
        The most refits on random halves of the rows that `fit` makes for intervals. 0: none."""

    def _check(self) -> None:
        super()._check()
        check_count("n_resamples", self.n_resamples, 0)
        if self.n_resamples == 1:
            raise InputError("n_resamples=1 shows no spread. Pass 0 for no intervals, or about 20.")

    def _folds(self, seed: int) -> dict[str, Subset]:
        return {}

    def _members(self, seed: int) -> dict[str, Subset]:
        """The subsample of each member of an ensemble."""
        return {}

    def _plan(self, pairs: CountedPairs) -> Plan:
        """Choose the learner's sizes, once, on all the rows."""
        raise NotImplementedError

    def _train(self, pairs: CountedPairs, plan: Plan, members: list[str]) -> Curve:
        """Run the learner on these pairs, or on each of the named subsets, across the workers."""
        runner = pairs.runner
        if not members:
            return runner.call("Fitting", plan.learner, pairs.records())
        samples, everyone = pairs.subsamples(members), task(Pool.records, pairs.pool)
        fit = partial(task, _fit_member, learner=plan.learner)
        each = runner.spread(
            lambda i: fit(samples[i], everyone, seed=(pairs.rows.seed, i)), range(len(members))
        )
        return plan.join(tuple(runner.compute("Fitting members", each)))

    def _seconds(self, pairs: CountedPairs, n_refits: int) -> float:
        """Roughly what the learner will cost, where that can be much."""
        return 0.0

    def _count(self, pairing: Pairing, doubt: float) -> CountedPairs:
        pairs, n_refits = super()._count(pairing, doubt), min(self.n_resamples, N_TRIALS)
        band = BAND_PER_LEVEL * len(pairs.rows.support.rows) * bool(n_refits)
        remedy = "use fewer levels or covariates" + ", or n_resamples=0 for no intervals" * bool(
            n_refits
        )
        remedy += ", or pool the pairs with max_cells='auto'" * pairs.exact
        warn_if_slow(self, pairs, self._seconds(pairs, n_refits) + band, remedy)
        return pairs

    def _subsets(self, seed: int) -> dict[str, Subset]:
        halves = held_out_halves(seed) if self.n_resamples else {}
        return self._folds(seed) | self._members(seed) | halves

    def _learn(self, pairs: CountedPairs, default: Callable[[], Learned]) -> Learned:
        plan, members = self._plan(pairs), self._members(pairs.rows.seed)
        curve = self._train(pairs, plan, list(members))
        members = dict(list(members.items())[:MEMBERS_PER_REFIT])
        band = self._band(pairs, plan, default(), members) if self.n_resamples else None
        return Learned(curve, band, plan.attributes)

    def _band(
        self, pairs: CountedPairs, plan: Plan, default: Learned, members: dict[str, Subset]
    ) -> Band | None:
        rows = pairs.rows

        def refit(indices: range) -> dict[int, Curve]:
            found = {}
            for index in indices:
                some = pairs.among(half(rows.seed, index), members)
                if some.use("Intervals", _has_pairs):
                    found[index] = self._train(some, plan, list(members))
            return found

        n_trials = min(self.n_resamples, N_TRIALS)
        refits = refit(range(n_trials))
        if not pairs.use("Intervals", finds_detail, smooth=default.curve, refits=refits):
            return default.band
        refits |= refit(range(n_trials, self.n_resamples))
        about = {"band": default.band, "support": rows.support, "periods": rows.periods}
        return pairs.use("Intervals", with_detail, refits=list(refits.values()), **about)


def warn_if_slow(model: Estimator, pairs: CountedPairs, seconds: float, remedy: str) -> None:
    covariates = pairs.rows.covariates
    sizes = {
        "levels": len(covariates.levels),
        "numeric covariates": len(covariates.numeric),
        "single pairs": round(pairs.pairing.n_pairs) if pairs.exact else 0,
    }
    cause = " and ".join(f"{size:,} {what}" for what, size in sizes.items() if size > 1)
    if text := notice(type(model).__name__, seconds, cause or "these parameters", remedy):
        warnings.warn(text, stacklevel=4)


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


def _has_pairs(pool: Pool) -> bool:
    return bool(pool.cells.weight.any())
