"""Score rows against any partners of like tau, once their margins are the same everywhere.

These are plain functions on the rows of one lot: a small table, a sample, or a part of a block.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ckt_dask.engine.fitter import Counted
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.strata import Strata
from ckt_dask.margins.whole.masses import tied_share
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.measures.row_scores import RowScores, numbered, score_rows
from ckt_dask.model.matrix import CurveSet
from ckt_dask.pairs.scores import TINY, RowMoments, RowUnitSums, Scores, Units
from ckt_dask.rows.cells import CellCutter, Cells
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Points, Rows, sums_by

# A level with so many rows keeps them to itself, so that nothing left of its margins can matter.
# Fewer partners would add noise: about 3.5 over their number to a score's variance.
_AMPLE_ROWS = 100
# A tied variable keeps all of its margin but the location, so then far fewer are worth that noise.
_AMPLE_TIED_ROWS = 15
# Like taus lie within a step of this over the fourth root of the rows, on Fisher's scale. That
# leaves a mean about a tenth of its standard error of bias, at any size.
_STEP = 1.5
# Rows one step from their stratum's mean keep apart if there are so many, and further out, fewer.
_APART_ROWS = 50
_FEWEST_APART = 6
_ROWS_PER_REGION = 100
_MOST_REGIONS = 32
# With a larger share of tied pairs, a variable's location moves tau by more than about 0.01.
_MANY_TIES = 0.15
# The couples of a mean whose taus are evaluated at once.
_MEMBERS_AT_ONCE = 64
# The variance of a score without ties, where tau is 0.
_SCORE_VARIANCE = 4 / 9


@dataclass(frozen=True, repr=False)
class Scorer:
    """What all lots of one table share.

    Attributes
    ----------
    tied : the variables that keep their ties, and so their margins.
    by_level : whether every level keeps its rows to itself.
    has_axes : whether any covariate is numeric. If not, the rows of a level are one point.
    units : the kinds of unit: for groups or a survey, for time, or for both in that order.
    step : the width of like taus.
    """

    rule: str
    tied: Array
    by_level: bool
    has_axes: bool
    regions: Cells
    units: tuple[Units, ...]
    step: float

    @classmethod
    def of(cls, rows: PreparedRows, rule: str, tied: Array, by_level: bool) -> "Scorer":
        cutter = CellCutter(rows.survey.sample, rows.support.rows)
        regions = cutter.cut_coarsely(min(rows.n_rows / _ROWS_PER_REGION, _MOST_REGIONS))
        units = []
        if rows.n_groups or rows.sampling is not None:
            units.append(Units.across_rows(rows.n_groups, rows.sampling))
        if (time := rows.stretches) is not None:
            units.append(Units.over_time(len(time), time.n_frequencies, time.faint))
        # A tied variable's conditional ranks have the mean 0 at any location.
        tied = tied[:0] if MEASURES[rule].graded else tied
        has_axes = bool(rows.covariates.numeric)
        step = _STEP / rows.n_rows**0.25
        return cls(rule, tied, by_level, has_axes, regions, tuple(units), step)

    @property
    def needs_like_taus(self) -> bool:
        """Ranks have no partners, and a level with no numeric covariate has one tau."""
        return not MEASURES[self.rule].graded and (self.has_axes or not self.by_level)

    def couple(self, rows: Rows, couple: Array, tau: Array | None = None) -> RowScores:
        """One couple's scores. With a fitted `tau` by row, partners have about the same."""
        y = rows.y.take(couple, axis=1)
        known = ~(np.isnan(y[:, 0]) | np.isnan(y[:, 1]))
        n_known = np.count_nonzero(known)
        if n_known == len(rows) > 1:
            return self._among(rows, y, couple, tau, slice(None))
        scores = np.zeros((len(RowScores._fields), len(rows)))
        if n_known > 1:
            index = np.flatnonzero(known)
            scores[:, index] = self._among(rows, y, couple, tau, index)
        return RowScores(*scores)

    def _among(
        self, rows: Rows, y: Array, couple: Array, tau: Array | None, index: Array | slice
    ) -> RowScores:
        """As `couple`, for the rows of this `index` alone. `y` has the couple's two columns."""
        stratum = self._strata(rows, couple, index)
        if tau is not None and self.needs_like_taus:
            stratum = _of_like_tau(stratum, tau[index], self.step)
        bars = [bar[index] for bar in rows.bars]
        return score_rows(y[index], rows.weights[index], stratum, self.rule, bars)

    def varies(self, tau: Array) -> bool:
        """Whether partners of like `tau` could be others than any partners are."""
        fisher = _fisher(tau)
        far = np.abs(fisher - fisher.mean()) > self.step / 2
        return self.needs_like_taus and far.sum() >= _FEWEST_APART

    def counted(
        self, rows: Rows, each: Sequence[RowScores], doubt: Array, points: Points | None = None
    ) -> Counted:
        """The scores of some curves, as the regression takes them. `doubt` is by (curve, row).

        `points` are those of an earlier call on the same rows.
        """
        if len(each) == 1:
            by_row = RowScores(*(field[None] for field in each[0]))
        else:
            by_row = RowScores(*np.array(each).transpose(1, 0, 2))
        if self.has_axes:
            point = np.arange(len(rows))
            own_points = Points(rows.levels, rows.z)
            pooling = None
        else:
            levels, point = np.unique(rows.levels, return_inverse=True)
            own_points = Points(levels, rows.z[: len(levels)])
            pooling = sums_by(point, np.ones(len(rows)))
        points = own_points if points is None else points

        def pooled(values: Array) -> Array:
            return values if pooling is None else (pooling @ values.T).T

        region = self.regions.locate(points.level, points.z)
        signed, weight = by_row.signed, by_row.weight
        # A copy that stands for many rows has that part of their variance, but all of its pairs'.
        share = 1.0 if rows.multiplicity is None else 1 / rows.multiplicity
        moments = RowMoments(
            points,
            region,
            signed_signed=pooled(signed**2 * share + by_row.single * (1 - share) / 2),
            signed_weight=pooled(signed * weight * share),
            weight_weight=pooled(weight**2 * share),
            shared=pooled(by_row.shared * share),
            single=pooled(by_row.single * (1 + share) / 2),
            load=pooled(weight),
            load_squared=pooled(weight**2 * share),
            informative=pooled(by_row.informative * weight) / np.maximum(pooled(weight), TINY),
        )
        units = tuple(RowUnitSums.of(kind, rows, signed, weight, point) for kind in self.units)
        has_partner = pooled(1.0 * (by_row.n_pairs > 0))
        doubt = pooled(doubt * weight) / np.maximum(moments.load, TINY)
        sums = pooled(signed), moments.load, has_partner, doubt
        scores = Scores(points, region, *sums, moments, len(self.regions), 1, units)
        return Counted(
            scores,
            rows=scores.by_region(has_partner, len(self.regions)),
            n_pairs=by_row.n_pairs.sum(axis=1),
            n_untied=by_row.n_untied.sum(axis=1),
            to_tau_a=weight.sum(axis=1) / np.maximum(by_row.total.sum(axis=1), TINY),
        )

    def _strata(self, rows: Rows, couple: Array, index: Array | slice) -> Array:
        """For the rows of this `index`: parts in which the couple has the same margins."""
        level = rows.levels[index]
        box = np.zeros(len(level), np.int64)
        tied = np.isin(couple, self.tied)
        if tied.any():
            assert rows.locations is not None
            locations = rows.locations[index][:, np.searchsorted(self.tied, couple[tied])]
            apart = level if self.by_level else box
            strata = Strata.of(locations, np.ones(tied.sum(), bool), apart, len(level))
            box = strata(locations, box)
        if rows.level is None:
            return box if not tied.any() else numbered(box)
        own = numbered(box * (level.max() + 1) + level)
        if self.by_level:
            return own
        ample = _AMPLE_TIED_ROWS if tied.any() else _AMPLE_ROWS
        return numbered(np.where(np.bincount(own)[own] >= ample, own, -1 - box))


@dataclass(frozen=True, repr=False)
class Couples:
    """Curves that are each one of these `couples`, with its `doubt`."""

    couples: Array
    doubt: Array

    def __len__(self) -> int:
        return len(self.couples)

    def counted(
        self, scorer: Scorer, rows: Rows, tau: Array | None, points: Points | None = None
    ) -> Counted:
        """With a fitted `tau` by (curve, row), partners have about the same."""
        taus = [None] * len(self) if tau is None else tau
        each = [scorer.couple(rows, *own) for own in zip(self.couples, taus, strict=True)]
        return scorer.counted(rows, each, self.doubt[:, None], points)

    def locations(self, scorer: Scorer, rows: Rows) -> dict[int, Array]:
        """By curve: those of its variables that have so many ties that tau follows them."""
        if rows.locations is None or not scorer.has_axes:
            return {}
        has_many = np.array([tied_share(rows.y[:, j]) > _MANY_TIES for j in scorer.tied], bool)
        each = [has_many & np.isin(scorer.tied, couple) for couple in self.couples]
        return {curve: rows.locations[:, own] for curve, own in enumerate(each) if own.any()}


@dataclass(frozen=True, repr=False)
class Means:
    """Curves that are each a mean over some `members` among the `couples`.

    Each couple has the one of the `curves` that `curve_of` numbers. Where a row lacks a couple,
    that curve stands in for it, unless the members are `pooled`: then the other members do.
    """

    members: list[Array]
    couples: Couples
    curves: CurveSet
    curve_of: Array
    pooled: bool

    def __len__(self) -> int:
        return len(self.members)

    def counted(
        self, scorer: Scorer, rows: Rows, tau: Array | None, points: Points | None = None
    ) -> Counted:
        """The partners follow each couple's own curve, and so not the mean's `tau`."""
        each, doubts = zip(*(self._mean(scorer, rows, own) for own in self.members), strict=True)
        return scorer.counted(rows, each, np.array(doubts), points)

    def _mean(self, scorer: Scorer, rows: Rows, members: Array) -> tuple[RowScores, Array]:
        points = Points(rows.levels, rows.z)
        fitted, residual, doubt, n_present = np.zeros((4, len(rows)))
        for start in range(0, len(members), _MEMBERS_AT_ONCE):
            some = members[start : start + _MEMBERS_AT_ONCE]
            curves = self.curves.take(self.curve_of[some])
            for number, tau in enumerate(np.nan_to_num(curves.tau(points))):
                own = scorer.couple(rows, self.couples.couples[some[number]], tau)
                present = own.n_pairs > 0
                counted_share = own.weight.sum() / max(rows.weights @ present, TINY)
                residual += (own.signed - tau * own.weight) / max(counted_share, TINY)
                fitted += tau * present if self.pooled else tau
                n_present += present
                doubt += self.couples.doubt[some[number]]
                if not self.pooled and not present.all():
                    doubt[~present] += curves.errors(points.take(~present), np.array([number]))[0]

        weight = rows.weights * (n_present > 0)
        n_present = np.maximum(n_present, 1)
        fitted /= n_present if self.pooled else max(len(members), 1)
        ones = 1.0 * (weight > 0)
        # A mean has no counts of its own, and is taken as a couple without ties.
        signed = fitted * weight + residual / n_present
        noise = _SCORE_VARIANCE * weight**2, 0 * weight, ones
        return RowScores(signed, weight, *noise, weight, ones, ones), doubt / max(len(members), 1)


def _fisher(tau: Array) -> Array:
    """The inverse tanh, by a logarithm, which takes a third of the time. A missing tau is 0."""
    tau = np.clip(tau, -0.95, 0.95)
    tau[np.isnan(tau)] = 0
    return np.log((1 + tau) / (1 - tau)) / 2


def _of_like_tau(stratum: Array, tau: Array, step: float) -> Array:
    """Each stratum cut into steps of tau around its mean. Too few rows join the next step in."""
    fisher = _fisher(tau)
    if stratum.any():
        fisher -= (np.bincount(stratum, fisher) / np.bincount(stratum))[stratum]
    else:
        fisher -= fisher.mean()
    steps = np.rint(fisher / step).astype(np.int64)
    most = int(np.abs(steps).max())
    shape = stratum.max() + 1, 2 * most + 1
    place = stratum * shape[1] + steps + most
    counts = np.bincount(place, minlength=np.prod(shape)).reshape(shape)
    taken = counts > 0

    # By (stratum, step): the step that its rows end up in.
    joined = np.tile(np.arange(shape[1]), (shape[0], 1))
    for distance in range(most, 0, -1):
        for side in (-1, 1):
            outer = most + side * distance
            few = counts[:, outer] < max(_APART_ROWS / distance**2, _FEWEST_APART)
            counts[:, outer - side] += few * counts[:, outer]
            joined[few[:, None] & (joined == outer)] = outer - side
    joined += shape[1] * np.arange(shape[0])[:, None]
    joined[taken] = numbered(joined[taken])
    return joined.take(place)
