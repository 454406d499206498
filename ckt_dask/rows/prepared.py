"""The rows of one fit: read and surveyed once, then used by every fold, refit and pair mode."""

from dataclasses import dataclass
from typing import Any

from ckt_dask.execution.runner import Runner
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.reading import Reading, read_rows
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import Survey, survey_rows


@dataclass(frozen=True)
class PreparedRows:
    """Blocks of rows on the workers, with all that is known about them before they pair."""

    runner: Runner
    reading: Reading
    survey: Survey
    seed: int

    @property
    def covariates(self) -> Covariates:
        return self.reading.covariates

    @property
    def periods(self) -> Array:
        return self.covariates.periods

    @property
    def support(self) -> Support:
        return self.survey.support

    @property
    def n_rows(self) -> int:
        return self.survey.n_rows

    @property
    def n_groups(self) -> int:
        return self.reading.n_groups


def prepare_rows(
    runner: Runner,
    data: tuple[Any, ...],
    cyclic: Any,
    seed: int,
    span: int = 1,
    must_vary: bool = True,
) -> PreparedRows:
    """Read and survey `data`, which is (Z, y, sample_weight, groups). No row moves yet.

    Runs of `span` rows stay whole in blocks, folds and subsamples.
    """
    Z, y, sample_weight, groups = data
    reading = read_rows(runner, Z, y, sample_weight, groups, cyclic, span)
    return PreparedRows(runner, reading, survey_rows(runner, reading, seed, must_vary), seed)
