"""Fit the curves of many couples as batches, and take any one of them out as a `Fitted`."""

from dataclasses import dataclass, replace

import numpy as np
from dask.utils import format_bytes

from ckt_dask.engine.default import changes_of, curve_and_band
from ckt_dask.engine.smoothing import Smoother, SplineSettings
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import free_memory, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.fitted import Fitted, Tests
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.importance import typical_points, variance_shares
from ckt_dask.model.jumps.finder import FEW_CURVES
from ckt_dask.model.matrix import CurveSet, FittedMatrix, list_couples
from ckt_dask.model.score_tests import WaveScores, effect_pvalues, global_tests
from ckt_dask.model.splines import fit_batch, halved
from ckt_dask.pairs.pooling.compared import ComparedPairs
from ckt_dask.pairs.pooling.couples import CouplePool, Grid
from ckt_dask.rows.tables import Points, concatenate

# The numbers in one task's largest array, and the most curves in a task.
_TASK_VALUES, _TASK_CURVES = 4_000_000, 640


@dataclass(frozen=True, repr=False)
class CurveFitter:
    """What turns any pool on the `grid` into some of `n_curves` curves, with their tests."""

    smoother: Smoother
    waves: WaveBasis
    grid: Grid
    typical: Points
    n_curves: int

    @classmethod
    def of(cls, pairs: ComparedPairs, settings: SplineSettings, n_curves: int) -> "CurveFitter":
        rows, grid = pairs.rows, pairs.grid
        smoother = Smoother.of(pairs.pairing, len(pairs.layout.cells), settings, n_curves)
        waves = WaveBasis.of(Waves.of(rows.covariates, rows.support), grid.points, grid.load)
        typical = typical_points(rows.survey.sample, rows.survey.sample.weights)
        return cls(smoother, waves, grid, typical, n_curves)

    def __call__(self, pool: CouplePool) -> tuple[CurveSet, Array]:
        """The curves, and by (curve, cell) their share of all the pairs' weight."""
        scores, smoother, grid = pool.scores, self.smoother, self.grid
        how = smoother.settings.smoothing, smoother.finder
        each = [fit_batch(scores, None, batch, *how) for batch in smoother.batches]
        parts = tuple(filter(None, each))
        # The same groups may be in every batch of levels, so they do not add up.
        freedom = np.max([part.n_units for part in parts], axis=0) - 1
        parts = parts if self.n_curves <= FEW_CURVES else tuple(map(halved, parts))
        n_rows, n_pairs = pool.rows.sum(axis=1), scores.count.sum(axis=1)
        known = scores.weight.any(axis=1) & (n_rows >= min(FEWEST_ROWS, len(grid.used)))
        to_tau_a = scores.weight.sum(1) / grid.load.sum() * grid.n_pairs.sum() / n_pairs.clip(1)
        mean_tau = np.where(known, scores.mean_tau, np.nan)
        counts = np.column_stack([n_rows, n_pairs, pool.n_untied, mean_tau, to_tau_a])
        tested, n_covariates = [WaveScores.of(scores, self.waves)], len(self.waves.waves)
        tests = global_tests(tested)
        tests[~known, :, 1] = np.nan
        importance = np.ones((len(scores), 2, n_covariates))
        importance[:, 1] = tests[:, :1, 1]
        rows = pool.rows.astype(np.float32)
        curves = CurveSet(parts, grid.regions, rows, freedom, tests, importance, counts)
        if n_covariates > 1:
            importance[:, 0] = variance_shares(curves.tau, smoother.covariates, self.typical)
            importance[:, 1] = effect_pvalues(tested, [range(n_covariates)])
        return curves, (scores.weight / grid.load).astype(np.float32)

    def fit_couples(self, pairs: ComparedPairs) -> tuple[CurveSet, Array]:
        """As a call gives them, for all the couples."""
        couples, step = list_couples(len(pairs.rows.reading.variables)), self.per_task(pairs)
        # Each curve's two triangles of 4-byte numbers are held twice while the results are joined.
        each = sum(8 * size * (size + 5) for size in self._sizes()) + 32 * len(self.grid.used)
        if (needed := len(couples) * each) > (room := free_memory()):
            raise InputError(
                f"The curves of {len(couples):,} couples would take about {format_bytes(needed)}, "
                f"and there is memory for {format_bytes(int(room))}. Use fewer variables or "
                "covariates."
            )
        tasks = pairs.runner.spread(
            lambda i: task(self, pairs.pool(couples[i : i + step])), range(0, len(couples), step)
        )
        curves, shares = zip(*pairs.runner.compute("Fitting couples", tasks), strict=True)
        return CurveSet.join(curves), np.concatenate(shares)

    def per_task(self, pairs: ComparedPairs) -> int:
        """The curves in a task: from the data alone, so that the workers do not change a result."""
        size = max(*self._sizes(), len(self.waves.factors))
        values = max(4 * size**2, len(pairs.layout.cells) * max(size, pairs.layout.n_units))
        return int(np.clip(_TASK_VALUES // values, 1, _TASK_CURVES))

    def _sizes(self) -> list[int]:
        return [batch.basis.roughness().shape[1] for batch in self.smoother.batches]


def fitted_couple(matrix: FittedMatrix, curve: int, names: tuple[str, str]) -> Fitted:
    if matrix.separate and (own := matrix.separate[curve]) is not None:
        return replace(own, counts=replace(own.counts, variables=names))
    fitted = with_curve(matrix.mean, matrix.curves, curve, matrix.anchors)
    n_rows, histogram = round(matrix.curves.counts[curve, 0]), fitted.domain.histogram
    assert histogram is not None
    return replace(
        fitted,
        counts=replace(fitted.counts, variables=names, n_rows=n_rows),
        attributes=fitted.attributes | {"n_rows_": n_rows},
        domain=replace(fitted.domain, histogram=_own_rows(histogram, matrix.curves, curve)),
    )


def with_curve(common: Fitted, curves: CurveSet, curve: int, anchors: Points) -> Fitted:
    """`common`, which says what was fitted on, with one curve's own findings."""
    paired = curves.paired(np.arange(len(common.covariates.levels)))[curve]
    _, n_pairs, untied, mean_tau, to_tau_a = curves.counts[curve].tolist()
    counts = {"n_pairs": round(n_pairs), "tied_share": 1 - untied / n_pairs, "mean_tau": mean_tau}
    edf = float(sum(part.edf[curve] for part in curves.parts))
    # Each batch of levels has anchors of its own.
    own = [anchors.take(np.isin(anchors.level, part.levels)) for part in curves.parts]
    anchors = concatenate([pick_anchors(some, 200) for some in own])
    shape, band = curve_and_band(curves.parts, curve, paired, anchors)
    band = replace(band, degrees_of_freedom=float(curves.degrees_of_freedom[curve]))
    weights = replace(common.ties.weights, to_tau_a=np.full(len(curves.regions), to_tau_a))
    return replace(
        common,
        curve=shape,
        # The mean's kind of band, which for a matrix of format 2 has an allowance.
        band=replace(common.band or band, **vars(band)),
        ties=replace(common.ties, weights=weights),
        counts=replace(common.counts, **counts),
        tests=Tests.of(curves.tests[curve], curves.importance[curve]),
        jumps=tuple(change for change in changes_of(curves.parts, curve) if change.sudden),
        attributes=common.attributes | {"n_pairs_": round(n_pairs), "edf_": edf},
        domain=replace(common.domain, unpaired=tuple(np.flatnonzero(~paired).tolist())),
    )


def _own_rows(histogram: Histogram, curves: CurveSet, curve: int) -> Histogram:
    """Where this couple's rows lie, as far as the regions tell."""
    points = histogram.points
    region = curves.regions.locate(points.level, points.z)
    everyone = np.bincount(region, histogram.count, len(curves.regions))
    share = np.where(curves.rows.any(axis=0), curves.rows[curve] / np.maximum(everyone, 1), 1)[
        region
    ]
    share, kept = share / share.max(), share > 0
    sums = {n: (getattr(histogram, n) * share)[kept] for n in ("count", "weight", "squares")}
    return replace(histogram, level=histogram.level[kept], codes=histogram.codes[kept], **sums)
