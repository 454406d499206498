"""Run the search for steps on fitted splines, and refit those that have some."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.jumps.by_axis import AxisSearch
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.jumps.search import Proposal, Search, chance_of
from ckt_dask.model.jumps.steps import Change, Step, SteppedBasis
from ckt_dask.model.smoother import SplineFits, fit_splines
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.elimination import VAGUE
from ckt_dask.solvers.smoothing import Smoothed


class Stepped(NamedTuple):
    """A curve with steps, which are as blurred in its `fits` as the scores show them.

    The first fit has all the steps, and a second one may lack the weakest. Each comes with the
    numbers of its columns in the `sharp` basis, which has no blur, and has one of the `chances`.
    """

    fits: list[tuple[SplineFits, Array]]
    chances: Array
    sharp: SteppedBasis
    changes: tuple[Change, ...]


@dataclass(frozen=True)
class StepFinder:
    """For a fit whose levels are in `n_batches`.

    Many covariates are searched `by_axis`, and then within each label too if `in_labels`.
    """

    blur: Blur
    n_batches: int = 1
    by_axis: bool = False
    in_labels: bool = True

    def __call__(
        self, scores: Scores, fits: SplineFits, smoothing: float | str
    ) -> Iterator[tuple[int, Stepped]]:
        basis = fits.basis
        assert isinstance(basis, SplineBasis | LevelBasis)
        if not self.axes(basis):
            return
        fits = fits if isinstance(smoothing, str) else fit_splines(scores, basis)
        by_axis = AxisSearch(scores.points, basis, self.axes(basis), self.in_labels)
        for index in np.flatnonzero(scores.weight.any(axis=1)).tolist():
            records = _independent_pairs(scores, fits, index)
            if self.by_axis:
                proposal = by_axis.proposal(records, fits.coef[index], self.search)
            else:
                proposal = self._proposal(records, scores, fits, index)
            if proposal and not isinstance(smoothing, str):
                proposal = _only_jumps(proposal)
            if proposal:
                yield index, _stepped(scores.take(np.array([index])), basis, proposal, smoothing)

    def suspects_steps(self, scores: Scores, basis: SplineBasis | LevelBasis, coef: Array) -> bool:
        """Whether any of these rough curves may lack a step. Only a search `by_axis` says no.

        The rows are taken as independent, which errs towards a yes.
        """
        if not self.axes(basis):
            return False
        if not self.by_axis:
            return True
        by_axis = AxisSearch(scores.points, basis, self.axes(basis), self.in_labels)
        noise = scores.inflation(np.tanh(basis.predictor(scores.points, coef) / 2))
        for index in np.flatnonzero(scores.weight.any(axis=1)).tolist():
            records = scores.records(index).scaled(1 / noise[index, scores.region])
            if by_axis.proposal(records, coef[index], self.search):
                return True
        return False

    def axes(self, basis: SplineBasis | LevelBasis) -> dict[int, Scaling]:
        """Those that may have steps."""
        common = basis.common if isinstance(basis, LevelBasis) else basis
        both = zip(common.axes, common.scalings, strict=True)
        return {axis: scaling for axis, scaling in both if np.isfinite(self.blur.widths[axis])}

    def search(self, records: Records, basis: SplineBasis | LevelBasis) -> Search:
        """The `records` are weighted as independent pairs."""
        records = records.take(records.weight > 0)
        return Search(records, basis, self.blur, self.axes(basis), self.n_batches)

    def _proposal(
        self, records: Records, scores: Scores, fits: SplineFits, index: int
    ) -> Proposal | None:
        """For one of the curves, from a search of all its covariates at once."""
        basis = fits.basis
        assert isinstance(basis, SplineBasis | LevelBasis)
        steps, lead = self.search(records, basis).best(_smoothed(fits, index))
        if not chance_of(lead):
            return None
        # The noise was measured around a curve that lacked the steps.
        scores = scores.take(np.array([index]))
        fit = fit_splines(scores, SteppedBasis(basis, steps))
        search = self.search(_independent_pairs(scores, fit, 0), basis)
        return search.proposal(steps, _smoothed(fit, 0), lead)


def _only_jumps(proposal: Proposal) -> Proposal | None:
    """For a stated penalty, which says how steep a slope may be."""
    sudden = np.array([change.sudden for change in proposal.changes])
    if not sudden.any():
        return None
    steps = tuple(compress(proposal.steps, sudden))
    changes = tuple(compress(proposal.changes, sudden))
    return Proposal(steps, changes, proposal.others[sudden], proposal.lead)


def _stepped(
    scores: Scores, basis: SplineBasis | LevelBasis, proposal: Proposal, smoothing: float | str
) -> Stepped:
    """One curve with all the steps and, as far as they are in doubt, with the `others` alone."""
    steps, changes, others, lead = proposal
    everything = np.ones(len(steps), bool)
    fits = [_fit_with(scores, basis, steps, changes, everything, smoothing)]
    chances = np.ones(1)
    if (chance := chance_of(lead)) < 1:
        fits.append(_fit_with(scores, basis, steps, changes, others, smoothing))
        chances = np.array([chance, 1 - chance])

    n_levels = len(np.unique(scores.points.level))
    resolution = float(fits[0][0].edf[0] / n_levels) ** (-1 / scores.points.z.shape[1])
    bends = tuple(change.step for change in changes if change.sudden)
    sharp = SteppedBasis(basis, tuple(change.step for change in changes), bends)
    changes = tuple(replace(own, resolution=resolution) for own in changes)
    return Stepped(fits, chances, sharp, changes)


def _fit_with(
    scores: Scores,
    basis: SplineBasis | LevelBasis,
    steps: tuple[Step, ...],
    changes: tuple[Change, ...],
    kept: Array,
    smoothing: float | str,
) -> tuple[SplineFits, Array]:
    """The fit with the `kept` steps, and the numbers of its columns among those of all the steps.

    Where tau jumps, its slope may well change too, so each jump also has a bend.
    """
    sudden = np.array([change.sudden for change in changes])
    bends = tuple(changes[j].step for j in np.flatnonzero(kept & sudden))
    own = SteppedBasis(basis, tuple(steps[j] for j in np.flatnonzero(kept)), bends)
    smooth = np.ones(len(basis.slopes()), bool)
    columns = np.flatnonzero(np.concatenate([smooth, kept[sudden], kept]))
    return fit_splines(scores, own, smoothing), columns


def _independent_pairs(scores: Scores, fits: SplineFits, index: int) -> Records:
    noise = fits.inflation[index, scores.region] * fits.dispersion[index]
    return scores.records(index).scaled(1 / noise)


def _smoothed(fits: SplineFits, index: int) -> Smoothed:
    """One of the fits as the search takes it: with one penalty for each block, and free slopes."""
    roughness = fits.basis.roughness()
    dispersion = fits.dispersion[index]
    ridge = fits.solution.ridge[index] / dispersion
    # The columns that are half shrunk say where a block's smoothing sets in.
    kept = fits.solution.freedom[index]
    weight = (roughness > 0) * (kept * (1 - kept) + 1e-12)
    log_ratio = np.log(ridge / np.maximum(roughness.sum(axis=0), 1e-12))
    strengths = np.exp(weight @ log_ratio / weight.sum(axis=1))
    ridge = strengths @ roughness + VAGUE
    hessian = fits.expansion.hessian[index] / dispersion
    coef = np.linalg.solve(hessian + np.diag(ridge), fits.expansion.target[index] / dispersion)
    return Smoothed(coef, hessian, strengths, ridge)
