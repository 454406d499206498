"""The rows of one fit: read and surveyed once, then used by every fold and pair mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dask.delayed import Delayed

from ckt_dask.execution.runner import Runner, handed_over, task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.gaps import with_gaps_settled
from ckt_dask.rows.counts.sampling import mixed
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.reading import Inputs, Reading, read_source
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import SAMPLE_ROWS, Survey, pick_rows, survey_rows
from ckt_dask.rows.tables import Matching, Rows, concatenate


@dataclass(frozen=True)
class PreparedRows:
    """Blocks of rows on the workers, with all that is known about them before they pair."""

    runner: Runner
    reading: Reading
    survey: Survey
    seed: int
    stretches: Stretches | None = None
    matching: Matching | None = None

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
        return self.survey.n_groups

    @property
    def sampling(self) -> SamplingDesign | None:
        return self.reading.sampling

    @property
    def dependent(self) -> bool:
        """Whether groups, time or a survey's design say that rows depend on each other."""
        return bool(self.n_groups) or self.stretches is not None or self.sampling is not None

    @property
    def in_groups(self) -> bool:
        """Whether rows pair only within their group, or in a survey, only within their unit."""
        if self.matching is None:
            return False
        return self.matching.in_group if self.sampling is None else self.matching.in_unit

    def sample(self, most: int = SAMPLE_ROWS) -> Delayed:
        """Up to about so many whole rows, picked by hash, in one piece on a worker."""
        rate = most / self.n_rows
        pick = partial(task, pick_rows, rate=rate, salt=salt_for(self.seed, "whole rows"))
        if min(rate, 1) > self.survey.whole_rate:
            sample = task(concatenate, [pick(block) for block in self.reading.blocks])
        else:
            sample = self.survey.whole
            sample = pick(sample) if rate < 1 or self.reading.expansion else sample
            sample = sample if self.stretches is None else task(self.stretches.mark, sample)
        return task(mixed, sample) if self.reading.expansion else sample

    def sample_of_levels(self) -> Delayed:
        """Only the covariates of a sample, in which even a rare level has rows."""
        sample = self.survey.sample
        return task(
            Rows, z=sample.z, y=sample.z[:, :0], position=sample.position, level=sample.level
        )

    def with_sample(self, sample: Delayed) -> "PreparedRows":
        """With these rows in place of its own, wherever a sample of whole rows is taken."""
        survey = replace(self.survey, whole=sample, whole_rate=1.0)
        return replace(self, survey=survey)

    def copy(self) -> "PreparedRows":
        """With a hold of its own on the blocks, which a change or a sort lets go of."""
        return replace(self, reading=replace(self.reading, blocks=list(self.reading.blocks)))

    def handled(self, **how: Any) -> "PreparedRows":
        """With these fields of their `Handling` set."""
        handling = replace(self.reading.handling, **how)
        return replace(self, reading=replace(self.reading, handling=handling))

    def in_stretches(self, stretches: Stretches) -> "PreparedRows":
        """Rows that have a time, each marked with its stretch of it. So are these rows' blocks."""
        self.reading.blocks[:] = [task(stretches.mark, block) for block in self.reading.blocks]
        return replace(self, stretches=stretches)

    def changed(self, change: Callable[[Rows], Rows]) -> "PreparedRows":
        """The rows after a change to each block, surveyed again. These lose their own blocks."""
        return self.with_blocks([task(change, block) for block in self.reading.blocks])

    def with_blocks(self, blocks: list[Delayed]) -> "PreparedRows":
        """As `changed`, from the changed blocks' tasks."""
        # With no reference left here, Dask frees each block as soon as it has been changed.
        self.reading.blocks.clear()
        if self.reading.held:
            blocks = self.runner.persist("Removing margins", handed_over(blocks))
        reading = replace(self.reading, blocks=blocks)
        survey = survey_rows(self.runner, reading, self.seed, must_vary=False)
        return replace(self, reading=reading, survey=survey)


def prepare_rows(
    runner: Runner,
    inputs: Inputs,
    cyclic: Any,
    seed: int,
    span: int = 1,
    must_vary: bool = True,
    adjust_for: Any = (),
    n_variables: int = 2,
    in_runs: bool = False,
    as_is: tuple[str, ...] = (),
    keep_gaps: bool = False,
) -> PreparedRows:
    """Read and survey the rows. None moves yet.

    Runs of `span` rows stay whole in blocks, folds and subsamples. `in_runs` is as in
    `read_source`. With `keep_gaps`, rows stay if they lack only covariates that hardly matter.
    """
    source = read_source(runner, inputs, cyclic, adjust_for, span, n_variables, in_runs, as_is)
    reading = with_gaps_settled(source, seed) if keep_gaps and source.gappy else source.assembled()
    # The blocks are the last to need the partitions, which Dask can then free as it goes.
    del source
    rows = PreparedRows(runner, reading, survey_rows(runner, reading, seed, must_vary), seed)
    times = rows.survey.sample.time
    return rows if times is None else rows.in_stretches(Stretches.of(times))
