"""The stages of a test, as plain calls on a table in one piece.

    rows -> margins removed -> scores centred -> their products -> sums -> p-values

The quick margins come first. The full ones take their place where much may be left in both
variables. A large table always gets the full ones, in `blocks`.
"""

import numpy as np

from ckt_dask.engine.independence.blocks import judge_in_blocks
from ckt_dask.engine.independence.plan import Outcome, Plan, Setting
from ckt_dask.engine.independence.scoring import (
    FullMargins,
    Given,
    Scored,
    Variable,
    adjusted_for_all,
    of_variable,
    regressors_of,
)
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.scores.sharing import MOST_UNSEEN
from ckt_dask.rows.checks.copies import columns_of, row_hashes
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import Rows

# From so many standard errors on, a doubt that neighbours show is worth the time of the full
# margins. A smaller one costs less power than this. Set on benchmarks/independence.py.
_WORTH_REMOVING = 0.7
# Of the correlation that the quick margins have missed, the full ones leave about this part. More
# costs power wherever they are needed. Set on benchmarks/independence.py.
_STILL_LEFT = 0.4


def is_one_piece(read: PreparedRows) -> bool:
    return read.n_rows <= SAMPLE_ROWS


def run_test(read: PreparedRows) -> Outcome:
    """For the two variables of these rows, given all their covariates."""
    if is_one_piece(read):
        return read.runner.call("Testing", _judge_afresh, read.sample(), setting=Setting.of(read))
    return judge_in_blocks(read)


def without_copies(rows: Rows, reading: Reading) -> Rows:
    """One of each set of copies that are equal in every column, as in a bootstrap's sample.

    Their groups would keep the test valid, but a margin would take each copy for a neighbour.
    """
    if not reading.handling.copies:
        return rows
    assert rows.group is not None
    hashes = row_hashes([*columns_of(rows, reading), rows.group.view(np.int64)])
    return rows.take(np.sort(np.unique(hashes, return_index=True)[1]))


def _judge_afresh(rows: Rows, setting: Setting) -> Outcome:
    rows = without_copies(rows, setting.reading)
    setting = setting._replace(n_rows=len(rows))
    given = Given(adjusted_for_all(rows, setting.reading), regressors_of(setting.reading))
    return judge(rows, setting, given, [Variable(), Variable()])


def judge(rows: Rows, setting: Setting, given: Given, variables: list[Variable]) -> Outcome:
    """The test on a table in one piece. The `variables` keep their margins for later tests."""
    adjusted = adjusted_for_all(rows, setting.reading)
    quick = []
    for j, (own, name) in enumerate(zip(variables, setting.reading.variables, strict=True)):
        own.quick = own.quick or given.score_quickly(of_variable(adjusted, j), name)
        quick.append(own.quick)
    plan = Plan.of(rows, setting, given, quick)

    error = 1 / np.sqrt(len(rows))
    intricate, neighbours_agree = given.signs_of_a_margin(*quick)
    unseen = error * plan.by_term(intricate.clip(max=MOST_UNSEEN))
    # Rows that are near in time may share a season or a memory, and only a calendar can tell which.
    if intricate.max() > MOST_UNSEEN or (neighbours_agree and plan.is_in_time(rows)):
        return _judge_fully(rows, setting, given, variables, quick, unseen)
    shown = plan.shown_by_neighbours(rows, given, quick) if neighbours_agree else 0 * unseen
    if shown.max() > _WORTH_REMOVING * error:
        return _judge_fully(rows, setting, given, variables, quick, unseen)
    return plan.doubting(shown, unseen).outcome_of(rows, given, quick)


def _judge_fully(
    rows: Rows,
    setting: Setting,
    given: Given,
    variables: list[Variable],
    quick: list[Scored],
    unseen: Array,
) -> Outcome:
    """`unseen` is by term: what intricate shapes may leave in the `quick` scores."""
    adjusted = adjusted_for_all(rows, setting.reading)
    full = []
    for j, (own, name) in enumerate(zip(variables, setting.reading.variables, strict=True)):
        alone = of_variable(adjusted, j)
        own.margin = own.margin or FullMargins.of(alone, given.regressors, [name])
        own.full = own.full or given.score_fully(alone, name, own.margin(alone)[0])
        full.append(own.full)
    margins = [own.margin for own in variables]
    plan = Plan.of(rows, setting, given, full).with_margins(margins, given, full)

    removed = np.abs(_correlations(quick)) - np.abs(_correlations(full))
    still_left = _STILL_LEFT * plan.by_term(removed.clip(0))
    if not any(own.has_network for own in margins):
        # Only a network follows those shapes, and so shows how much of them was missed.
        still_left = np.maximum(still_left, unseen)
    shown = plan.shown_by_neighbours(rows, given, full)
    return plan.doubting(shown, still_left).outcome_of(rows, given, full)


def _correlations(scored: list[Scored]) -> Array:
    """By each variable's rising score or size."""
    first, second = (own.main for own in scored)
    sizes = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / np.maximum(sizes, 1e-30)
