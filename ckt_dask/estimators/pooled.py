"""Estimators whose intervals come from refits on random halves of the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.checks import check_count
from ckt_dask.curves.anchors import Anchored, pick_anchors
from ckt_dask.curves.bands import AnchoredSpread, Band, Curve, draw_maxima
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import PairEstimator
from ckt_dask.execution.runner import task
from ckt_dask.inference.sandwich import degrees_of_freedom
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset, subsample
from ckt_dask.rows.tables import Points, Records

# More members than this would barely narrow the spread between refits.
_MEMBERS_PER_REFIT = 20

Learner = Callable[[PairSet, int], Curve]


@dataclass(frozen=True)
class Committee:
    """The members' mean, or their median."""

    members: tuple[Curve, ...]
    median: bool = False

    def tau(self, points: Points) -> Array:
        taus = [member.tau(points) for member in self.members]
        return np.median(taus, axis=0) if self.median else np.mean(taus, axis=0)


@dataclass(kw_only=True, eq=False, repr=False)
class ResampledEstimator(PairEstimator):
    """An estimator with no formula for its variance.

    Parameters
    ----------
    n_resamples : int
        The refits on half-samples that `fit` makes for intervals. 0 makes none.
    """

    n_resamples: int = 0

    def _check(self) -> None:
        super()._check()
        check_count("n_resamples", self.n_resamples, 0)
        if self.n_resamples == 1:
            raise InputError("n_resamples=1 shows no spread. Pass 0 for no intervals, or about 20.")

    def _folds(self, seed: int) -> list[Subset]:
        return []

    def _members(self, seed: int) -> list[Subset]:
        """The subsample of each member of an ensemble."""
        return []

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        """Choose the sizes. Returns the attributes to report, and a learner.

        The learner takes pairs, and how many of their last subsets are members.
        """
        raise NotImplementedError

    def _subsets(self, seed: int) -> list[Subset]:
        return self._folds(seed) + self._members(seed)

    def _fit(self, pairs: PairSet) -> dict[str, Any]:
        learn, chosen = self._tune(pairs)
        curve = learn(pairs, len(self._members(pairs.seed)))
        band = self._resample(pairs, learn) if self.n_resamples else None
        return {"_curve_": curve, "_band_": band, **chosen}

    def _resample(self, pairs: PairSet, learn: Learner) -> Band:
        """Halves drawn without replacement vary about as much as whole new samples would."""
        anchors, refits = pairs.use("Intervals", cell_anchors, n_anchors=400), []
        members = self._members(pairs.seed)[:_MEMBERS_PER_REFIT]
        for index in range(self.n_resamples):
            half = pairs.among(subsample(pairs.seed, "half", index, 0.5), members)
            if (levels := half.use("Intervals", _levels_with_pairs)).size:
                tau = learn(half, len(members)).tau(anchors)
                refits.append(np.where(np.isin(anchors.level, levels), tau, np.nan))
        taus = np.array(refits).reshape(-1, len(anchors)).T
        n_refits = np.isfinite(taus).sum(axis=1)
        mean = np.nansum(taus, axis=1) / np.maximum(n_refits, 1)
        errors = np.nan_to_num(taus - mean[:, None]) / np.sqrt(np.maximum(n_refits - 1, 1))[:, None]
        error = np.where(n_refits > 1, np.linalg.norm(errors, axis=1), np.nan)
        spread = Anchored(anchors, error, pairs.found.support, pairs.covariates.periods)
        freedom = min(self.n_resamples - 1, degrees_of_freedom(pairs.layout.intake.n_groups))
        return Band(AnchoredSpread(spread), draw_maxima(errors, pairs.seed), float(freedom))


def member_subsamples(seed: int, n_members: int, share: float) -> list[Subset]:
    return [subsample(seed, "member", member, share) for member in range(n_members)]


def fit_members(
    pairs: PairSet, n_members: int, fit: Callable[..., Any], **constants: Any
) -> tuple[Any, ...]:
    """Call `fit(records, seed=...)` on each of the last subsets, as tasks on all the workers."""
    samples = pairs.subsamples(range(-n_members, 0))
    everyone = task(Pool.records, pairs.pool)
    members = pairs.runner.spread(
        lambda i: task(
            _fit_member, samples[i], everyone, fit=fit, seed=(pairs.seed, i), **constants
        ),
        range(n_members),
    )
    return tuple(pairs.runner.compute("Fitting members", members))


def cell_anchors(pool: Pool, n_anchors: int) -> Points:
    return pick_anchors(pool.points, n_anchors)


def _fit_member(own: Records, everyone: Records, fit: Callable[..., Any], **constants: Any) -> Any:
    # On very few rows, a subsample can miss every pair.
    return fit(own if len(own) else everyone, **constants)


def _levels_with_pairs(pool: Pool) -> Array:
    return np.unique(pool.records().level)
