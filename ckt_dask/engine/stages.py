"""The one pipeline: from the rows as they were read to the curves of all their couples.

    rows -> margins removed -> partners -> a score for each row -> one regression

Two variables are a list of one couple. The paper's methods then learn from that couple's pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.utils import format_bytes

from ckt_dask.engine import sizes
from ckt_dask.engine.adjusting import Margined, study_beside, study_couple, study_variables
from ckt_dask.engine.any_partners import AnyPartners
from ckt_dask.engine.canonical import in_canonical_order
from ckt_dask.engine.findings import (
    Ground,
    anchors_of,
    blank_fit,
    counts_of,
    even_ties,
    with_counts,
    with_curve,
)
from ckt_dask.engine.fitter import SplineSettings
from ckt_dask.engine.labelling import Labelling, with_ranks
from ckt_dask.engine.matching import matched
from ckt_dask.engine.neighbours import ManyCouples, fit_one_couple
from ckt_dask.engine.order import with_order
from ckt_dask.engine.sampling import with_units_settled
from ckt_dask.engine.study import Plan, Policy
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import free_memory
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, TOTAL, UNTIED
from ckt_dask.measures.definitions import MEASURES, Labels
from ckt_dask.measures.ties import exact_value, refuse_tied
from ckt_dask.model.curves.bands import Band
from ckt_dask.model.curves.shapes import Curve, logit
from ckt_dask.model.fitted import Counts, Fitted, Ties
from ckt_dask.model.matrix import CurveSet
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import BlockwisePairs, ConsecutivePairs, Mode, NearbyPairs
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.counting import CountedPairs, Totals
from ckt_dask.pairs.pooling.everyone import EveryPair
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.saving.disclosure import Coarsener


class Learned(NamedTuple):
    """What a method adds to a fit. `attributes` become the estimator's own, such as `coef_`."""

    curve: Curve
    band: Band | None
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Method:
    """An estimator's own steps, and its settings for the others.

    Attributes
    ----------
    count : pools the pairs of one couple, with any folds that the method needs.
    learn : gives the method's curve from those pairs and the default's fit. The default has none.
    reports_jumps : whether the default's jumps are this method's too.
    as_default : its attributes with many covariates, if it is then the default itself.
    matches : whether rows may pair only within a label. A copula needs each label's margins.
    """

    mode: Mode
    max_cells: int | str | None
    spline: SplineSettings
    policy: Callable[[Pairing], Policy]
    count: Callable[[Pairing, float, Labels], CountedPairs]
    learn: Callable[[CountedPairs, Learned], Learned] | None = None
    reports_jumps: bool = True
    as_default: dict[str, Any] | None = None
    matches: bool = True


class CoupleFits(NamedTuple):
    """The default's `curves`, and what they were all fitted on, as a fit with no curve.

    The `source` of the scores can also fit means over the couples. One couple that was counted in
    pairs has none.
    """

    curves: CurveSet
    common: Fitted
    source: AnyPartners | ManyCouples | None


def settled_rows(read: PreparedRows, mode: Mode, matches: bool, canonical: bool) -> PreparedRows:
    """With their units, matches and time. A small table's order then says nothing more."""
    goes_by_order = isinstance(mode, BlockwisePairs | ConsecutivePairs) or bool(mode.min_lag)
    canonical = canonical and sizes.is_small(read) and not goes_by_order
    read = replace(read, seed=0) if canonical else read
    read = with_units_settled(read)
    read = matched(read) if matches else read
    read = with_order(read, consecutive=isinstance(mode, ConsecutivePairs))
    return in_canonical_order(read) if canonical else read


def fit_couple(read: PreparedRows, method: Method) -> Fitted:
    """Two variables, by any method. The rows lose their blocks."""
    attributes = {}
    if method.as_default is not None and sizes.has_many_covariates(read):
        attributes = method.as_default
        method = replace(method, learn=None)
    read = settled_rows(read, method.mode, method.matches, canonical=method.learn is None)
    stages = OneCouple(read, method)
    fits = stages.fit_default()
    default = with_curve(fits.common, fits.curves, 0, anchors_of(fits.common))
    if method.learn is None:
        return replace(default, attributes=default.attributes | attributes)

    pairs = stages.counted_pairs()[0]
    learned = method.learn(pairs, Learned(default.curve, default.band, {}))
    rows = pairs.rows
    common = stages.common_of_pairs(adds_up=False)
    return replace(
        common,
        curve=Coarsener(rows.survey.sample, rows.support.rows)(learned.curve),
        band=learned.band,
        tests=default.tests,
        attributes=common.attributes | learned.attributes,
        jumps=default.jumps if method.reports_jumps else (),
        varies_with=default.varies_with,
        residuals=default.residuals,
    )


def fit_couples(read: PreparedRows, method: Method) -> CoupleFits:
    """The default's curve for every two of the variables. The rows lose their blocks."""
    if len(read.reading.variables) == 2:
        read = settled_rows(read, method.mode, method.matches, canonical=True)
        return OneCouple(read, replace(method, learn=None)).fit_default()

    mode = nearby_mode(method.mode)
    read = settled_rows(read, mode, method.matches, canonical=True)
    policy = _policy(method, read, mode)
    ground = Ground.of(read, listed=policy.fitted is None)
    among_any = sizes.takes_any_partners(read, mode, policy.rule, policy.may_remove)
    margined = study_variables(read, policy, among_any)
    if MEASURES[policy.rule].graded:
        margined = with_ranks(read, margined)[0]
    return fit_scored(
        read, ground, margined, mode, policy.rule, method.spline, method.max_cells, among_any
    )


def fit_scored(
    read: PreparedRows,
    ground: Ground,
    margined: Margined,
    mode: Mode,
    rule: str,
    settings: SplineSettings,
    max_cells: int | str | None,
    among_any: bool,
) -> CoupleFits:
    """The stages after the margins' fit, for rows that take partners `among_any` or nearby."""
    source: AnyPartners | ManyCouples
    if among_any:
        source = AnyPartners(read, ground, margined, mode, rule, settings)
    else:
        source = ManyCouples(read, ground, margined, nearby_mode(mode), rule, settings, max_cells)
    _check_room(len(margined.doubt), source.fitter.bytes_per_curve())
    curves = source.fit_couples()

    adds_up = _adds_up(read, settings)
    paired = curves.regions.level[curves.rows.any(axis=0)]
    domain = ground.domain_for(ground.covariates, paired, adds_up)
    counts = counts_of(read, rule, source.description)
    ties = even_ties(rule, curves.regions)
    return CoupleFits(
        curves, blank_fit(ground.covariates, domain, ties, counts, margined.note), source
    )


def nearby_mode(mode: Mode) -> NearbyPairs:
    return (
        mode if isinstance(mode, NearbyPairs) else NearbyPairs(min_lag=getattr(mode, "min_lag", 0))
    )


class OneCouple:
    """The stages of two variables, whose pairs the default and another method may share."""

    def __init__(self, read: PreparedRows, method: Method) -> None:
        self.read = read
        self.method = method
        self.mode = sizes.suited(method.mode, method.policy(pair_up(method.mode, read)).rule, read)
        self.policy = policy = _policy(method, read, self.mode)
        self.among_any = sizes.takes_any_partners(read, method.mode, policy.rule, policy.may_remove)
        self.is_plain = read.covariates.is_empty and not read.reading.censored
        listed = policy.fitted is None
        asked = read, policy, method.learn is not None or not self.among_any, self.among_any
        if read.reading.censored:
            self.ground, self.plans = Ground.of(read, listed), (Plan(), Plan())
        elif sizes.is_small(read):
            self.ground, self.plans = Ground.of(read, listed), study_couple(*asked)
        else:
            self.ground, self.plans = study_beside(Ground.lazily(read, listed), *asked)
        self._counted: tuple[CountedPairs, Totals, Labelling] | None = None

    def fit_default(self) -> CoupleFits:
        if self.among_any:
            return self._fit_among_any()
        pairs = self.counted_pairs()[0]
        curves = fit_one_couple(pairs, self.ground, self.method.spline)
        common = self.common_of_pairs(_adds_up(self.read, self.method.spline))
        if self.is_plain:
            curves = _at_exactly(curves, common.counts.overall_tau)
        return CoupleFits(curves, common, None)

    def counted_pairs(self) -> tuple[CountedPairs, Totals, Labelling]:
        """The rows lose their blocks."""
        if self._counted is not None:
            return self._counted
        read = self.read
        policy = self.policy
        pairs: CountedPairs
        if self.is_plain:
            labelling = Labelling(Plan())
            pairs = EveryPair(read, policy.rule)
            pairs.count({})
        else:
            if read.reading.censored:
                labelling = Labelling.of_censored(read, policy)
            else:
                labelling = Labelling.of(read, self.plans[0], policy.rule)
            pairing = pair_up(self.mode, labelling.adjusted(read))
            pairs = self.method.count(pairing, labelling.plan.doubt, labelling.labels)
        self._counted = pairs, pairs.check_totals(), labelling
        return self._counted

    def common_of_pairs(self, adds_up: bool) -> Fitted:
        pairs, totals, labelling = self.counted_pairs()
        counts = counts_of_pairs(self.read, pairs, totals, labelling.overall)
        if self.is_plain:
            n_pairs = counts.n_rows * (counts.n_rows - 1) // 2
            counts = replace(
                counts, n_pairs=n_pairs, overall_tau=exact_value(pairs.rule, totals.channels)
            )
        covariates = self.ground.covariates if adds_up else self.read.covariates
        domain = self.ground.domain_for(covariates, totals.levels, adds_up)
        common = blank_fit(
            covariates, domain, Ties(pairs.rule, totals.ties), counts, labelling.plan.note
        )
        return replace(common, attributes=common.attributes | labelling.attributes)

    def _fit_among_any(self) -> CoupleFits:
        method = self.method
        rule = self.policy.rule
        # Another method needs the rows after this.
        read = self.read if method.learn is None else self.read.copy()
        margined = Margined.of(self.plans[1])
        overall = None
        if MEASURES[rule].graded:
            margined, overall = with_ranks(read, margined)
        how = method.mode, rule, method.spline, method.max_cells
        curves, common, source = fit_scored(read, self.ground, margined, *how, among_any=True)
        if not curves.known[0]:
            refuse_unscored(read, rule, has_pairs=curves.counts[0, 1] > 0)
        common = with_counts(common, curves, 0)
        if overall is not None:
            common = replace(common, counts=replace(common.counts, overall_tau=overall))
        return CoupleFits(curves, common, source)


def counts_of_pairs(
    read: PreparedRows, pairs: CountedPairs, totals: Totals, overall: float | None
) -> Counts:
    """`overall` is as in `Labelling`."""
    sums = totals.channels
    counts = counts_of(read, pairs.rule, pairs.pairing.description)
    return replace(
        counts,
        n_pairs=round(sums[COUNT]),
        tied_share=float(max(1 - sums[UNTIED] / sums[TOTAL], 0.0)),
        overall_tau=counts.overall_tau if overall is None else overall,
        mean_tau=totals.mean_tau,
    )


def _policy(method: Method, read: PreparedRows, mode: Mode) -> Policy:
    """Conditional ranks always need the margins, and so do rows with no neighbours."""
    policy = method.policy(pair_up(mode, read))
    return replace(policy, always=MEASURES[policy.rule].graded)


def _adds_up(read: PreparedRows, settings: SplineSettings) -> bool:
    return settings.levels == "pooled" or not read.covariates.categorical


def _at_exactly(curves: CurveSet, value: float) -> CurveSet:
    """The plain measure, which the pool's rule for ties leaves a little off."""
    assert curves.cells is not None
    part = replace(curves.parts[0], coef=logit(np.full((1, 1), value)))
    sums: Array = curves.cells.sums.copy()
    sums[:, 0] = 0
    return replace(curves, parts=(part,), cells=replace(curves.cells, sums=sums))


def refuse_unscored(read: PreparedRows, rule: str, has_pairs: bool) -> None:
    if has_pairs:
        refuse_tied(rule)
    barred = "; and check that there are several groups or times" * read.dependent
    raise InputError(
        "There are no pairs: no two rows that may pair have the same labels. To get some, merge "
        f"levels that have a single row{barred}."
    )


def _check_room(n_couples: int, bytes_per_curve: int) -> None:
    needed = n_couples * bytes_per_curve
    if n_couples > 1 and needed > (room := free_memory()):
        raise InputError(
            f"The curves of {n_couples:,} couples would take about {format_bytes(needed)}, and "
            f"there is memory for {format_bytes(int(room))}. Use fewer variables or covariates."
        )
