"""From compared pairs to curves: each couple's, and the means over some couples."""

from dataclasses import dataclass, replace

import numpy as np
from dask.utils import format_bytes

from ckt_dask.curves.matrix import CurveSet, list_couples
from ckt_dask.curves.waves import Waves
from ckt_dask.errors import InputError
from ckt_dask.estimators.matrix.counting import ComparedPairs
from ckt_dask.execution.runner import free_memory, task
from ckt_dask.inference.couples import Alternatives, score_tests
from ckt_dask.learners.matrix.splines import fit_splines
from ckt_dask.learners.spline import Batch, pooled_batches, separate_batches
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.many import FEWEST_ROWS
from ckt_dask.pooling.couples import TINY, CouplePool
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Points

# The numbers in one task's largest array, and the most curves in a task.
_TASK_VALUES, _TASK_CURVES = 4_000_000, 640
# The basis is that of a fit of two variables on the rows to this power: about 40% of the knots.
_BASIS_POWER = 0.6
# In a mean, a couple's residuals are scaled up for its gaps, down to this share of its usual pairs.
_SPARSEST = 0.25


# Dask names a task by the text of its callable.
@dataclass(frozen=True, repr=False)
class Smoother:
    """What turns any pool on the fit's cells into curves. `factor` is the margins' allowance."""

    batches: list[Batch]
    alternatives: Alternatives
    regions: Cells
    factor: float
    freedom: float

    @classmethod
    def of(
        cls, pairs: ComparedPairs, covariates: Covariates, levels: str, factor: float
    ) -> "Smoother":
        support, points = pairs.rows.support.padded(len(covariates.levels)), pairs.grid.points
        fewer = replace(support, rows=support.rows * pairs.rows.n_rows ** (_BASIS_POWER - 1))
        if levels == "pooled" and covariates.categorical:
            batches = pooled_batches(fewer, covariates.periods, covariates.level_codes())
        else:
            batches = separate_batches(fewer, covariates.periods)
        batches = [batch for batch in batches if np.isin(batch.levels, points.level).any()]
        alternatives = Alternatives.of(Waves.of(covariates, support), points)
        return cls(batches, alternatives, pairs.regions, factor, pairs.freedom)

    @property
    def sizes(self) -> list[int]:
        return [batch.basis.roughness().shape[1] for batch in self.batches]

    def __call__(self, pool: CouplePool) -> tuple[CurveSet, Array]:
        """The curves, and by (curve, cell) their share of all the pairs' weight."""
        parts = tuple(fit_splines(pool, batch) for batch in self.batches)
        n_units = np.sum([part.n_units for part in parts], axis=0)
        freedom = np.clip(n_units - 1, 1, self.freedom)
        rows, (n_pairs, untied), grid = pool.rows, pool.counts.T, pool.grid
        known = pool.weight.any(axis=1) & (rows.sum(axis=1) >= min(FEWEST_ROWS, len(grid.used)))
        to_tau_a = (
            pool.weight.sum(1) / grid.load.sum() * grid.n_pairs.sum() / np.maximum(n_pairs, 1)
        )
        counts = rows.sum(axis=1), n_pairs, untied, np.where(known, pool.mean_tau, np.nan), to_tau_a
        tests, importance = score_tests(pool, self.alternatives, self.factor)
        tests[~known, :, 1] = np.nan
        curves = CurveSet(
            parts, self.regions, rows.astype(np.float32), freedom, tests, importance,
            np.column_stack(counts),
        )  # fmt: skip
        return curves, (pool.weight / grid.load).astype(np.float32)


def fit_couples(pairs: ComparedPairs, smoother: Smoother) -> tuple[CurveSet, Array]:
    """As `Smoother` gives them, for all the couples."""
    couples = list_couples(len(pairs.rows.reading.variables))
    _check_room(pairs, smoother, len(couples))
    step = _curves_per_task(pairs, smoother)
    tasks = pairs.runner.spread(
        lambda i: task(smoother, pairs.pool(couples[i : i + step])), range(0, len(couples), step)
    )
    curves, shares = zip(*pairs.runner.compute("Fitting couples", tasks), strict=True)
    return CurveSet.join(curves), np.concatenate(shares)


@dataclass(frozen=True)
class Terms:
    """How each couple enters a mean, by (couple, cell): as `tau` plus `factor` times its residual.

    `doubt` is the error of `tau`, as far as no residuals correct it.
    """

    tau: Array
    factor: Array
    doubt: Array

    @classmethod
    def of(cls, curves: CurveSet, curve_of: Array, share: Array, points: Points) -> "Terms":
        """Each couple counts equally, whatever `share` of the pairs it has in a cell.

        A mean of the curves would keep all their bias, and shed only their noise. Pooled counts
        would follow whichever couples have rows at z.
        """
        usual = np.sum(share**2, axis=1) / np.maximum(share.sum(axis=1), 1e-30)
        factor = 1 / np.maximum(share, _SPARSEST * usual[:, None] + 1e-30)
        doubt = np.clip(1 - share * factor, 0, 1)
        if len(sparse := np.flatnonzero(doubt.max(axis=1) > 1e-3)):
            doubt[sparse] *= curves.errors(points, curve_of[sparse])
        return cls(curves.tau(points).astype(np.float32)[curve_of], factor, doubt)

    @classmethod
    def pooled(
        cls, curves: CurveSet, members: list[Array], share: Array, points: Points
    ) -> "Terms":
        """Couples that share a curve pool their counts, so those with rows stand in for others."""
        terms = cls.of(curves, np.arange(len(curves)), share, points)
        for own in filter(len, members):
            weight, present = share[own] + 1e-9, share[own].mean(axis=0)
            factor = 1 / np.maximum(present, _SPARSEST * present.max() / len(own))
            terms.tau[own] = np.sum(weight * terms.tau[own], axis=0) / weight.sum(axis=0)
            terms.factor[own] = factor
            terms.doubt[own] *= np.clip(1 - present * factor, 0, 1)
        return terms


def fit_means(
    pairs: ComparedPairs, smoother: Smoother, curves: CurveSet, terms: Terms, members: list[Array]
) -> CurveSet:
    """The mean over each list of `members` among the couples' `curves`, smoothed as one curve."""
    couples = list_couples(len(pairs.rows.reading.variables))
    tau, factor, doubt = terms.tau, terms.factor, terms.doubt

    def fit(some: list[Array]) -> object:
        index, ends = np.concatenate(some), np.cumsum([len(own) for own in some])
        doubts = np.array([doubt[own].sum(axis=0) / max(len(own), 1) for own in some])
        return task(
            smoother, pairs.pool(couples[index], ends, tau[index], factor[index], doubt=doubts)
        )

    step = _curves_per_task(pairs, smoother)
    tasks = pairs.runner.spread(fit, [members[i : i + step] for i in range(0, len(members), step)])
    means = CurveSet.join([own for own, _ in pairs.runner.compute("Fitting means", tasks)])
    for curve, own in enumerate(members):
        means.rows[curve] = curves.rows[own].max(axis=0, initial=0)
        totals = curves.counts[own].sum(axis=0) / [1, 1, 1, *[max(len(own), TINY)] * 2]
        means.counts[curve] = curves.counts[own, 0].max(initial=0), *totals[1:]
        if not len(own):
            means.counts[curve, 3] = means.tests[curve, :, 1] = np.nan
    return means


def _curves_per_task(pairs: ComparedPairs, smoother: Smoother) -> int:
    """From the data alone, so that the workers do not change a result."""
    size = max(*smoother.sizes, len(smoother.alternatives.degrees))
    values = max(4 * size**2, len(pairs.layout.cells) * max(8, pairs.layout.n_units))
    return int(np.clip(_TASK_VALUES // values, 1, _TASK_CURVES))


def _check_room(pairs: ComparedPairs, smoother: Smoother, n_couples: int) -> None:
    # Each curve's triangle of 4-byte numbers is held twice while the tasks' results are joined.
    each = sum(4 * size * (size + 9) for size in smoother.sizes) + 32 * len(pairs.grid.used)
    if (needed := n_couples * each) > (room := free_memory()):
        raise InputError(
            f"The curves of {n_couples:,} couples would take about {format_bytes(needed)}, and "
            f"there is memory for {format_bytes(int(room))}. Use fewer variables or covariates."
        )
