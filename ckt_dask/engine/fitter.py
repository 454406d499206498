"""The one regression: from the scores of some couples to their curves, tests and subgroups."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.engine.findings import Ground
from ckt_dask.engine.sizes import FEW_COUPLES, is_small
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.model.batches import Batch, Detail, pooled_batches, separate_batches
from ckt_dask.model.curves.shapes import logit
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.dependence import Parts
from ckt_dask.model.importance import typical_points, variance_shares
from ckt_dask.model.jumps.finder import StepFinder
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.model.matrix import CurveSet, Splines, taus_of
from ckt_dask.model.score_tests import WaveScores, effect_pvalues, global_tests
from ckt_dask.model.smoother import Start, columns_of, rough_start
from ckt_dask.model.splines import ExactPairs, fit_batch, fit_coarsely, halved, widened_to
from ckt_dask.model.subgroups import CellSums
from ckt_dask.model.tables import Tables
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points

# A coarse basis is that of a fit on the rows to this power: about a third of the knots.
_COARSE_POWER = 0.45
# Each of these is for few couples and for many, whose memory it sets: the knots along time, the
# cells of one covariate's table, and the cells of all the tables of two.
_TIME_KNOTS = 300, 100
_MOST_CELLS = (256, 2400), (24, 64)
# With many covariates, so many bins of each keep the tables' cells far fewer than a sample's rows.
_MOST_BINS_OF_MANY = 128
# The numbers in one task's largest array, and the most curves in a task.
_TASK_VALUES = 4_000_000
_TASK_CURVES = 640


@dataclass(frozen=True)
class SplineSettings:
    """As SplineCKT has them. With `exact`, the last step is on single pairs if they are listed."""

    smoothing: float | str = "auto"
    levels: str = "pooled"
    jumps: bool = True
    exact: bool = False


class Counted(NamedTuple):
    """The `scores` of a batch of curves, and what went into them.

    `rows` is by (curve, region), and counts those with a partner. The others are by curve, and
    `to_tau_a` is the factor that turns the measure into tau-a.
    """

    scores: Scores
    rows: Array
    n_pairs: Array
    n_untied: Array
    to_tau_a: Array


class Tested(NamedTuple):
    """As `global_tests` and `effect_pvalues` give them. One covariate has no `effects`."""

    overall: Array
    effects: Array | None


@dataclass(frozen=True, repr=False)
class CurveFitter:
    """What all the curves of a fit share. With `coarse` batches, a curve is tried on those first.

    `covariates` include the combinations of labels that never occur. The curves of `many` couples
    are kept in half the memory.
    """

    settings: SplineSettings
    covariates: Covariates
    batches: list[Batch]
    coarse: list[Batch] | None
    finder: StepFinder | None
    waves: WaveBasis
    typical: Points
    tables: Tables
    parts: Parts
    regions: Cells
    many: bool

    @classmethod
    def of(
        cls,
        rows: PreparedRows,
        ground: Ground,
        settings: SplineSettings,
        regions: Cells,
        blur: Blur,
        n_curves: int,
        by_rows: bool = False,
    ) -> "CurveFitter":
        """`by_rows` says that each point is a row, so that a wide basis costs far more."""
        covariates = ground.covariates
        many = n_curves > FEW_COUPLES
        detail = Detail(time_knots=_TIME_KNOTS[many] * runs_along_time(rows), by_rows=by_rows)
        batches = _batches(rows, covariates, settings, detail)
        coarse = None
        if many and covariates.numeric and not by_rows:
            coarse = _batches(rows, covariates, settings, Detail(power=_COARSE_POWER))
        by_axis = by_rows and len(covariates.columns) > 1
        finder = None
        if settings.jumps:
            # A large table keeps a label's residuals only in coarse bins, whose edges are no steps.
            finder = StepFinder(blur, len(batches), by_axis, in_labels=is_small(rows))

        sample = ground.sample
        typical = typical_points(sample, sample.weights)
        waves = WaveBasis.of(
            Waves.of(rows.covariates, rows.support), typical, np.ones(len(typical))
        )
        labels = covariates.level_codes()
        n_axes = len(covariates.numeric)
        of_one, of_two = _MOST_CELLS[many]
        of_one = min(of_one, _MOST_BINS_OF_MANY) if n_axes > 2 else of_one
        tables = Tables.of(sample, ground.coding, labels, n_axes, (of_one, of_two))
        parts = Parts.of(sample, labels, n_axes)
        shared = waves, typical, tables, parts, regions
        return cls(settings, covariates, batches, coarse, finder, *shared, many)

    @property
    def wanders(self) -> bool:
        """Whether the curves are free to wander along time."""
        return any(batch.common.wanders_from for batch in self.batches)

    def __call__(self, counted: Counted) -> CurveSet:
        return self.finish(counted, self.splines(counted.scores))

    def rough_fit(
        self, scores: Scores, earlier: list[Start | None] | None = None
    ) -> list[Start | None]:
        """The first turn of each batch's fit. It may go on from one to `earlier` scores."""
        starts: list[Start | None] = []
        for number, batch in enumerate(self.batches):
            own = scores.of_levels(batch.levels)
            start = earlier[number] if earlier else None
            starts.append(rough_start(own, batch.basis, start) if len(own.points) else None)
        return starts

    def rough_splines(self, starts: list[Start | None]) -> list[Splines | None]:
        """The curves of a `rough_fit`, which have no spread."""
        return [
            None
            if start is None or start.coef is None
            else Splines.bare(batch.basis, batch.levels, start.coef)
            for batch, start in zip(self.batches, starts, strict=True)
        ]

    def suspects_steps(self, scores: Scores, rough: list[Splines | None]) -> bool:
        """Whether these curves may lack a step that their `scores` show."""
        return self.finder is not None and any(
            self.finder.suspects_steps(scores.of_levels(part.levels), part.basis, part.coef)
            for part in filter(None, rough)
        )

    def starts_from(self, splines: list[Splines | None]) -> list[Start | None]:
        """For a whole fit whose Newton steps begin at these curves."""
        return [Start(columns_of(own.basis), own.coef) if own else None for own in splines]

    def splines(
        self, scores: Scores, starts: list[Start | None] | None = None
    ) -> list[Splines | None]:
        """For each batch of levels."""
        return [
            self.fit_batch(scores, None, number, starts[number] if starts else None)
            for number in range(len(self.batches))
        ]

    def fit_batch(
        self,
        scores: Scores,
        exact: ExactPairs | None,
        number: int,
        start: Start | None = None,
    ) -> Splines | None:
        """The curves on one batch of levels, or None if those have no scores."""
        how = self.batches[number], self.settings.smoothing, self.finder
        if self.coarse is not None:
            return fit_coarsely(scores, self.coarse[number], *how)
        return fit_batch(scores, *how, exact, start)

    def test(self, scores: Scores, tau_of_rows: Array | None = None) -> Tested:
        """The rows' own scores need no fitted tau, and so can be tested beside the fit."""
        waves = WaveScores.of(scores, self.waves, tau_of_rows)
        n_covariates = len(self.covariates.columns)
        effects = effect_pvalues(waves, n_covariates) if n_covariates > 1 else None
        return Tested(global_tests(waves), effects)

    def finish(
        self, counted: Counted, splines: list[Splines | None], tested: Tested | None = None
    ) -> CurveSet:
        """The curves, with their tests and their residuals' sums."""
        scores = counted.scores
        parts = tuple(filter(None, splines))
        if not self.covariates.columns:
            # One number is the mean of the scores, with no prior to pull it.
            parts = (replace(parts[0], coef=logit(scores.mean_tau)[:, None]),)
        tau = taus_of(parts, scores.points)
        same_points = scores.moments.points is scores.points
        tau_of_rows = tau if same_points else taus_of(parts, scores.moments.points)

        n_rows = counted.rows.sum(axis=1)
        known = scores.weight.any(axis=1)
        if len(scores) > 1:
            known &= n_rows >= FEWEST_ROWS
        mean_tau = np.where(known, scores.mean_tau, np.nan)
        counts = [n_rows, counted.n_pairs, counted.n_untied, mean_tau, counted.to_tau_a]

        tested = tested or self.test(scores, tau_of_rows)
        tests = tested.overall.copy()
        tests[~known, :, 1] = np.nan
        n_covariates = len(self.covariates.columns)
        importance = np.ones((len(scores), 2, n_covariates))
        importance[:, 1] = tests[:, :1, 1]
        if tested.effects is not None:
            importance[:, 0] = variance_shares(
                lambda points: taus_of(parts, points), self.covariates, self.typical
            )
            importance[:, 1] = tested.effects

        design = scores.design
        if scores.units:
            sums = self.parts.add_up(scores, tau, tau_of_rows)
            design = self.parts.design_effects(
                sums, [own.kind for own in scores.units], scores.reach
            )
        cells = CellSums.of(self.tables, scores, tau, tau_of_rows, design)

        # The same groups may be in every batch of levels, so they do not add up.
        degrees_of_freedom = np.max([part.n_units for part in parts], axis=0) - 1
        parts = tuple(widened_to(part, degrees_of_freedom) for part in parts)
        if self.many:
            parts = tuple(map(halved, parts))
            cells = replace(cells, sums=cells.sums.astype(np.float32))
        rows = counted.rows.astype(np.float32)
        found = degrees_of_freedom, tests, importance, np.column_stack(counts), cells
        return CurveSet(parts, self.regions, rows, *found)

    def per_task(self, n_points: int, values_per_point: int) -> int:
        """The curves in a task: from the data alone, so that the workers do not change a result."""
        size = max(*self._sizes(), len(self.waves.factors))
        values = max(4 * size**2, n_points * values_per_point)
        return int(np.clip(_TASK_VALUES // values, 1, _TASK_CURVES))

    def bytes_per_curve(self) -> int:
        """What is kept of each curve is held twice while the results are joined."""
        n_values = sum(size * (size + 3) // 2 for size in self._sizes()) + 7 * self.tables.n_cells
        return 2 * (4 if self.many else 8) * n_values

    def _sizes(self) -> list[int]:
        return [len(batch.basis.slopes()) for batch in self.coarse or self.batches]


def _batches(
    rows: PreparedRows, covariates: Covariates, settings: SplineSettings, detail: Detail
) -> list[Batch]:
    if settings.levels == "pooled" and covariates.categorical:
        support = rows.support.padded(len(covariates.levels))
        return pooled_batches(support, rows.periods, covariates.level_codes(), detail)
    return separate_batches(rows.support, rows.periods, detail=detail)


def runs_along_time(rows: PreparedRows) -> bool:
    """Whether the only numeric covariate is a date, or is in the order of a time that matters."""
    numeric = rows.covariates.numeric
    if len(numeric) != 1 or numeric[0].period or len(rows.support.values[0]):
        return False
    if numeric[0].kind == "date":
        return True
    sample = rows.survey.sample
    if sample.time is None or (rows.stretches is not None and rows.stretches.faint):
        return False
    return bool((np.diff(sample.z[np.argsort(sample.time), 0]) >= 0).all())
