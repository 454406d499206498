"""Look for steps along each of many covariates by itself, in the partial residuals of a fit.

A search of all the covariates at once would refit hundreds of columns for each place that it tries.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.jumps.search import Proposal, Search, chance_of, label_sets
from ckt_dask.rows.tables import Points, Records
from ckt_dask.solvers.links import Likelihood
from ckt_dask.solvers.smoothing import fit_reml

# The residuals are pooled into so many bins for the search, and for a first look at them.
SEARCHED_BINS = 512
_SCANNED_BINS = 64
# That look compares so many bins on either side of each edge.
_SPANS = np.array([1, 2, 4, 8])


@dataclass(frozen=True)
class AxisSearch:
    """For curves on one `basis`, whose scores lie at the same `points`.

    With `in_labels`, a step may be that of one label alone.
    """

    points: Points
    basis: SplineBasis | LevelBasis
    axes: dict[int, Scaling]
    in_labels: bool

    def proposal(
        self, records: Records, coef: Array, search: Callable[[Records, SplineBasis], Search]
    ) -> Proposal | None:
        """For a curve with these coefficients. The steps of the weakest axis are in doubt."""
        tau = np.tanh(self.basis.predictor(self.points, coef[None])[0] / 2)
        residual = records.signed - tau * records.weight
        noise = records.weight * np.maximum(1 - tau**2, 0.05)

        found = []
        for axis in self.axes:
            levels, n_choices = self._likeliest_levels(axis, residual, noise)
            if levels is None:
                continue
            partial = self._partial(records, residual, coef, axis, levels)
            basis = self._common.along(axis)
            columns = basis.columns(partial)
            likelihood = Likelihood.of("logit", columns, partial.weight, partial.signed)
            own = replace(search(partial, basis), n_searches=n_choices)
            smooth = fit_reml(likelihood, basis.roughness())
            steps, lead = own.best(smooth)
            if chance_of(lead):
                found.append(
                    _in_levels(own.proposal(steps, own.fit_with(steps, smooth), lead), levels)
                )
        return _joined(found) if found else None

    @property
    def _common(self) -> SplineBasis:
        return self.basis.common if isinstance(self.basis, LevelBasis) else self.basis

    @cached_property
    def _sets(self) -> list[Array]:
        """All the levels, and those of each label."""
        levels = np.unique(self.points.level)
        return [levels, *(label_sets(self.basis, levels) if self.in_labels else ())]

    @cached_property
    def _in_set(self) -> Array:
        """By (set, level)."""
        levels = np.arange(self.points.level.max() + 1)
        return 1.0 * np.array([np.isin(levels, some) for some in self._sets])

    @cached_property
    def _bins(self) -> dict[int, Array]:
        """By axis: each point's bin for the search. Equal values share one."""
        z = self.points.z
        return {axis: _count_lower(z[:, axis]) * SEARCHED_BINS // len(z) for axis in self.axes}

    @cached_property
    def _cells(self) -> dict[int, Array]:
        """By axis: each point's level and bin for the first look, as one number."""
        first = self.points.level * _SCANNED_BINS
        return {a: first + own * _SCANNED_BINS // SEARCHED_BINS for a, own in self._bins.items()}

    def _likeliest_levels(
        self, axis: int, residual: Array, noise: Array
    ) -> tuple[Array | None, int]:
        """The set of levels whose residuals step most clearly, and the number of such choices.

        It is None unless the step is larger than the largest that noise would be expected to give.
        """
        n_cells = self._in_set.shape[1] * _SCANNED_BINS
        tables = [np.bincount(self._cells[axis], own, n_cells) for own in (residual, noise)]
        by_set = self._in_set @ np.reshape(tables, (2, -1, _SCANNED_BINS))
        (before, noise_before), (after, noise_after) = (by_set @ own for own in _sides())
        # A side with under one pair's worth shows nothing.
        noise_before = noise_before + 1
        noise_after = noise_after + 1
        squares = (after / noise_after - before / noise_before) ** 2
        squares = np.max(squares / (1 / noise_before + 1 / noise_after), axis=1)

        n_choices = np.full(len(squares), len(self.axes) * max(len(squares) - 1, 1))
        n_choices[0] = len(self.axes)
        excess = squares - 2 * np.log(n_choices * before.shape[1])
        best = int(excess.argmax())
        return (self._sets[best] if excess[best] > 0 else None), int(n_choices[best])

    def _partial(
        self, records: Records, residual: Array, coef: Array, axis: int, levels: Array
    ) -> Records:
        """The residuals in bins of one axis, plus the curve along it for a typical row."""
        own = np.isin(records.level, levels) & (records.weight > 0)
        bins = np.unique(self._bins[axis][own], return_inverse=True)[1]
        z = np.tile(np.median(records.z[own], axis=0), (bins.max() + 1, 1))
        z[:, axis] = np.bincount(bins, records.z[own, axis]) / np.bincount(bins)
        points = Points(np.full(len(z), np.bincount(records.level[own]).argmax()), z)
        weight = np.bincount(bins, records.weight[own])
        signed = np.tanh(self.basis.columns(points) @ coef / 2) * weight
        signed += np.bincount(bins, residual[own])
        count = np.bincount(bins, records.count[own])
        return Records(points.level, z, weight, signed.clip(-weight, weight), count)


def _count_lower(values: Array) -> Array:
    """For each of the values, how many are lower."""
    order = np.argsort(values)
    ordered = values[order]
    counts = np.empty(len(values), np.int64)
    # A search for values in order is several times as quick.
    counts[order] = np.searchsorted(ordered, ordered)
    return counts


@cache
def _sides() -> tuple[Array, Array]:
    """By (bin, edge and span): 1 for the bins just before the edge, and for those just after."""
    edges, spans = (own.ravel() for own in np.meshgrid(np.arange(1, _SCANNED_BINS), _SPANS))
    distance = np.arange(_SCANNED_BINS)[:, None] + 0.5 - edges
    near = np.abs(distance) < spans
    return 1.0 * (near & (distance < 0)), 1.0 * (near & (distance > 0))


def _in_levels(proposal: Proposal, levels: Array) -> Proposal:
    steps = tuple(replace(step, levels=levels) for step in proposal.steps)
    changes = (replace(own, step=replace(own.step, levels=levels)) for own in proposal.changes)
    return Proposal(steps, tuple(changes), proposal.others, proposal.lead)


def _joined(proposals: list[Proposal]) -> Proposal:
    """Of several axes. Only one doubt can be weighed, so other doubtful steps are left out."""
    *stronger, weakest = sorted(proposals, key=lambda own: -own.lead)
    likely = [own for own in stronger if chance_of(own.lead) > 0.5 or own.others.any()]
    steps = tuple(step for own in (*likely, weakest) for step in own.steps)
    changes = tuple(change for own in (*likely, weakest) for change in own.changes)
    others = np.append(np.ones(len(steps) - len(weakest.steps), bool), weakest.others)
    return Proposal(steps, changes, others, weakest.lead)
