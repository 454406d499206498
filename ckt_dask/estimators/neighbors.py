"""Nearest pairs (the paper's Algorithm 5), with Lepski's local choice of their number (6)."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.checks import check_choice, check_count, check_number
from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Curve
from ckt_dask.curves.features import Features, check_basis, make_features
from ckt_dask.estimators.neighbor_search import BlockSearch, NeighborCurve
from ckt_dask.estimators.pooled import (
    Committee,
    Learner,
    ResampledEstimator,
    fit_members,
    member_subsamples,
)
from ckt_dask.execution.runner import task
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.subsets import Subset
from ckt_dask.rows.tables import Records

_N_SIZES = 10
_PROBES_PER_PART = 12


@dataclass(eq=False, repr=False)
class KNeighborsCKT(ResampledEstimator):
    """The weighted mean sign of the pairs nearest to z, within its level.

    Parameters
    ----------
    basis : as in `LogitCKT`. Distances are between its columns.
    n_neighbors : "lepski" or int
        The number of pairs. Lepski's rule chooses it in each tenth of the data.
    lepski_scale : float
        The paper's A, which it sets to 1. A larger one gives a smoother curve.
    lepski_size : "rows" or "pairs"
        What the threshold counts as independent. "pairs" is the rule as printed, and is too tight.
    n_estimators, subsample : int, float
        With more than one, the mean of so many fits, each on that share of the rows and pooled.

    Attributes
    ----------
    n_neighbors_ : the number of pairs used in each part of the data.
    """

    basis: Any = "auto"
    n_neighbors: int | str = "lepski"
    lepski_scale: float = 0.5
    lepski_size: str = "rows"
    n_estimators: int = 1
    subsample: float = 0.8

    _bytes_per_pair = 120
    _in_one_place = False

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_count("n_neighbors", self.n_neighbors, 1, ["lepski"])
        check_number("lepski_scale", self.lepski_scale, 0)
        check_choice("lepski_size", self.lepski_size, ["rows", "pairs"])
        check_count("n_estimators", self.n_estimators, 1)
        check_number("subsample", self.subsample, 0, 1)

    def _members(self, seed: int) -> list[Subset]:
        n_members = self.n_estimators if self.n_estimators > 1 else 0
        return member_subsamples(seed, n_members, self.subsample)

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        lepski = isinstance(self.n_neighbors, str)
        n_parts = 10 * len(pairs.covariates.periods) if lepski else 1
        n_pairs = pairs.use("Fitting", _count_pairs)
        rule = _Rule(
            make_features(pairs, self.basis, "psi1"),
            pairs.cutter.cut(n_parts, fewest_per_level=4 if lepski else 1),
            0 if lepski else int(self.n_neighbors),
            self.lepski_scale,
            self.lepski_size == "rows",
            _per_row(pairs, n_pairs),
        )
        chosen = pairs.runner.call("Fitting", rule.fit, task(Pool.records, pairs.pool))

        def learn(some: PairSet, n_members: int) -> Curve:
            own = rule if some is pairs else rule.for_part(some, n_pairs)
            if n_members:
                pooled = copy(some)
                pooled.exact = False
                return Committee(fit_members(pooled, n_members, own.fit))
            if some is not pairs:
                return some.runner.call("Fitting", own.fit, some.records())
            if pairs.exact or not pairs.gathers():
                return BlockSearch.of(pairs, chosen)
            return chosen

        return learn, {"n_neighbors_": chosen.sizes.round().astype(int)}

    def _details(self) -> dict[str, str]:
        sizes = vars(self)["n_neighbors_"]
        span = dict.fromkeys(f"{size:,}" for size in (sizes.min(), sizes.max()))
        return {"Size": f"the {' to '.join(span)} nearest pairs"}


@dataclass(frozen=True)
class _Rule:
    """`fixed` is the number of neighbours, or 0 for Lepski's choice in each of the `parts`."""

    features: Features
    parts: Cells
    fixed: float
    scale: float
    by_rows: bool
    pairs_per_row: float

    def for_part(self, some: PairSet, n_pairs: float) -> "_Rule":
        """The rule that reaches as far among some of the `n_pairs` as this one does among all."""
        own = some.use("Fitting", _count_pairs)
        return replace(self, fixed=self.fixed * own / n_pairs, pairs_per_row=_per_row(some, own))

    def fit(self, records: Records, seed: Any = None) -> NeighborCurve:
        sizes = np.full(len(self.parts), float(self.fixed or 1))
        curve = NeighborCurve(self.features, records, self.parts, sizes)
        for _, own in records.by_level() if not self.fixed else ():
            self._choose(curve, records.take(own))
        return curve

    def _choose(self, curve: NeighborCurve, records: Records) -> None:
        """Give each part the most neighbours whose estimate agrees with those from fewer."""
        total = records.count.sum()
        n_rows = max(total / self.pairs_per_row, 1.0)
        fewest = min(max(total / n_rows**0.55, total / len(records)), total / 2)
        sizes = np.geomspace(fewest, total / 2, _N_SIZES)
        n_parts = int(np.sum(self.parts.level == records.level[0]))
        probes = pick_anchors(records, _PROBES_PER_PART * n_parts)
        taus = curve.search(probes, np.tile(sizes, (len(probes), 1)))
        independent = sizes / self.pairs_per_row if self.by_rows else sizes
        penalty = np.log(sizes.max() / sizes) / independent
        allowed = self.scale * np.ptp(taus) * np.sqrt(penalty)
        part = self.parts.locate(probes.level, probes.z)
        curve.sizes[self.parts.level == records.level[0]] = fewest
        for index in np.unique(part):
            own = taus[part == index]
            distance = np.sqrt(np.mean((own[:, :, None] - own[:, None]) ** 2, axis=0))
            agrees = (np.tril(distance) <= allowed).all(axis=1)
            curve.sizes[index] = sizes[np.flatnonzero(agrees)[-1]]


def _count_pairs(pool: Pool) -> float:
    return float(pool.count[0].sum())


def _per_row(pairs: PairSet, n_pairs: float) -> float:
    """A pair that shares no row with others, as consecutive ones do, counts as one row."""
    return max(n_pairs / (pairs.found.n_rows * pairs.subset.share), 1.0)
