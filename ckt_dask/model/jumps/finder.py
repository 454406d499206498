"""Run the search for steps on fitted splines, and refit those that have some."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.jumps.by_axis import AxisSearch
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.jumps.search import Search
from ckt_dask.model.jumps.steps import Change, Step, SteppedBasis
from ckt_dask.model.smoother import SplineFits, fit_splines
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.smoothing import VAGUE, Smoothed

# The log odds of a step before any data: a smooth curve's noise shows one by chance in a sixtieth
# of the samples (benchmarks/jumps.py).
_PRIOR_LOG_ODDS = -1.5
# A step with a smaller chance is left out, and one that lacks as little is certain.
_NEGLIGIBLE = 0.05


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
    """For a fit whose levels are in `n_batches`. Many covariates are searched `by_axis`."""

    blur: Blur
    n_batches: int = 1
    by_axis: bool = False

    def __call__(
        self, scores: Scores, fits: SplineFits, smoothing: float | str
    ) -> Iterator[tuple[int, Stepped]]:
        basis = fits.basis
        assert isinstance(basis, SplineBasis | LevelBasis)
        if not self.axes(basis):
            return
        fits = fits if isinstance(smoothing, str) else fit_splines(scores, basis)
        by_axis = AxisSearch(scores.points, basis, self.axes(basis)) if self.by_axis else None
        for index in np.flatnonzero(scores.weight.any(axis=1)).tolist():
            records = _independent_pairs(scores, fits, index)
            if by_axis is None:
                steps, lead = self.search(records, basis).best(_smoothed(fits, index))
            else:
                steps, lead = by_axis.best(records, fits.coef[index], self.search)
            if steps and _chance_of(lead) > 0:
                own = scores.take(np.array([index]))
                if stepped := self._refit(own, basis, steps, lead, smoothing):
                    yield index, stepped

    def axes(self, basis: SplineBasis | LevelBasis) -> dict[int, Scaling]:
        """Those that may have steps."""
        common = basis.common if isinstance(basis, LevelBasis) else basis
        both = zip(common.axes, common.scalings, strict=True)
        return {axis: scaling for axis, scaling in both if np.isfinite(self.blur.widths[axis])}

    def search(self, records: Records, basis: SplineBasis | LevelBasis) -> Search:
        """The `records` are weighted as independent pairs."""
        records = records.take(records.weight > 0)
        return Search(records, basis, self.blur, self.axes(basis), self.n_batches)

    def _refit(
        self,
        scores: Scores,
        basis: SplineBasis | LevelBasis,
        steps: tuple[Step, ...],
        lead: float,
        smoothing: float | str,
    ) -> Stepped | None:
        """One curve with these steps. Unless they `lead` the smooth one, none counts as a jump."""
        # The noise was measured around a curve that lacked the steps.
        fit = fit_splines(scores, SteppedBasis(basis, steps))
        search = self.search(_independent_pairs(scores, fit, 0), basis)
        start = _smoothed(fit, 0)
        steps = search.settle(steps, start)
        changes = [
            replace(change, sudden=change.sudden and lead > 0)
            for change in search.changes(steps, start)
        ]
        if not isinstance(smoothing, str):
            # A stated penalty says how steep a slope may be.
            steps = tuple(own for own, change in zip(steps, changes, strict=True) if change.sudden)
            changes = [change for change in changes if change.sudden]
        if not steps:
            return None

        everything = np.ones(len(steps), bool)
        fits = [_fit_with(scores, basis, steps, changes, everything, smoothing)]
        chances = np.ones(1)
        others, of_weakest = search.alternative(steps, start)
        # The noise around the steps that it has chosen flatters them, so the first lead counts too.
        if (chance := _chance_of(min(lead, of_weakest))) < 1:
            fits.append(_fit_with(scores, basis, steps, changes, others, smoothing))
            chances = np.array([chance, 1 - chance])

        n_levels = len(np.unique(scores.points.level))
        resolution = float(fits[0][0].edf[0] / n_levels) ** (-1 / scores.points.z.shape[1])
        bends = tuple(change.step for change in changes if change.sudden)
        sharp = SteppedBasis(basis, tuple(change.step for change in changes), bends)
        return Stepped(
            fits, chances, sharp, tuple(replace(own, resolution=resolution) for own in changes)
        )


def _chance_of(lead: float) -> float:
    """Of a step with this lead in log evidence. It is stretched so as to reach 0 and 1 smoothly."""
    chance = special.expit(lead + _PRIOR_LOG_ODDS)
    return float(np.clip((chance - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE), 0, 1))


def _fit_with(
    scores: Scores,
    basis: SplineBasis | LevelBasis,
    steps: tuple[Step, ...],
    changes: list[Change],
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
