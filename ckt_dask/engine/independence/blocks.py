"""The test on a large table: the full margins from a sample, and then one pass over its blocks."""

from functools import partial, reduce
from operator import add

import numpy as np

from ckt_dask.engine.independence.plan import Outcome, Plan, Setting
from ckt_dask.engine.independence.scoring import (
    SEED,
    FullMargins,
    Given,
    Variable,
    adjusted_for_all,
    of_variable,
    placed_by,
    regressors_of,
)
from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.execution.runner import combine, task
from ckt_dask.margins.learning.fit import rows_to_learn_from
from ckt_dask.margins.scores.waves import Detail
from ckt_dask.model.independence import TermSums
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.survey import SAMPLE_ROWS, some_rows
from ckt_dask.rows.tables import Rows

_MARGINS = "Fitting margins"
# A large table's scores are centred on so many rows for each root of its rows, within these limits.
# With fewer, the centring's own error would outgrow the test's. More take memory.
_CENTRED_PER_ROOT = 30
_CENTRED_ROWS = 30_000, 300_000
# Each label of a category adds to that error, so the rows grow with the root of so many a label.
_CENTRED_PER_LABEL = 10
# Its full margins follow the quick curves. Each wave takes time in every row, and each cell adds to
# the error too.
_FOR_BLOCKS = Detail(waves=10, cells=256)
# So many rows' columns stay near the processor.
_BATCH = 16_384


def judge_in_blocks(read: PreparedRows, variables: list[Variable] | None = None) -> Outcome:
    """The `variables` keep their margins for later tests.

    Without any, the two margins share their columns and their time.
    """
    runner, setting = read.runner, Setting.of(read)
    regressors, names = regressors_of(setting.reading), setting.reading.variables
    sample = read.sample(max(rows_to_learn_from(read.n_rows, regressors), SAMPLE_ROWS))
    adjusted = task(adjusted_for_all, sample, reading=setting.reading)
    fit = partial(task, FullMargins.of, regressors=regressors)
    margins = [] if variables else [fit(adjusted, names=names)]
    for j, own in enumerate(variables or ()):
        if own.margin is None:
            alone = fit(task(of_variable, adjusted, number=j), names=[names[j]])
            (own.margin,) = runner.persist(_MARGINS, [alone])
        margins.append(own.margin)
    # The covariates' columns are made while the margins are fitted.
    n_centred = _rows_to_centre_on(read.n_rows, int(regressors.n_labels.max(initial=0)))
    centred = task(some_rows, sample, count=n_centred, seed=SEED)
    given = task(_given_for_blocks, centred, reading=setting.reading)
    planned = task(_plan_from_sample, centred, given, margins, setting=setting)
    (plan,) = runner.persist(_MARGINS, [planned])

    parts = [task(_sums_of_block, block, plan) for block in read.reading.blocks]
    total = combine(_total, runner.in_waves("Testing", _total, parts))
    return runner.call("Testing", Plan.outcome, plan, total)


def _rows_to_centre_on(n_rows: int, n_labels: int) -> float:
    per_root = max(_CENTRED_PER_ROOT, np.sqrt(_CENTRED_PER_LABEL * n_labels))
    return float(np.clip(per_root * np.sqrt(n_rows), *_CENTRED_ROWS))


def _given_for_blocks(sample: Rows, reading: Reading) -> Given:
    return Given(adjusted_for_all(sample, reading), regressors_of(reading), _FOR_BLOCKS)


def _plan_from_sample(
    sample: Rows, given: Given, margins: list[FullMargins], setting: Setting
) -> Plan:
    adjusted = adjusted_for_all(sample, setting.reading)
    each = enumerate(zip(setting.reading.variables, placed_by(margins, adjusted), strict=True))
    scored = [given.score_fully(of_variable(adjusted, j), name, own) for j, (name, own) in each]
    plan = Plan.of(sample, setting, given, scored).with_margins(margins, given, scored)
    return plan.doubting(plan.shown_by_neighbours(sample, given, scored))


@reusing_memory()
def _sums_of_block(block: Rows, plan: Plan) -> TermSums | None:
    """None for a block without rows."""
    assert plan.scorer is not None
    sums = []
    for start in range(0, len(block), _BATCH):
        rows = block.take(slice(start, start + _BATCH))
        sums.append(plan.sums(rows, *plan.scorer(adjusted_for_all(rows, plan.setting.reading))))
    return _total(sums)


def _total(parts: list[TermSums] | list[TermSums | None]) -> TermSums | None:
    present = [own for own in parts if own is not None]
    return reduce(add, present) if present else None
