"""The mean score of a subgroup's own rows, with its interval, from the sums in the tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.shapes import Curve
from ckt_dask.model.dependence import QUARTERS
from ckt_dask.model.inversion import Numbers, held_values, on_the_way, student_critical, two_sided
from ckt_dask.model.tables import LEVELS, Table, Tables, smallest_table
from ckt_dask.model.variance import PRIOR_ROWS, moderated_scale
from ckt_dask.pairs.scores import TINY, DesignEffects, Scores

# A kind of row that n rows lack may still be 3 in n of all rows, at the level of 95%.
_UNSEEN_ROWS = -np.log(0.05)
# The steps in which an interval's end is sought, on each of so many ever finer grids.
_STEPS = np.linspace(0, 1, 65)
_N_GRIDS = 4


class Selection(NamedTuple):
    """A subgroup, by the `asked` covariates. Both mappings are by side of a table, and by code.

    `rows` counts all the rows, and `inside` is the subgroup's share of them where that is not all.
    """

    asked: Collection[int]
    rows: Mapping[int, Array]
    inside: Mapping[int, Array]


@dataclass(frozen=True)
class OwnMean:
    """A mean of scores, and its variance if the true mean were any tau.

    Each field is a number, or an array with one for each of a matrix's curves.

    Attributes
    ----------
    shared, single : the variance's two parts at a tau of 0, as in `RowMoments`.
    own : a variance that does not change with tau.
    common : likewise, for a shift that all subgroups have, and that cancels in a difference.
    n_rows : the effective number of rows.
    opposed : the part of `own` that may shift two subgroups in opposite ways.
    most_degrees : the degrees of freedom of a survey's design, which no difference can exceed.
    """

    tau: Numbers
    shared: Numbers
    single: Numbers
    own: Numbers
    common: Numbers
    n_rows: Numbers
    degrees_of_freedom: Numbers
    opposed: Numbers = 0.0
    most_degrees: Numbers = np.inf

    @classmethod
    def unknown(cls) -> "OwnMean":
        return cls(*[np.nan] * 7)

    @classmethod
    def joined(cls, means: Sequence["OwnMean"]) -> "OwnMean":
        """With an array in every field."""
        each = [np.broadcast_arrays(*map(np.ravel, vars(own).values())) for own in means]
        return cls(*map(np.concatenate, zip(*each, strict=True)))

    def take(self, curves: slice) -> "OwnMean":
        return OwnMean(*(own[curves] for own in vars(self).values()))

    def widened(self, variance: Numbers) -> "OwnMean":
        return replace(self, own=self.own + variance)

    def variance(self, tau: Numbers) -> Numbers:
        """Without the common part."""
        left = 1 - np.square(tau)
        return (self.shared * left + self.single) * left + self.own

    def interval(self, level: float) -> tuple[Numbers, Numbers, Numbers]:
        """Its two ends, and the p-value of a mean of 0.

        It holds each tau that lies within so many of that tau's own standard errors (Wilson 1927).
        So it stays within -1 and 1, and has a width even for rows in perfect order.
        """
        critical = student_critical(level, self.degrees_of_freedom)
        unseen = np.minimum(self._unseen(critical), 1)
        lower = np.minimum(self._end(-1.0, critical), self.tau - unseen * (1 + self.tau))
        upper = np.maximum(self._end(1.0, critical), self.tau + unseen * (1 - self.tau))
        return lower, upper, self.pvalue()

    def pvalue(self) -> Numbers:
        """Of a mean of 0. It is under a level just where the interval leaves out 0."""
        size = np.abs(self.tau)
        statistic = size / np.maximum(np.sqrt(self.variance(0.0) + self.common), TINY)
        beyond_unseen = np.sqrt(size / (1 + size) / np.maximum(self._unseen(1.0), TINY))
        return two_sided(np.minimum(statistic, beyond_unseen), self.degrees_of_freedom)

    def less(self, other: "OwnMean", level: float) -> tuple[Numbers, Numbers, Numbers]:
        """The same for a difference, with Welch's degrees of freedom.

        To test another difference, each mean is moved in proportion to its variance.
        """
        middle = (self.tau + other.tau) / 2
        variances = np.array([own._variance_at(middle) for own in (self, other)])
        shares = variances / variances.sum(axis=0)
        degrees = np.array([self.degrees_of_freedom, other.degrees_of_freedom])
        degrees_of_freedom = 1 / np.sum(shares**2 / degrees, axis=0).clip(TINY)
        degrees_of_freedom = np.minimum(degrees_of_freedom, self.most_degrees)

        def error(shift: Numbers) -> Numbers:
            variance = self._variance_at(self.tau + shares[0] * shift)
            variance = variance + other._variance_at(other.tau - shares[1] * shift)
            return np.sqrt(variance + self.opposed + other.opposed)

        difference = self.tau - other.tau
        critical = student_critical(level, degrees_of_freedom)
        lower, upper = held_values(difference, error, critical, 2)
        return lower, upper, two_sided(difference / error(-difference), degrees_of_freedom)

    def _variance_at(self, tau: Numbers) -> Numbers:
        """For a difference. Next to 1, a mean is as unsure as one that a single row moves."""
        size = np.minimum(on_the_way(tau, self.tau), 1)
        return np.maximum(self.variance(size), self.n_rows**-2.0)

    def _unseen(self, critical: Numbers) -> Numbers:
        """The share of the way to either bound that a kind of row these lack could move it."""
        return _UNSEEN_ROWS * (critical / 2) ** 2 / self.n_rows / 2

    def _end(self, bound: float, critical: Numbers) -> Numbers:
        """The last tau towards the `bound` that is not rejected."""
        inner, outer = np.broadcast_arrays(self.tau, bound)
        for _ in range(_N_GRIDS):
            tried = inner + np.multiply.outer(_STEPS, outer - inner)
            held = (tried - self.tau) ** 2 <= critical**2 * (self.variance(tried) + self.common)
            first_rejected = np.where(held.all(axis=0), -1, np.maximum(held.argmin(axis=0), 1))
            inner = np.take_along_axis(tried, first_rejected[None] - 1, axis=0)[0]
            outer = np.take_along_axis(tried, first_rejected[None], axis=0)[0]
        return outer


@dataclass(frozen=True)
class CellSums:
    """What a batch of curves leaves in the cells of the `tables`.

    Attributes
    ----------
    sums : by (curve, quantity, cell). The quantities are the residual and the weight; and of the
        rows, their load, their variance as observed, and its two parts and spread as modelled.
    doubt : by curve, as in `Scores`.
    design : the effects of groups, time or a survey's design, if there are any.
    """

    tables: tuple[Table, ...]
    sums: Array
    doubt: Array
    design: DesignEffects | None

    @classmethod
    def of(
        cls,
        tables: Tables,
        scores: Scores,
        tau: Array,
        tau_of_rows: Array,
        design: DesignEffects | None,
    ) -> "CellSums":
        """Around curves with this `tau` at the points, and at those of the rows' moments."""
        rows = scores.moments
        total = scores.weight.sum(axis=1, keepdims=True)
        total = np.where(total > 1e-100, total, 1)
        of_points = np.array([scores.signed - tau * scores.weight, scores.weight]) / total
        shared = rows.shared / total**2
        single = rows.single / total**2
        spread = rows.spread(shared + single)
        observed = rows.observed(tau_of_rows) / total**2
        of_rows = np.array([rows.load / total, observed, shared, single, spread])
        sums = [tables.add_up(scores.points, of_points), tables.add_up(rows.points, of_rows)]
        doubt = np.sum(of_points[1] * scores.doubt, axis=1)
        return cls(tables.tables, np.concatenate(sums).transpose(1, 0, 2).copy(), doubt, design)

    @classmethod
    def join(cls, batches: Sequence["CellSums"]) -> "CellSums":
        first = batches[0]
        design = None
        if first.design is not None:
            each = zip(*(vars(own.design).values() for own in batches), strict=True)
            design = DesignEffects(*map(np.concatenate, each))
        sums = np.concatenate([own.sums for own in batches])
        return cls(first.tables, sums, np.concatenate([own.doubt for own in batches]), design)

    def of_curves(self, curves: Array) -> "CellSums":
        design = self.design and self.design.of_curves(curves)
        return replace(self, sums=self.sums[curves], doubt=self.doubt[curves], design=design)

    def own_mean(self, selection: Selection, fitted: Numbers, labels: Array) -> OwnMean | None:
        """From each curve's `fitted` mean over the subgroup. `labels` is by (level, category).

        One curve may have a number, and then gives numbers. The answer is None if no table has the
        subgroup's covariates, and NaN for a curve with no score in its cells.
        """
        table = smallest_table(self.tables, selection.asked)
        if table is None:
            return None
        curves = slice(None) if np.ndim(fitted) else 0
        # A part of a cell has that part of its sums, and so the variance of its own few rows.
        fractions = table.fractions(selection.rows, selection.inside, self.sums.shape[2])
        sums = (self.sums[curves] @ fractions).T
        has_scores = sums[[1, 2, 6]].min(axis=0) > 0
        residual, weight, load, observed, shared, single, spread = np.where(
            has_scores, sums, np.nan
        )

        tau = np.clip(fitted + residual / weight, -1, 1)
        n_rows = (shared + single) ** 2 / spread
        left = np.maximum(1 - tau**2, 0.01)
        ratio = np.maximum(observed, 0) / ((shared * left + single) * left)
        # The rows have paid one degree of freedom for their mean.
        ratio = ratio * n_rows / np.maximum(n_rows - 1, 1)
        effect, common, degrees_of_freedom = self.design_effects(selection, labels, weight)
        scale = effect * moderated_scale(ratio, n_rows) / load**2
        return OwnMean(
            tau,
            shared=scale * shared,
            single=scale * single,
            own=0.0,
            common=common + self.doubt[curves] ** 2,
            n_rows=n_rows,
            degrees_of_freedom=np.minimum(n_rows + PRIOR_ROWS, degrees_of_freedom),
        )

    def design_effects(
        self, selection: Selection, labels: Array, share: Numbers
    ) -> tuple[Numbers, Numbers, Numbers]:
        """The fields of `DesignEffects`, for a subgroup with this `share` of each curve's rows.

        They are the most cautious among the parts that it lies in.
        """
        design = self.design
        if design is None:
            return 1.0, 0.0, np.inf
        n_labels = labels.max(axis=0) + 1
        n_axes = (design.ratio.shape[1] - 1 - n_labels.sum()) // QUARTERS
        starts = np.cumsum([1, *[QUARTERS] * n_axes, *n_labels])
        level = np.argmax(selection.inside.get(LEVELS, 0))

        curves = slice(None) if np.ndim(share) else 0
        ratio, shared, degrees = (own[curves].T for own in vars(design).values())
        parts, fewest = [], degrees[0]
        for number in selection.asked:
            is_numeric = number < n_axes
            parts.append(starts[number] + (0 if is_numeric else labels[level, number - n_axes]))
            own = degrees[parts[-1]]
            if is_numeric:
                own = np.maximum(own * QUARTERS * share, np.minimum(own, 2))
            fewest = np.minimum(fewest, own)
        parts = parts or [0]
        return ratio[parts].max(axis=0), shared[parts].max(axis=0), fewest


@dataclass(frozen=True)
class Residuals:
    """The `cells` of one `curve`. That is the default's, whatever the method."""

    curve: Curve
    cells: CellSums
