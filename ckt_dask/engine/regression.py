"""Fit the measure as a linear function of some columns, on the scores of the default's stages.

Every row counts by its own weight, so the line is the closest one over the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine import sizes
from ckt_dask.engine.adjusting import Margined, study_couple
from ckt_dask.engine.any_partners import AnyPartners
from ckt_dask.engine.findings import Ground, counts_of
from ckt_dask.engine.fitter import SplineSettings
from ckt_dask.engine.labelling import Labelling, TermColumns, with_ranks
from ckt_dask.engine.lots import Dealer
from ckt_dask.engine.partners import Couples, Scorer
from ckt_dask.engine.stages import counts_of_pairs, refuse_unscored
from ckt_dask.engine.study import Policy
from ckt_dask.errors import InputError
from ckt_dask.execution.allocator import reusing_memory
from ckt_dask.execution.runner import Runner, combine, task, unpack
from ckt_dask.loops.compiled import Array
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.model.fitted import Counts
from ckt_dask.model.matrix import Splines, taus_of
from ckt_dask.model.regression import Line, LineSums, normal_equations, solve, variances
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.listed_scores import ListedScorer, RowTotals
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.pairs.scores import Scores, Units
from ckt_dask.pairs.tally import Tile
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points, Rows

_STAGE = "Fitting"
# A row's later partners: so many for each root of the rows, within these limits. More narrow the
# intervals, but bend the line where the truth is curved.
_PARTNERS_PER_ROOT = 1.1
_PARTNERS = 4, 64
# So many rows' scores stay in the processor's cache.
_RUN_ROWS = 16_384

# Some rows' scores, and their columns.
Scored = tuple[Scores, Array]
# Gives the tasks that each add up a function of some of the scores.
OverScores = Callable[[Callable[[Scores, Array], Any]], list[Delayed]]


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of the terms, with their standard errors and degrees of freedom.

    At a share `beyond` of the rows, the line lies outside the range from -1 to 1.
    """

    coef: Array
    error: Array
    degrees_of_freedom: Array
    counts: Counts
    margins: str
    attributes: dict[str, Any]
    beyond: float = 0.0


def fit_regression(
    read: PreparedRows,
    terms: TermColumns,
    transform: Array,
    rule: str,
    margins: Any,
    mode: NearbyPairs,
) -> Coefficients:
    """For `settled_rows`. The `terms` give a constant, then the formula's times `transform`."""
    margins = "never" if margins is None else margins
    policy = Policy(margins, rule, pair_up(mode, read).reach)
    policy = replace(policy, always=MEASURES[rule].graded or bool(read.covariates.numeric))
    if sizes.takes_any_partners(read, mode, rule, policy.may_remove):
        return _among_any(read, terms, transform, policy)

    if mode.k == "auto":
        most = np.clip(_PARTNERS_PER_ROOT * np.sqrt(read.n_rows), *_PARTNERS)
        mode = replace(mode, k=sizes.listed_partners(read, most))
    if policy.may_remove and mode.max_distance == "auto":
        # With the margins removed, the rows in a thin tail can pair too.
        mode = replace(mode, max_distance=None)
    return _among_neighbours(
        read, terms, transform, replace(policy, reach=pair_up(mode, read).reach), mode
    )


def _fit(
    runner: Runner, over_scores: OverScores, transform: Array, kinds: list[Units], reach: int
) -> tuple[Array, Array, Array]:
    """One pass for the coefficients, and one for their errors and degrees of freedom."""
    (equations,) = runner.compute(_STAGE, [combine(_sum, over_scores(normal_equations))])
    line: Line | None = solve(equations, transform)
    if line is None:
        raise InputError(
            "The pairs cannot tell the formula's terms apart: some term's rows have no pairs, or "
            "only tied ones. Merge the rare labels, or use fewer terms."
        )
    (sums,) = runner.compute(_STAGE, [combine(_sum, over_scores(partial(LineSums.of, line=line)))])
    variance, degrees_of_freedom = variances(line, sums, kinds, reach)
    return transform @ line.coef[1:], np.sqrt(variance), degrees_of_freedom


def _sum(parts: list[Any]) -> Any:
    """A block without rows has None."""
    present = [part for part in parts if part is not None]
    return reduce(add, present) if present else None


def _among_any(
    read: PreparedRows, terms: TermColumns, transform: Array, policy: Policy
) -> Coefficients:
    """The default's own curve says which rows have like taus."""
    runner = read.runner
    margined = Margined.of(study_couple(read, policy, among_neighbours=False, among_any=True)[1])
    overall = None
    if MEASURES[policy.rule].graded:
        margined, overall = with_ranks(read, margined)
    how = NearbyPairs(), policy.rule, SplineSettings(jumps=False)
    source = AnyPartners(read, Ground.of(read), margined, *how, terms)
    curve = (
        runner.persist(_STAGE, [source.first_curve()])[0] if source.scorer.needs_like_taus else None
    )
    scorer = _LotScorer(replace(source.scorer, has_axes=True), source.couples, source.lots.dealer)
    blocks = source.lots.blocks

    (pairs,) = runner.compute(_STAGE, [combine(sum, [task(scorer.pairs, own) for own in blocks])])
    n_pairs, n_untied, signed, weight = pairs
    if not weight:
        refuse_unscored(read, policy.rule, has_pairs=n_pairs > 0)
    counts = counts_of(read, policy.rule, source.description)
    counts = replace(
        counts, n_pairs=round(n_pairs), tied_share=1 - n_untied / n_pairs, mean_tau=signed / weight
    )
    counts = counts if overall is None else replace(counts, overall_tau=overall)

    def over_scores(function: Callable[[Scores, Array], Any]) -> list[Delayed]:
        return [task(scorer.add_up, block, curve, function=function) for block in blocks]

    found = _fit(runner, over_scores, transform, list(source.scorer.units), reach=1)
    return Coefficients(*found, counts, margined.note, {})


@dataclass(frozen=True, repr=False)
class _LotScorer:
    scorer: Scorer
    couple: Couples
    dealer: Dealer

    def pairs(self, block: Rows) -> Array:
        """The pairs, the untied pairs, and the sums of the scores and of their weights."""
        each = [self.scorer.couple(lot, self.couple.couples[0]) for lot in self.dealer.lots(block)]
        sums = [np.sum([own.n_pairs, own.n_untied, own.signed, own.weight], axis=1) for own in each]
        return np.sum([np.zeros(4), *sums], axis=0)

    def add_up(
        self, block: Rows, curve: list[Splines] | None, function: Callable[[Scores, Array], Any]
    ) -> Any:
        return _sum([function(*self._scored(lot, curve)) for lot in self.dealer.lots(block)])

    def _scored(self, lot: Rows, curve: list[Splines] | None) -> Scored:
        assert lot.terms is not None
        tau = None if curve is None else taus_of(curve, Points(lot.levels, lot.z))
        return self.couple.counted(self.scorer, lot, tau).scores, lot.terms


def _among_neighbours(
    read: PreparedRows, terms: TermColumns, transform: Array, policy: Policy, mode: NearbyPairs
) -> Coefficients:
    runner = read.runner
    if read.reading.censored:
        labelling = Labelling.of_censored(read, policy)
    else:
        labelling = Labelling.of(read, study_couple(read, policy)[0], policy.rule)
    rows = labelling.adjusted(read, terms)
    pairs = CountedPairs(pair_up(mode, rows), policy.rule, "auto", labels=labelling.labels)
    pairs.pairing.arrange(listed=False)
    pairs.count({})
    counts = counts_of_pairs(read, pairs, pairs.check_totals(), labelling.overall)
    ties, noise, units = pairs.use(_STAGE, _what_tiles_share)
    scorer = ListedScorer(labelling.labels, ties, noise, units, rows.periods, labelling.plan.doubt)
    tiles = pairs.pairing.tiles(pooled=False)

    def over_scores(function: Callable[[Scores, Array], Any]) -> list[Delayed]:
        known = {"scorer": scorer, "function": function}
        each = [task(_add_up_tile, *tile.inputs, build=tile.build, **known) for tile in tiles]
        sums, shared = zip(*(unpack(both, 2) for both in each), strict=True)
        return [*sums, task(_add_up_rows, task(RowTotals.joined, list(shared)), **known)]

    found = _fit(runner, over_scores, transform, list(scorer.units), reach=2)
    return Coefficients(*found, counts, labelling.plan.note, labelling.attributes)


def _what_tiles_share(pool: Pool) -> tuple[Any, ...]:
    """The rule for ties, the noise and the kinds of unit of a `ListedScorer`."""
    assert pool.scores is not None
    return pool.ties, pool.noise_by_region(), tuple(own.kind for own in pool.scores.units)


@reusing_memory()
def _add_up_tile(
    *inputs: Any,
    build: Callable[..., Tile],
    scorer: ListedScorer,
    function: Callable[[Scores, Array], Any],
) -> tuple[Any, RowTotals]:
    """The sum for the rows whose pairs are all in the tile, and the totals of the others."""
    complete, shared = scorer.totals(build(*inputs))
    return _add_up_rows(complete, scorer, function), shared


def _add_up_rows(
    rows: RowTotals, scorer: ListedScorer, function: Callable[[Scores, Array], Any]
) -> Any:
    return _sum([function(*scorer.scores(run)) for run in _runs(rows)])


def _runs(rows: RowTotals) -> Iterator[RowTotals]:
    for start in range(0, len(rows.totals), _RUN_ROWS):
        yield rows.take(slice(start, start + _RUN_ROWS))
