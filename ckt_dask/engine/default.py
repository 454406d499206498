"""The default's one fit. Every method takes its tests from here, and most take their band."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from ckt_dask.engine.smoothing import Smoother, SplineSettings
from ckt_dask.engine.study import Rest
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.model.batches import Batch
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.bands import Band, LinearSpread, Spread, SteppedSpread, draw_maxima
from ckt_dask.model.curves.extended import Extended, ExtendedSpread
from ckt_dask.model.curves.shapes import ByLevel, Curve, LinearCurve
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.model.fitted import Tests
from ckt_dask.model.importance import typical_points, variance_shares
from ckt_dask.model.jumps.steps import Change, jumps_among
from ckt_dask.model.matrix import Splines
from ckt_dask.model.pocketed import fit_with_pockets
from ckt_dask.model.pockets import pockets_of_cells
from ckt_dask.model.score_tests import WaveScores, at_most, effect_pvalues, global_tests
from ckt_dask.model.smoother import fit_splines
from ckt_dask.model.splines import ExactPairs, fit_batch
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.covariates import Covariates, Projection, level_key
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points, Records

# The points at which the largest error of a curve is simulated.
_N_ANCHORS = 400
# Screening saw no sign of the other covariates, so one must stand out from so many times its noise.
# Less lets noise into the curve, and more misses faint effects. Random tables set it.
_SCEPTICISM = 4.0
# A pocket's p-value counts so many times, so that looking for one adds little to the tests' size.
_POCKET_PRICE = 20


class Learned(NamedTuple):
    """What a method adds to a fit. `attributes` become the estimator's own, such as `coef_`.

    A method whose categories add up gives its `covariates`, with the combinations that never occur.
    """

    curve: Curve
    band: Band | None
    attributes: dict[str, Any]
    covariates: Covariates | None = None


class DefaultFit:
    """The spline of the pooled `pairs`, and of the `rest` of the covariates. Each part is lazy.

    `read` are the rows with all their covariates.
    """

    def __init__(
        self,
        read: PreparedRows,
        pairs: CountedPairs,
        rest: Delayed | None,
        settings: SplineSettings,
    ) -> None:
        self.read, self.pairs, self.rest = read, pairs, rest
        self.smoother = Smoother.of(pairs.pairing, len(pairs.cells), settings)
        self.whole = read.covariates.completed()
        self.projection = projection_to(self.whole, self.smoother.covariates)

    @cached_property
    def on_paired(self) -> Learned:
        """On the covariates that the rows were paired on."""
        smoother, rows, anchors, further = self.smoother, self.pairs.rows, self._fit[1], None
        if self._rest is not None:
            sample = self._typical
            anchors = self.projection(sample)
            further = self._rest[0].centre.design.columns(sample) @ self._rest[0].root
        n_levels = len(smoother.covariates.levels)
        curve, band = curve_and_band(self._parts, 0, np.ones(n_levels, bool), anchors, further)
        edf = sum(float(part.edf[0]) for part in self._parts)
        adds_up = smoother.settings.levels == "pooled" or not rows.covariates.categorical
        return Learned(curve, band, {"edf_": edf}, smoother.covariates if adds_up else None)

    @property
    def on_all(self) -> Learned:
        return self.extend(self.on_paired)

    @property
    def jumps(self) -> tuple[Change, ...]:
        return jumps_among(changes_of(self._parts, 0), self.projection)

    def extend(self, learned: Learned) -> Learned:
        """From the covariates that the rows were paired on, to all of them."""
        if self._rest is None:
            return learned
        own = Extended(self.on_paired.curve, self.projection, self._rest[0].centre)
        if band := learned.band:
            both = zip((band.spread, band.unshrunk or band.spread), self._rest, strict=True)
            spread, unshrunk = (ExtendedSpread(own, *spreads) for spreads in both)
            band = replace(band, spread=spread, unshrunk=unshrunk)
        return learned._replace(curve=replace(own, paired=learned.curve), band=band)

    def tests(self) -> Tests:
        rows, everything = self.pairs.rows, self.read.covariates
        paired, names = (
            [column.name for column in own.numeric + own.categorical]
            for own in (rows.covariates, everything)
        )
        numbers = [paired.index(name) if name in paired else len(names) for name in names]
        about = {"waves": Waves.of(rows.covariates, rows.support), "numbers": numbers}
        table, pvalues = rows.runner.call("Testing", _test, self.pairs.pool, self.rest, **about)
        shares = np.ones(len(names))
        if len(names) > 1:
            curve, sample = self.on_all.curve, self._typical
            (shares,) = variance_shares(lambda at: curve.tau(at)[None], everything, sample)
        return Tests.of(table, np.array([shares, pvalues]))

    @property
    def _typical(self) -> Points:
        return typical_points(self.read.survey.sample, self.read.survey.sample.weights)

    @property
    def _parts(self) -> tuple[Splines, ...]:
        return self._fit[0]

    @cached_property
    def _fit(self) -> tuple[tuple[Splines, ...], Points]:
        """The batches of levels that have pairs, and anchors among those pairs."""
        pairs, smoother, exact = self.pairs, self.smoother, None
        if pairs.exact and smoother.settings.exact:
            exact = task(_exact_pairs, pairs.records(), pairs.pool)
        how = {"smoothing": smoother.settings.smoothing, "finder": smoother.finder}
        waves = Waves.of(pairs.rows.covariates, pairs.rows.support)
        fit = partial(
            task, _fit_batch, task(getattr, pairs.pool, "scores"), exact, waves=waves, **how
        )
        each = pairs.runner.spread(lambda batch: fit(batch=batch), smoother.batches)
        *parts, anchors = pairs.runner.compute("Fitting", [*each, task(_anchors, pairs.pool)])
        return tuple(filter(None, parts)), anchors

    @cached_property
    def _rest(self) -> tuple[LinearSpread, LinearSpread] | None:
        """The other covariates' terms, with a Band's two spreads."""
        if self.rest is None:
            return None
        parts = {at: part.curve(0) for part in self._parts for at in part.levels.tolist()}
        paired = ByLevel(tuple(map(parts.get, range(len(self.smoother.covariates.levels)))))
        waves = Waves.of(self.whole, self.read.support.padded(len(self.whole.levels)))
        tau = Extended(paired, self.projection).tau
        return self.pairs.runner.call("Fitting", _fit_rest, self.rest, tau=tau, waves=waves)


def curve_and_band(
    parts: Sequence[Splines],
    index: int,
    known: Array,
    anchors: Points,
    further: Array | None = None,
) -> tuple[ByLevel, Band]:
    """One of a batch of curves, with errors in the `known` levels and `further` ones by anchor."""
    curves, maxima = dict[int, Curve](), []
    spreads, unshrunk = dict[int, Spread](), dict[int, Spread]()
    further = np.empty((len(anchors), 0)) if further is None else further
    for part in parts:
        levels, spread = part.levels[known[part.levels]].tolist(), part.spread(index)
        curves |= dict.fromkeys(part.levels.tolist(), part.curve(index))
        spreads |= dict.fromkeys(levels, spread)
        unshrunk |= dict.fromkeys(levels, part.spread(index, unshrunk=True))
        linear = spread.around if isinstance(spread, SteppedSpread) else spread
        own = np.isin(anchors.level, part.levels)
        errors = linear.centre.design.columns(anchors.take(own)) @ linear.root
        maxima.append(draw_maxima(np.hstack([errors, further[own]]), (0, int(part.levels[0]))))
    curve, band, other = (
        ByLevel(tuple(map(own.get, range(len(known))))) for own in (curves, spreads, unshrunk)
    )
    return curve, Band(
        band,
        np.max(maxima, axis=0),
        float(np.max([part.n_units[index] for part in parts]) - 1),
        other,
    )


def changes_of(parts: Sequence[Splines], index: int) -> list[Change]:
    return [
        own for part in parts if index in part.stepped for own in part.stepped[index][0].changes
    ]


def projection_to(whole: Covariates, some: Covariates) -> Projection:
    """With the levels numbered as in `some`."""
    own, projection = whole.subset([column.name for column in some.columns])
    numbers = {level_key(labels): number for number, labels in enumerate(some.levels)}
    renumbered = np.array([numbers[level_key(labels)] for labels in own.levels])
    return replace(projection, level=renumbered[projection.level])


def _fit_batch(
    scores: Scores, exact: ExactPairs | None, batch: Batch, waves: Waves, **how: Any
) -> Splines | None:
    fit: Callable[[Batch], Splines | None] = partial(fit_batch, scores, exact, **how)
    # A pocket's sides are jumps.
    return fit_with_pockets(scores, fit, batch, waves) if how["finder"] else fit(batch)


def _exact_pairs(records: Records, pool: Pool) -> ExactPairs:
    return ExactPairs(records, pool.inflation.regions)


def _anchors(pool: Pool) -> Points:
    return pick_anchors(pool.points, _N_ANCHORS)


def _test(pool: Pool, rest: Rest | None, waves: Waves, numbers: list[int]) -> tuple[Array, Array]:
    """`numbers` has each covariate's among the paired ones."""
    assert pool.scores is not None
    parts = [WaveScores.of(pool.scores, WaveBasis.of(waves, pool.points, pool.cells.weight))]
    parts += [WaveScores.of(rest.scores, rest.basis)] if rest else []
    whole = [parts[0], WaveScores.of(rest.scores, rest.implied)] if rest and rest.implied else parts
    (table,), pockets = global_tests(whole), pockets_of_cells(pool.scores, parts[0], waves)
    # Screening has chosen the paired covariates from among them all.
    price = _POCKET_PRICE * (len(numbers) / max(len(waves), 1)) ** 2
    table = at_most(table, price * pockets[0].pvalue) if pockets else table
    if len(numbers) < 2:
        return table, table[: len(numbers), 1]
    (pvalues,) = effect_pvalues(parts, [numbers, range(len(numbers))][: len(parts)])
    for pocket in pockets:
        own = np.isin(numbers, pocket.term)
        pvalues[own] = np.minimum(pvalues[own], price * pocket.pvalue)
    return table, pvalues


def _fit_rest(
    rest: Rest, tau: Callable[[Points], Array], waves: Waves
) -> tuple[LinearSpread, LinearSpread]:
    around = np.clip(tau(rest.scores.points), -0.95, 0.95)
    fit = fit_splines(
        rest.scores, rest.implied or rest.basis, around=around, scepticism=_SCEPTICISM
    )
    # The paired part has the constant.
    kept = np.arange(fit.coef.shape[1]) > 0
    basis = replace(rest.basis, waves=waves)
    curve = LinearCurve(
        replace(rest.implied, waves=basis) if rest.implied else basis, "logit", fit.coef[0] * kept
    )
    root, unshrunk = (own[0] * kept[:, None] for own in (fit.root(), fit.unshrunk_root()))
    return LinearSpread(curve, root), LinearSpread(curve, unshrunk)
