"""Put a fit together: what it was made on, and any one curve of those that were fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import N_SUMS, SIGNED
from ckt_dask.measures.ties import TieRule, rule_weights
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.bands import Band, Spread, SteppedSpread, at_peaks, draw_maxima
from ckt_dask.model.curves.shapes import ByLevel, Curve
from ckt_dask.model.domain import Domain, borrowed_rows, ladders_of, tails_of
from ckt_dask.model.fitted import ConstancyTest, Counts, Fitted, Tests, Ties
from ckt_dask.model.histogram import Coding, Histogram
from ckt_dask.model.matrix import CurveSet, FittedMatrix, Splines
from ckt_dask.model.subgroups import Residuals
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.support import Support
from ckt_dask.rows.survey import Sample
from ckt_dask.rows.tables import Points, concatenate

# The points at which the largest error of a curve is simulated.
_N_ANCHORS = 400
# A summary says that tau varies with a covariate at this level, shared among them all.
_LEVEL = 0.05


@dataclass(frozen=True)
class Ground:
    """Where the rows lie, as they were read. `covariates` include combinations that never occur.

    The `domain` has yet to learn which levels have pairs.
    """

    covariates: Covariates
    sample: Sample
    coding: Coding
    domain: Domain

    @classmethod
    def of(cls, rows: PreparedRows, listed: bool = True) -> "Ground":
        """Unless the covariates' values may be `listed`, subgroups are counted by percentiles."""
        return cls._of(*cls._needs(rows), listed)

    @classmethod
    def lazily(cls, rows: PreparedRows, listed: bool) -> Delayed:
        """As `of`, as a task that can run beside another."""
        return task(partial(cls._of, *cls._needs(rows), listed))

    @staticmethod
    def _needs(rows: PreparedRows) -> tuple[Covariates, Support, Sample, list[Places]]:
        covariates = rows.covariates.completed()
        support = rows.support.padded(len(covariates.levels))
        return covariates, support, rows.survey.sample, rows.survey.places

    @classmethod
    def _of(
        cls,
        covariates: Covariates,
        support: Support,
        sample: Sample,
        places: list[Places],
        listed: bool,
    ) -> "Ground":
        coding = Coding.of(sample, places, support, covariates.periods)
        histogram = Histogram.of(sample, sample.weights, coding, support)
        domain = Domain(
            support=support,
            histogram=histogram,
            tails=tails_of(places, len(sample.of_rows()), support, histogram),
            ladders=ladders_of(places, support) if listed else (),
        )
        return cls(covariates, sample, coding, domain)

    def domain_for(self, covariates: Covariates, paired: Array, adds_up: bool) -> Domain:
        """`paired` numbers the levels that have pairs.

        If the categories add up, a curve speaks for all the labels that it has met.
        """
        support = self.domain.support
        n_levels = len(covariates.levels)
        rows = support.rows[:n_levels]
        support = replace(support, rows=rows, percentiles=support.percentiles[:n_levels])
        has_pairs = np.isin(np.arange(n_levels), paired) & (rows > 0)
        known = has_pairs | adds_up
        for label in covariates.level_codes().T:
            known &= np.isin(label, label[has_pairs]) & (np.bincount(label, rows)[label] > 1)
        return replace(
            self.domain,
            support=support,
            unpaired=tuple(np.flatnonzero(~has_pairs).tolist()),
            unknown=tuple(np.flatnonzero(~known).tolist()),
            borrowed=borrowed_rows(covariates, support) * known if adds_up else None,
        )


def counts_of(rows: PreparedRows, rule: str, pairing: str) -> Counts:
    """Of the rows as they were read, with no pairs yet."""
    reading = rows.reading
    overall = rows.survey.overall
    n_input, n_rows = reading.row_counts(rows.n_rows)
    return Counts(
        variables=reading.variables[:2],
        n_input=n_input,
        n_rows=n_rows,
        n_weightless=reading.n_weightless,
        n_groups=rows.n_groups,
        n_pairs=0,
        tied_share=0.0,
        overall_tau=float(overall[SIGNED] / max(overall @ rule_weights(rule, overall), 1e-300)),
        mean_tau=np.nan,
        pairing=pairing,
        n_waves=rows.stretches.n_frequencies if rows.stretches else 0,
        handling=reading.handling,
        sampling=None if rows.sampling is None else rows.sampling.facts,
    )


def even_ties(rule: str, regions: Cells) -> Ties:
    """For scores that have weighed their ties already."""
    weights = rule_weights(rule, np.ones((len(regions), N_SUMS)))
    return Ties(rule, TieRule(regions, weights, np.ones(len(regions))))


def blank_fit(
    covariates: Covariates, domain: Domain, ties: Ties, counts: Counts, margins: str
) -> Fitted:
    """What some curves were fitted on, with no curve yet."""
    return Fitted(
        covariates=covariates,
        domain=domain,
        curve=ByLevel(()),
        band=None,
        ties=ties,
        counts=counts,
        tests=Tests(ConstancyTest(0.0, 1.0, 0)),
        attributes={"n_rows_": counts.n_rows, "n_pairs_": counts.n_pairs},
        margins=margins,
    )


def anchors_of(common: Fitted) -> Points:
    """They come from the histogram, since the points of the scores would show single rows."""
    assert common.domain.histogram is not None
    return pick_anchors(common.domain.histogram.points, _N_ANCHORS)


def with_curve(common: Fitted, curves: CurveSet, curve: int, anchors: Points) -> Fitted:
    """`common`, which says what was fitted on, with one curve and its findings."""
    has_band = np.ones(len(common.covariates.levels), bool)
    if curves.cells is None or len(curves) > 1:
        has_band = curves.paired(np.arange(len(has_band)))[curve]
    if curves.cells is None:
        # A matrix of format 2 or 3 drew its maxima at these.
        each = (anchors.take(np.isin(anchors.level, part.levels)) for part in curves.parts)
        anchors = concatenate([pick_anchors(some, _N_ANCHORS // 2) for some in each])
    shape, spread, maxima = _curve_and_spread(curves.parts, curve, has_band, anchors)
    degrees_of_freedom = float(curves.degrees_of_freedom[curve])
    if common.covariates.numeric and curves.cells is not None:
        maxima = at_peaks(maxima, degrees_of_freedom)
    band = Band(spread, maxima, degrees_of_freedom)
    tests = Tests.of(curves.tests[curve], curves.importance[curve])
    steps = (part.own[curve].changes for part in curves.parts if curve in part.own)
    edf = float(sum(part.edf[curve] for part in curves.parts))
    fitted = replace(
        common,
        curve=shape,
        band=common.band.for_curve(band, curves.parts, curve) if common.band else band,
        tests=tests,
        jumps=tuple(change for changes in steps for change in changes if change.sudden),
        attributes=common.attributes | {"edf_": edf},
    )
    if curves.cells is None:
        return fitted
    residuals = Residuals(shape, curves.cells.of_curves(np.array([curve])))
    return replace(fitted, residuals=residuals, varies_with=_varies_with(common.covariates, tests))


def with_counts(fitted: Fitted, curves: CurveSet, curve: int) -> Fitted:
    """With one curve's own pairs and ties, and the levels in which it has none."""
    _, n_pairs, n_untied, mean_tau, to_tau_a = curves.counts[curve].tolist()
    counts = replace(
        fitted.counts, n_pairs=round(n_pairs), tied_share=1 - n_untied / n_pairs, mean_tau=mean_tau
    )
    weights = replace(fitted.ties.weights, to_tau_a=np.full(len(curves.regions), to_tau_a))
    paired = curves.paired(np.arange(len(fitted.covariates.levels)))[curve]
    return replace(
        fitted,
        ties=replace(fitted.ties, weights=weights),
        counts=counts,
        attributes=fitted.attributes | {"n_pairs_": counts.n_pairs},
        domain=replace(fitted.domain, unpaired=tuple(np.flatnonzero(~paired).tolist())),
    )


def fitted_couple(matrix: FittedMatrix, curve: int, names: tuple[str, str]) -> Fitted:
    """One curve of a matrix, as the fit of the couple with these names."""
    own = matrix.separate[curve] if matrix.separate else None
    if own is None and len(matrix.variables) == 2:
        # The mean over one couple is that couple.
        own = matrix.mean
    if own is not None:
        return replace(own, counts=replace(own.counts, variables=names))

    curves = matrix.curves
    fitted = with_counts(with_curve(matrix.mean, curves, curve, matrix.anchors), curves, curve)
    n_rows = round(curves.counts[curve, 0])
    assert fitted.domain.histogram is not None
    return replace(
        fitted,
        counts=replace(fitted.counts, variables=names, n_rows=n_rows),
        attributes=fitted.attributes | {"n_rows_": n_rows},
        domain=replace(fitted.domain, histogram=_own_rows(fitted.domain.histogram, curves, curve)),
    )


def _curve_and_spread(
    parts: Sequence[Splines], index: int, has_band: Array, anchors: Points
) -> tuple[ByLevel, ByLevel, Array]:
    """One curve, its spread in the levels that have a band, and the draws of its largest error."""
    curves: dict[int, Curve] = {}
    spreads: dict[int, Spread] = {}
    maxima = []
    for part in parts:
        spread = part.spread(index)
        curves |= dict.fromkeys(part.levels.tolist(), part.curve(index))
        spreads |= dict.fromkeys(part.levels[has_band[part.levels]].tolist(), spread)
        linear = spread.around if isinstance(spread, SteppedSpread) else spread
        own = anchors.take(np.isin(anchors.level, part.levels))
        errors = linear.centre.design.columns(own) @ linear.root
        maxima.append(draw_maxima(errors, (0, int(part.levels[0]))))
    levels = range(len(has_band))
    curve = ByLevel(tuple(map(curves.get, levels)))
    return curve, ByLevel(tuple(map(spreads.get, levels))), np.max(maxima, axis=0)


def _varies_with(covariates: Covariates, tests: Tests) -> tuple[str, ...] | None:
    assert tests.importance is not None
    names = [column.name for column in covariates.numeric + covariates.categorical]
    pvalues = tests.importance[1]
    moving = [name for name, own in zip(names, pvalues, strict=True) if own < _LEVEL / len(names)]
    return None if len(names) < 2 or moving == names else tuple(moving)


def shares_of_rows(histogram: Histogram, curves: CurveSet, some: Array) -> Array:
    """By (one of `some` curves, bin): how densely its rows lie there, as the regions tell."""
    points = histogram.points
    region = curves.regions.locate(points.level, points.z)
    everyone = np.bincount(region, histogram.count, len(curves.regions))
    if curves.cells is not None:
        # Synthetic rows fall into the regions only about as the real ones do.
        everyone = curves.most_rows
    share = np.where(curves.most_rows > 0, curves.rows[some] / np.maximum(everyone, 1), 1)[
        :, region
    ]
    return share / np.maximum(share.max(axis=1, keepdims=True), 1e-30)


def _own_rows(histogram: Histogram, curves: CurveSet, curve: int) -> Histogram:
    """Where this couple's rows lie."""
    (share,) = shares_of_rows(histogram, curves, np.array([curve]))
    kept = share > 0
    names = "count", "weight", "squares"
    sums = {name: (getattr(histogram, name) * share)[kept] for name in names}
    return replace(histogram, level=histogram.level[kept], codes=histogram.codes[kept], **sums)
