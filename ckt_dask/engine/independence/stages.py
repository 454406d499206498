"""The stages of a test, as plain calls on a table in one piece, and as tasks on a large one.

    rows -> margins removed -> scores centred -> their products -> sums -> p-values

A table in one piece first gets the quick margins. The full ones take their place where something
may be left in both variables. A large table always gets the full ones, from a sample.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ckt_dask.engine.independence.scoring import (
    SEED,
    FullMargins,
    Given,
    Scored,
    Scorer,
    Variable,
    adjusted_for_all,
    of_variable,
    placed_by,
    regressors_of,
)
from ckt_dask.engine.order import Order, order_of_scores
from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.fit import rows_to_learn_from
from ckt_dask.margins.leftover import doubts_of_scores
from ckt_dask.margins.scores.waves import Basis, Detail
from ckt_dask.measures.forms import SIZE, Scores, Terms, terms_for
from ckt_dask.model.independence import Allowance, PValues, TermSums, pvalues_of
from ckt_dask.pairs.scores import Units
from ckt_dask.rows.checks.copies import columns_of, row_hashes
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.stretches import Stretches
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
# Beside a small table's full margin, whose time they hardly add to, an index gets so many steps.
_INDEX_STEPS = 8
# Of the correlation that the quick margins have missed, the full ones leave about this part. More
# costs power wherever they are needed. Set on benchmarks/independence.py.
_STILL_LEFT = 0.4
# So many rows' columns stay near the processor.
_BATCH = 16_384


class Setting(NamedTuple):
    """What is known of all the rows, beside their values."""

    reading: Reading
    n_rows: int
    n_groups: int = 0
    stretches: Stretches | None = None

    @classmethod
    def of(cls, read: PreparedRows) -> "Setting":
        return cls(read.reading.described(), read.n_rows, read.n_groups, read.stretches)


class Outcome(NamedTuple):
    """`margins` says which were used, and `order` is the time that was allowed for, if any."""

    pvalues: PValues
    margins: str
    order: Order | None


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
    assert rows.group is not None
    hashes = row_hashes([*columns_of(rows, reading), rows.group.view(np.int64)])
    return rows.take(np.sort(np.unique(hashes, return_index=True)[1]))


def _judge_afresh(rows: Rows, setting: Setting) -> Outcome:
    if setting.reading.handling.copies:
        rows = without_copies(rows, setting.reading)
        setting = setting._replace(n_rows=len(rows))
    given = Given(adjusted_for_all(rows, setting.reading), regressors_of(setting.reading))
    return judge(rows, setting, given, [Variable(), Variable()])


def judge(rows: Rows, setting: Setting, given: Given, variables: list[Variable]) -> Outcome:
    """The test on a table in one piece. The `variables` keep their margins for later tests."""
    adjusted = adjusted_for_all(rows, setting.reading)
    names = setting.reading.variables
    scored = []
    for j, (own, name) in enumerate(zip(variables, names, strict=True)):
        own.quick = own.quick or given.score_quickly(of_variable(adjusted, j), name)
        scored.append(own.quick)

    leftover = given.left_by_quick_margins(*scored)
    if not leftover.needs_full:
        plan = _Plan.of(rows, setting, given, scored).doubting(leftover.doubt)
        return plan.outcome(plan.sums(rows, [own.scores for own in scored], given.basis))

    full = []
    for j, (own, name) in enumerate(zip(variables, names, strict=True)):
        alone = of_variable(adjusted, j)
        own.margin = own.margin or FullMargins.of(alone, given.regressors, [name])
        own.full = own.full or given.score_fully(alone, name, own.margin(alone)[0], _INDEX_STEPS)
        full.append(own.full)
    margins = [own.margin for own in variables]
    unseen = _STILL_LEFT * (np.abs(_correlations(scored)) - np.abs(_correlations(full))).clip(0)
    if not any(own.has_network for own in margins):
        # Only a network follows those shapes, and so shows how much of them was missed.
        unseen = np.maximum(unseen, leftover.doubt)
    plan = _Plan.of(rows, setting, given, full).with_margins(margins, rows, given, full, unseen)
    return plan.outcome(plan.sums(rows, [own.scores for own in full], given.basis))


def _correlations(scored: list[Scored]) -> Array:
    """By each variable's rising score or size."""
    first, second = (own.main for own in scored)
    sizes = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return first @ second.T / np.maximum(sizes, 1e-30)


def judge_in_blocks(read: PreparedRows, variables: list[Variable] | None = None) -> Outcome:
    """As `judge`, for a large table: the margins from a sample, and then one pass.

    Without `variables` to keep one each, the two margins share their columns and their time.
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
    return runner.call("Testing", _Plan.outcome, plan, total)


@dataclass(frozen=True, repr=False)
class _Plan:
    """All that is settled before the rows' terms are added up.

    Where the margins are the full ones, the `scorer` gives any rows their scores.
    """

    setting: Setting
    terms: Terms
    order: Order | None
    allowance: Allowance
    scorer: Scorer | None = None

    @classmethod
    def of(cls, sample: Rows, setting: Setting, given: Given, scored: list[Scored]) -> "_Plan":
        first, second = scored
        n_scores = len(first.scores.values), len(second.scores.values)
        terms = terms_for(*n_scores, given.basis.set_sizes)
        series = first.main, second.main, given.basis.cell
        order = order_of_scores(sample, setting.reading, *series, setting.stretches)

        # The centring's error is the same however many more rows it is applied to.
        excess = first.centring.inflation(second.centring, len(sample)) - 1
        inflation = 1 + excess * setting.n_rows / len(sample)
        n_left = min(own.centring.n_beyond + own.centring.left.sum() for own in scored)
        allowance = Allowance(inflation, max(n_left, 1), np.zeros(len(terms.first)))
        return cls(setting, terms, order, allowance)

    def with_margins(
        self,
        margins: list[FullMargins],
        sample: Rows,
        given: Given,
        scored: list[Scored],
        unseen: Array | float = 0.0,
    ) -> "_Plan":
        """For scores from these full `margins`, with a doubt for what they may leave.

        `unseen` is by the variables' `main` scores: a doubt beyond what neighbours show.
        """
        scorer = Scorer(given.waves, tuple(margins), tuple(own.centring for own in scored))
        if given.is_empty:
            return replace(self, scorer=scorer)
        reading = self.setting.reading
        rows = adjusted_for_all(_timed(sample, self.order, reading), reading)
        doubts = np.hypot(_doubts(rows, given, scored, self.setting.n_rows), unseen)
        return replace(self, scorer=scorer).doubting(doubts)

    def doubting(self, doubts: Array) -> "_Plan":
        """They are by the variables' `main` scores. A quicker wave takes the size's."""
        by_term = doubts[self.terms.first.clip(max=SIZE), self.terms.second.clip(max=SIZE)]
        return replace(self, allowance=self.allowance._replace(doubt=by_term))

    @property
    def kinds(self) -> list[Units]:
        kinds = []
        if self.setting.n_groups:
            kinds.append(Units.across_rows(self.setting.n_groups, None))
        if self.order is not None:
            time = self.order.stretches
            kinds.append(Units.over_time(len(time), time.n_frequencies, faint=False))
        return kinds

    def sums(self, rows: Rows, scores: list[Scores], basis: Basis) -> TermSums:
        first, second = scores
        terms = self.terms.of_rows(first, second, basis.modifiers)
        expected = self.terms.expected_squares(first, second, basis.modifiers)
        timed = _timed(rows, self.order, self.setting.reading)
        return TermSums.of(terms, expected, timed, self.kinds)

    def outcome(self, sums: TermSums) -> Outcome:
        pvalues = pvalues_of(sums, self.terms, self.kinds, self.allowance)
        return Outcome(pvalues, self._note(), self.order)

    def _note(self) -> str:
        if not self.setting.reading.covariate_columns:
            return ""
        if self.scorer is None:
            allowing = "; the p-values allow for what it may leave" * bool(
                self.allowance.doubt.any()
            )
            return f"removed by a quick regression{allowing}"
        models = [own.model for own in self.scorer.margins if own.model is not None]
        method = max((own.method for own in models), key=len)
        return f"removed in full ({method}); the p-values allow for what they may leave"


def _timed(rows: Rows, order: Order | None, reading: Reading) -> Rows:
    """With the time and the stretches of an order that the test itself has found."""
    if order is None or order.clock is None:
        return rows
    return order.stretches.mark(replace(rows, time=order.clock.distinct(rows, reading)))


def _doubts(rows: Rows, given: Given, scored: list[Scored], n_rows: int) -> Array:
    """By each variable's rising score or size: as `doubts_of_scores`."""
    first, second = (own.main for own in scored)
    couples = np.argwhere(np.ones((len(first), len(second))))
    couples[:, 1] += len(first)
    scores = np.concatenate([first, second]).T.astype(float)
    locations = np.column_stack([own.location for own in scored]).astype(float)
    lines = given.lines(scored) * (1 - 1e-6)
    seen = rows, scores, locations, given.regressors, lines
    doubts = doubts_of_scores(*seen, couples, n_rows)
    return doubts.reshape(len(first), len(second))


def _rows_to_centre_on(n_rows: int, n_labels: int) -> float:
    per_root = max(_CENTRED_PER_ROOT, np.sqrt(_CENTRED_PER_LABEL * n_labels))
    return float(np.clip(per_root * np.sqrt(n_rows), *_CENTRED_ROWS))


def _given_for_blocks(sample: Rows, reading: Reading) -> Given:
    return Given(adjusted_for_all(sample, reading), regressors_of(reading), _FOR_BLOCKS)


def _plan_from_sample(
    sample: Rows, given: Given, margins: list[FullMargins], setting: Setting
) -> _Plan:
    adjusted = adjusted_for_all(sample, setting.reading)
    each = enumerate(zip(setting.reading.variables, placed_by(margins, adjusted), strict=True))
    scored = [given.score_fully(of_variable(adjusted, j), name, own) for j, (name, own) in each]
    return _Plan.of(sample, setting, given, scored).with_margins(margins, sample, given, scored)


@reusing_memory()
def _sums_of_block(block: Rows, plan: _Plan) -> TermSums | None:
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
