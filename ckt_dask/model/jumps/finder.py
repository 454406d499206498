"""Run the search for steps on fitted splines, and refit those that have some."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.jumps.search import Search
from ckt_dask.model.jumps.steps import Change, SteppedBasis
from ckt_dask.model.smoother import SplineFits, fit_splines
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.smoothing import VAGUE, Smoothed

# Up to so many curves are each searched as if they were alone. Of more, only those are searched in
# which a step at one of so many places scores this chi-square. A step worth keeping has more.
FEW_CURVES, _PLACES, _PROMISING = 64, 32, 20.0


class Stepped(NamedTuple):
    """A `fit` of steps as blurred as the pairs show them, and the `sharp` basis without blur."""

    fit: SplineFits
    sharp: SteppedBasis
    changes: tuple[Change, ...]


@dataclass(frozen=True)
class StepFinder:
    """For a fit of `n_curves` in all, each of whose levels are in `n_batches`."""

    blur: Blur
    n_batches: int = 1
    n_curves: int = 1

    def __call__(
        self, scores: Scores, fits: SplineFits, smoothing: float | str
    ) -> Iterator[tuple[int, Stepped]]:
        basis = fits.basis
        assert isinstance(basis, SplineBasis | LevelBasis)
        if not self.axes(basis):
            return
        fits = fits if isinstance(smoothing, str) else fit_splines(scores, basis)
        searched = scores.weight.any(axis=1)
        if self.n_curves > FEW_CURVES:
            searched &= _best_step_score(scores, fits, self.axes(basis)) > _PROMISING
        for index in np.flatnonzero(searched).tolist():
            own, search = scores.take(np.array([index])), self._search(scores, fits, index, basis)
            if steps := search.find(_smoothed(fits, index)):
                # The noise was measured around a curve that lacked the steps.
                fit = fit_splines(own, SteppedBasis(basis, steps))
                search, start = self._search(own, fit, 0, basis), _smoothed(fit, 0)
                steps = search.settle(steps, start)
                both = zip(steps, search.changes(steps, start), strict=True)
                # A stated penalty says how steep a slope may be.
                if kept := [(s, c) for s, c in both if c.sudden or isinstance(smoothing, str)]:
                    steps, changes = zip(*kept, strict=True)
                    # Where tau jumps, its slope may well change too.
                    bends = tuple(change.step for change in changes if change.sudden)
                    fit = fit_splines(own, SteppedBasis(basis, steps, bends), smoothing)
                    sharp = SteppedBasis(basis, tuple(change.step for change in changes), bends)
                    n_levels = len(np.unique(own.points.level))
                    fine = float(fit.edf[0] / n_levels) ** (-1 / own.points.z.shape[1])
                    changes = tuple(replace(change, resolution=fine) for change in changes)
                    yield index, Stepped(fit, sharp, changes)

    def axes(self, basis: SplineBasis | LevelBasis) -> dict[int, Scaling]:
        """Those that may have steps."""
        common = basis.common if isinstance(basis, LevelBasis) else basis
        both = zip(common.axes, common.scalings, strict=True)
        return {axis: scaling for axis, scaling in both if np.isfinite(self.blur.widths[axis])}

    def search(self, records: Records, basis: SplineBasis | LevelBasis) -> Search:
        """The `records` are weighted as independent pairs."""
        n_searches = self.n_batches * -(-self.n_curves // FEW_CURVES)
        return Search(
            records.take(records.weight > 0), basis, self.blur, self.axes(basis), n_searches
        )

    def _search(
        self, scores: Scores, fits: SplineFits, index: int, basis: SplineBasis | LevelBasis
    ) -> Search:
        noise = fits.inflation[index, scores.region] * fits.dispersion[index]
        return self.search(scores.records(index).scaled(1 / noise), basis)


def _smoothed(fits: SplineFits, index: int) -> Smoothed:
    """One of the fits, for weights that count independent pairs, at the penalty that REML chose."""
    problem, dispersion = fits.problem.take(np.array([index])), fits.dispersion[index]
    # The search leaves the slopes free.
    problem = replace(problem, roughness=problem.roughness[:-1])
    solution = problem.solve(fits.reml[[index], :-1])
    strengths = solution.strengths[0] / dispersion
    ridge = strengths @ problem.roughness + VAGUE
    return Smoothed(solution.coef[0], problem.hessian[0] / dispersion, strengths, ridge)


def _best_step_score(scores: Scores, fits: SplineFits, axes: dict[int, Scaling]) -> Array:
    """By curve, beside a stiffer spline, which has not bent around the step."""
    z, columns = scores.points.z, fits.basis.columns(scores.points)
    shares = np.arange(1, _PLACES) / _PLACES
    steps = 1.0 * np.hstack([z[:, [axis]] > np.quantile(z[:, axis], shares) for axis in axes])
    eta, stiff = fits.coef @ columns.T, fits.problem.solve(10 * fits.reml)
    tau, gain = np.tanh(eta / 2), 0.5 / fits.inflation[:, scores.region]
    weight = gain * scores.weight * (1 - tau * tau) / 2
    residual = gain * (scores.signed - tau * scores.weight) + weight * (
        eta - stiff.coef @ columns.T
    )
    overlap = (weight[:, None] * steps.T) @ columns
    information = weight @ steps - np.sum(overlap @ stiff.inverse * overlap, axis=2)
    return np.max((residual @ steps) ** 2 / (information.clip(0) + 1), axis=1) / fits.dispersion
