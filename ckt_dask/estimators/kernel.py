"""The direct kernel estimator: the baseline that needs no classifier."""

from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.checks import check_widths
from ckt_dask.engine.exact import ExactKernelCurve
from ckt_dask.engine.stages import Learned
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.pooled import band_from, cell_anchors, warn_if_slow
from ckt_dask.execution.held import Held
from ckt_dask.execution.runner import combine, task
from ckt_dask.learners.costs import kernel_seconds
from ckt_dask.learners.kernel import Smoother, bandwidth_loss, tau_of, window_totals
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.listing import KERNELS
from ckt_dask.model.curves.anchors import Anchored
from ckt_dask.pairs.lanes import LANE_ROWS, make_lanes
from ckt_dask.pairs.modes import Widths
from ckt_dask.pairs.pairing import Pairing, Reach, show_widths
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.window import Window
from ckt_dask.rows.subsets import Subset, folds
from ckt_dask.rows.tables import Points
from ckt_dask.saving.old_pickles import moved_from
from ckt_dask.solvers.validation import best

# The bandwidths tried, in units of Scott's.
_MULTIPLES = np.geomspace(6, 0.375, 9)
# The points at which tau is computed, with several covariates.
_MANY_ANCHORS = 800


@dataclass(eq=False, repr=False)
class KernelCKT(Estimator):
    """Kendall's tau with each row weighted by an Epanechnikov kernel around z.

    This is the direct estimator that the paper's introduction sets out from. It is computed at
    some hundreds of points and interpolated; with `max_cells=None`, at each point asked for.
    `n_pairs_` counts the pairs that can share a window.

    Parameters
    ----------
    bandwidth : "cv", number, or one number per numeric covariate
        The kernel's half-width, in Z's units.
    {shared}

    Attributes
    ----------
    bandwidth_ : the half-width used, one per numeric covariate.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import KernelCKT, datasets
    >>> model = KernelCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    bandwidth: Widths = "cv"

    _bytes_per_pair = 0

    def _check(self) -> None:
        super()._check()
        check_widths("bandwidth", self.bandwidth, ["cv"])

    def _reach(self, pairing: Pairing) -> Reach:
        """Two rows of one window lie up to twice its half-width apart."""
        rows = pairing.rows
        if isinstance(self.bandwidth, str):
            return Reach(2 * rows.survey.scott())
        return Reach(1.4 * rows.covariates.per_axis("bandwidth", self.bandwidth))

    def _subsets(self, seed: int) -> dict[str, Subset]:
        return folds(seed) if isinstance(self.bandwidth, str) else {}

    def _learn(self, pairs: CountedPairs, default: Learned) -> Learned:
        rows, periods = pairs.rows, pairs.rows.periods
        if self.max_cells is None and 300 * rows.n_rows > min(pairs.runner.memory()):
            raise InputError(
                f"max_cells=None needs all {rows.n_rows:,} rows in one process, and they do not "
                "fit in its memory. Use max_cells='auto'."
            )
        if len(periods) > 2 and isinstance(self.bandwidth, str):
            # A window then spans most of the first covariate, so it looks at most of its level.
            n_rows = rows.n_rows + 2 * min(rows.n_rows, LANE_ROWS)
            seconds = kernel_seconds(n_rows / len(rows.support.rows), len(periods), _MANY_ANCHORS)
            warn_if_slow(self, pairs, seconds, "use fewer covariates or rows")
        n_lanes = ceil(rows.n_rows / LANE_ROWS)
        lanes = make_lanes(pairs.pairing, n_lanes)
        if isinstance(self.bandwidth, str):
            bandwidth = _cross_validate(pairs, lanes[0]) * n_lanes ** (-1 / (4 + len(periods)))
        else:
            bandwidth = rows.covariates.per_axis("bandwidth", self.bandwidth)
        smoother = Smoother(bandwidth, periods, rows.matching)
        anchors = pairs.use(
            "Smoothing", cell_anchors, n_anchors=200 if len(periods) == 1 else _MANY_ANCHORS
        )
        tau = tau_of(_add_lanes(pairs, lanes, smoother, anchors)[:, 0], self._rule)[0]
        if np.isnan(tau).all():
            raise InputError(
                f"No window holds a pair at bandwidth={show_widths(bandwidth)}. Raise it."
            )
        curve: Any = Anchored(anchors, tau, rows.support, periods)
        if self.max_cells is None:
            held = Held.of(pairs.runner, lanes if n_lanes == 1 else make_lanes(pairs.pairing, 1))
            curve = ExactKernelCurve(held, smoother, self._rule, curve)
        shared = Window(2 * bandwidth, KERNELS.index("uniform"), 0, periods).guess_pairs(
            rows.survey.sample
        )
        used = bandwidth[: len(rows.covariates.numeric)]
        return Learned(
            curve, band_from(default), {"bandwidth_": used, "n_pairs_": round(shared[1])}
        )

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        bandwidth = fitted["bandwidth_"]
        return {"Bandwidth": show_widths(bandwidth)} if len(bandwidth) else {}


def _add_lanes(
    pairs: CountedPairs, lanes: list[Delayed], smoother: Smoother, points: Points
) -> Array:
    each = [task(window_totals, lane, smoother=smoother, points=points) for lane in lanes]
    return pairs.runner.compute("Smoothing", [combine(partial(np.sum, axis=0), each)])[0]


def _cross_validate(pairs: CountedPairs, lane: Delayed) -> Array:
    """The best bandwidth for one lane, scored on the nearby pairs of the held-out rows."""
    rows, periods = pairs.rows, pairs.rows.periods
    n_lanes = ceil(rows.n_rows / LANE_ROWS)
    bandwidths = _MULTIPLES[:, None] * rows.survey.scott() * n_lanes ** (1 / (4 + len(periods)))
    blank = Anchored(rows.survey.sample.take(slice(0)), np.empty(0), rows.support, periods)
    shared = {"blank": blank, "subsets": pairs.subsets, "rule": pairs.rule}
    tried = pairs.runner.spread(
        lambda h: task(
            bandwidth_loss, pairs.pool, lane, smoother=Smoother(h, periods, rows.matching), **shared
        ),
        list(bandwidths),
    )
    return bandwidths[best(np.array(pairs.runner.compute("Cross-validating", tried)))]


__getattr__ = moved_from(__name__)
