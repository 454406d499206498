"""What turns the scores of some pairs into curves: the bases, and the search for steps."""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.model.batches import Batch, pooled_batches, separate_batches
from ckt_dask.model.jumps.finder import FEW_CURVES, StepFinder
from ckt_dask.model.jumps.scores import Blur
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows

# A covariate with no more values has no jumps: any change between two of them could be gradual.
_FEW_VALUES = 12
# Among so many curves, each has the basis of a fit on the rows to this power: about a third of the
# knots. More follow finer detail, in time that grows with their cube.
_MANY_CURVES, _BASIS_POWER = 1000, 0.45


@dataclass(frozen=True)
class SplineSettings:
    """As SplineCKT has them. With `exact`, the last step is on single pairs if they are listed."""

    smoothing: float | str = "auto"
    levels: str = "pooled"
    jumps: bool = True
    exact: bool = False


@dataclass(frozen=True)
class Smoother:
    """`covariates` are the paired ones, with the combinations of labels that never occur."""

    settings: SplineSettings
    covariates: Covariates
    batches: list[Batch]
    finder: StepFinder | None

    @classmethod
    def of(
        cls, pairing: Pairing, n_cells: int, settings: SplineSettings, n_curves: int = 1
    ) -> "Smoother":
        rows, covariates = pairing.rows, pairing.rows.covariates.completed()
        power = np.interp(np.log(n_curves), np.log([FEW_CURVES, _MANY_CURVES]), [1, _BASIS_POWER])
        support = replace(rows.support, rows=rows.support.rows * rows.n_rows ** (power - 1))
        timed = n_curves <= FEW_CURVES and runs_along_time(rows)
        if settings.levels == "pooled" and covariates.categorical:
            support = support.padded(len(covariates.levels))
            batches = pooled_batches(support, rows.periods, covariates.level_codes(), timed)
        else:
            batches = separate_batches(support, rows.periods, timed=timed)
        finder = StepFinder(blur_of(pairing, n_cells), len(batches), n_curves)
        return cls(settings, covariates, batches, finder if settings.jumps else None)


def runs_along_time(rows: PreparedRows) -> bool:
    """Whether the only numeric covariate is a date, or is in the order of `time`."""
    numeric, sample = rows.covariates.numeric, rows.survey.sample
    if len(numeric) != 1 or numeric[0].period or len(rows.support.values[0]):
        return False
    if numeric[0].kind == "date" or sample.time is None:
        return numeric[0].kind == "date"
    return bool((np.diff(sample.z[np.argsort(sample.time), 0]) >= 0).all())


def blur_of(pairing: Pairing, n_cells: int) -> Blur:
    """Each part is the standard deviation of a row's distance from the record that it counts in."""
    rows, reach = pairing.rows, pairing.reach
    level_rows, n_axes = np.maximum(rows.support.rows, 1), len(rows.periods)
    few = np.array([0 < len(values) <= _FEW_VALUES for values in rows.support.values])
    power = 1 / max(n_axes - few.sum(), 1)
    shares = level_rows / rows.n_rows
    if all(len(values) for values in rows.support.values):
        # Discrete values leave most of the cells unused, and those that they take have no width.
        n_cells = max(n_cells, 1024)
    in_cell = np.minimum(1 / (n_cells * shares), 1) ** power
    if reach.widths is not None:
        return Blur(in_cell / 12**0.5, np.where(few, np.inf, reach.widths / 20**0.5))
    stratum_rows = level_rows * rows.survey.stratum_rows / (level_rows @ shares)
    in_pair = np.minimum(reach.k / stratum_rows, 1) ** power
    variance = (in_cell**2 + in_pair**2) / 12 + reach.jitter**2 / 6
    return Blur(np.sqrt(variance), np.where(few, np.inf, 0.0))
