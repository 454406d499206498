"""The direct kernel estimator: the baseline that needs no classifier."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.checks import check_widths
from ckt_dask.curves.anchors import Anchored, pick_anchors
from ckt_dask.curves.bands import AnchoredSpread, Band, draw_maxima
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.pooled import cell_anchors
from ckt_dask.estimators.validation import best
from ckt_dask.execution.held import Held
from ckt_dask.execution.runner import Runner, combine, task
from ckt_dask.inference.sandwich import degrees_of_freedom
from ckt_dask.learners.kernel import (
    LANE_ROWS,
    Smoother,
    influences,
    make_lanes,
    tau_of,
    window_totals,
)
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import KERNELS
from ckt_dask.loops.pooling import SIGNED
from ckt_dask.pairs.layout import shown, widths
from ckt_dask.pairs.modes import Widths
from ckt_dask.pairs.window import Window
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.ties import rule_weights
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.rows.tables import Points, Rows

# The bandwidths tried, in units of Scott's.
_MULTIPLES = np.geomspace(6, 0.375, 9)
# The band is centred on an estimate with this share of the bandwidth, and so half the bias.
_UNDERSMOOTH = 0.7
# The loss of a bandwidth whose windows hold no pair. If none does, the widest wins.
_NO_FIT = 1e300


@dataclass(frozen=True)
class ExactKernelCurve:
    """Computes each point from all the rows. `grid` stands in where a window has no pair."""

    rows: Held
    smoother: Smoother
    rule: str
    grid: Anchored

    def tau(self, points: Points) -> Array:
        runs = [points.take(slice(i, i + 64)) for i in range(0, len(points), 64)]
        asked = [
            self.rows.map(window_totals, smoother=self.smoother, points=run)[0] for run in runs
        ]
        with Runner() as runner:
            tau = tau_of(np.concatenate(runner.compute("Smoothing", asked))[:, 0], self.rule)[0]
        return np.where(np.isnan(tau), self.grid.tau(points), tau)


@dataclass(eq=False, repr=False)
class KernelCKT(Estimator):
    """Kendall's tau with each row weighted by an Epanechnikov kernel around z.

    It is computed at some hundreds of points and interpolated; with `max_cells=None`, at each
    point asked for. `n_pairs_` counts the pairs that can share a window.

    Parameters
    ----------
    bandwidth : "cv", number, or one number per numeric covariate
        The kernel's half-width, in Z's units.

    Attributes
    ----------
    bandwidth_ : the half-width used, one per numeric covariate.
    """

    bandwidth: Widths = "cv"

    _bytes_per_pair = 0

    def _check(self) -> None:
        super()._check()
        check_widths("bandwidth", self.bandwidth, ["cv"])

    def _subsets(self, seed: int) -> list[Subset]:
        return folds(seed) if isinstance(self.bandwidth, str) else []

    def _fit(self, pairs: PairSet) -> dict[str, Any]:
        found, periods = pairs.found, pairs.covariates.periods
        if pairs.exact and 300 * found.n_rows > min(pairs.runner.memory()):
            raise InputError(
                f"max_cells=None needs all {found.n_rows:,} rows in one process, and they do not "
                "fit in its memory. Use max_cells='auto'."
            )
        n_lanes = ceil(found.n_rows / LANE_ROWS)
        lanes = make_lanes(pairs, n_lanes)
        if isinstance(self.bandwidth, str):
            bandwidth = _cross_validate(pairs, lanes[0]) * n_lanes ** (-1 / (4 + len(periods)))
        else:
            bandwidth = widths("bandwidth", self.bandwidth, pairs.layout.intake)
        smoother = Smoother(bandwidth, periods)
        anchors = pairs.use("Smoothing", cell_anchors, n_anchors=200 if len(periods) == 1 else 800)
        tau = tau_of(_add_lanes(pairs, lanes, window_totals, smoother, anchors)[:, 0], self.ties)[0]
        if np.isnan(tau).all():
            raise InputError(f"No window holds a pair at bandwidth={shown(bandwidth)}. Raise it.")
        curve: Any = Anchored(anchors, tau, found.support, periods)
        band = _band(pairs, lanes, replace(smoother, bandwidth=_UNDERSMOOTH * bandwidth), curve)
        if pairs.exact:
            rows = Held(lanes if n_lanes == 1 else make_lanes(pairs, 1))
            curve = ExactKernelCurve(rows, smoother, self.ties, curve)
        shared = Window(2 * bandwidth, KERNELS.index("uniform"), 0, periods).guess_pairs(
            found.sample
        )
        return {
            "_curve_": curve,
            "_band_": band,
            "bandwidth_": bandwidth[: len(pairs.covariates.numeric)],
            "n_pairs_": round(shared[1]),
        }

    def _details(self) -> dict[str, str]:
        bandwidth = vars(self)["bandwidth_"]
        return {"Bandwidth": shown(bandwidth)} if len(bandwidth) else {}


def _add_lanes(
    pairs: PairSet,
    lanes: list[Delayed],
    count: Any,
    smoother: Smoother,
    points: Points,
    **more: Any,
) -> Array:
    each = [task(count, lane, smoother=smoother, points=points, **more) for lane in lanes]
    return pairs.runner.compute("Smoothing", [combine(partial(np.sum, axis=0), each)])[0]


def _band(pairs: PairSet, lanes: list[Delayed], smoother: Smoother, curve: Anchored) -> Band:
    totals = _add_lanes(pairs, lanes, window_totals, smoother, curve.anchors)[:, 0]
    tau, weight = tau_of(totals, pairs.rule)
    scores = -np.nan_to_num(tau)[:, None] * rule_weights(pairs.rule, totals)
    scores[:, SIGNED] += 1
    scores /= np.where(weight > 0, weight, np.inf)[:, None]
    sums = _add_lanes(pairs, lanes, influences, smoother, curve.anchors, scores=scores)
    buckets, n_groups = sums[:, :-1], pairs.layout.intake.n_groups
    error = np.linalg.norm(buckets, axis=1) if n_groups else np.sqrt(sums[:, -1])
    # A window with one pair or none shows no error, but knows nothing.
    error = replace(curve, values=np.where(error > 1e-12, error, np.nan))
    spread = AnchoredSpread(error, replace(curve, values=tau))
    return Band(spread, draw_maxima(buckets, pairs.seed), degrees_of_freedom(n_groups))


def _cross_validate(pairs: PairSet, lane: Delayed) -> Array:
    """The best bandwidth for one lane, scored on the nearby pairs of the held-out rows."""
    found, periods = pairs.found, pairs.covariates.periods
    n_lanes = ceil(found.n_rows / LANE_ROWS)
    bandwidths = _MULTIPLES[:, None] * found.scott() * n_lanes ** (1 / (4 + len(periods)))
    blank = Anchored(found.sample.take(slice(0)), np.empty(0), found.support, periods)
    shared = {"blank": blank, "subsets": pairs.subsets, "rule": pairs.rule}
    tried = pairs.runner.spread(
        lambda h: task(_held_out_loss, pairs.pool, lane, smoother=Smoother(h, periods), **shared),
        list(bandwidths),
    )
    return bandwidths[best(np.array(pairs.runner.compute("Cross-validating", tried)))]


def _held_out_loss(
    pool: Pool, lane: Rows, smoother: Smoother, blank: Anchored, subsets: list[Subset], rule: str
) -> float:
    usable, loss = pool.folds(N_FOLDS), 0.0
    anchors = pick_anchors(pool.points, 64 if len(smoother.periods) == 1 else 200)
    if usable:
        totals = window_totals(lane, smoother, anchors, [subsets[train] for train, _ in usable])
        for tau, (_, held) in zip(tau_of(totals, rule)[0].T, usable, strict=True):
            if np.isnan(tau).all():
                return _NO_FIT
            records = pool.records(held)
            loss += float(records.brier(replace(blank, anchors=anchors, values=tau).tau(records)))
    return loss
