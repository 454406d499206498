"""The mean score of a subgroup's own rows, with its interval, from the sums in the tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.shapes import Curve
from ckt_dask.model.dependence import QUARTERS
from ckt_dask.model.tables import LEVELS, Table, Tables, smallest_table
from ckt_dask.model.variance import PRIOR_ROWS, moderated_scale
from ckt_dask.pairs.scores import TINY, DesignEffects, Scores

# A kind of row that n rows lack may still be 3 in n of all rows, at the level of 95%.
_UNSEEN_ROWS = -np.log(0.05)
# The steps in which an interval's end is sought, on each of two ever finer grids.
_STEPS = np.linspace(0, 1, 257)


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

    Attributes
    ----------
    shared, single : the variance's two parts at a tau of 0, as in `RowMoments`.
    own : a variance that does not change with tau.
    common : likewise, for a shift that all subgroups have, and that cancels in a difference.
    n_rows : the effective number of rows.
    opposed : the part of `own` that may shift two subgroups in opposite ways.
    most_degrees : the degrees of freedom of a survey's design, which no difference can exceed.
    """

    tau: float
    shared: float
    single: float
    own: float
    common: float
    n_rows: float
    degrees_of_freedom: float
    opposed: float = 0.0
    most_degrees: float = np.inf

    def variance(self, tau: Array | float) -> Array:
        """Without the common part."""
        left = 1 - np.square(tau)
        return (self.shared * left + self.single) * left + self.own

    def interval(self, level: float) -> tuple[float, float, float]:
        """Its two ends, and the p-value of a mean of 0.

        It holds each tau that lies within so many of that tau's own standard errors (Wilson 1927).
        So it stays within -1 and 1, and has a width even for rows in perfect order.
        """
        critical = _critical(level, self.degrees_of_freedom)
        unseen = min(_UNSEEN_ROWS * (critical / 2) ** 2 / self.n_rows / 2, 1)
        lower = min(self._end(-1.0, critical), self.tau - unseen * (1 + self.tau))
        upper = max(self._end(1.0, critical), self.tau + unseen * (1 - self.tau))
        error = float(np.sqrt(self.variance(0.0) + self.common))
        return lower, upper, _pvalue(self.tau / max(error, TINY), self.degrees_of_freedom)

    def less(self, other: "OwnMean", level: float) -> tuple[float, float, float]:
        """The same for a difference, with Welch's degrees of freedom."""
        both = self, other
        # Next to 1, a mean is as unsure as one that a single row moves.
        variances = np.array([max(own.variance(own.tau), own.n_rows**-2.0) for own in both])
        degrees = np.array([own.degrees_of_freedom for own in both])
        degrees_of_freedom = variances.sum() ** 2 / np.sum(variances**2 / degrees)
        degrees_of_freedom = min(degrees_of_freedom, self.most_degrees)
        difference = self.tau - other.tau
        error = np.sqrt(variances.sum() + self.opposed + other.opposed)
        half = _critical(level, degrees_of_freedom) * error
        return difference - half, difference + half, _pvalue(difference / error, degrees_of_freedom)

    def _end(self, bound: float, critical: float) -> float:
        """The last tau towards the `bound` that is not rejected."""
        inner, outer = self.tau, bound
        for _ in range(3):
            tried = inner + (outer - inner) * _STEPS
            held = (tried - self.tau) ** 2 <= critical**2 * (self.variance(tried) + self.common)
            if held.all():
                break
            first_rejected = max(int(held.argmin()), 1)
            inner, outer = tried[first_rejected - 1], tried[first_rejected]
        return float(outer)


def _critical(level: float, degrees_of_freedom: float) -> float:
    return -float(special.stdtrit(min(degrees_of_freedom, 1e9), (1 - level) / 2))


def _pvalue(statistic: float, degrees_of_freedom: float) -> float:
    return float(2 * special.stdtr(min(degrees_of_freedom, 1e9), -abs(statistic)))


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
        total = np.maximum(scores.weight.sum(axis=1, keepdims=True), 1e-100)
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


@dataclass(frozen=True)
class Residuals:
    """The `cells` of one `curve`. That is the default's, whatever the method."""

    curve: Curve
    cells: CellSums

    def own_mean(self, selection: Selection, fitted: float, labels: Array) -> OwnMean | None:
        """From the curve's `fitted` mean over the subgroup. `labels` is by (level, category).

        It is None if no table has the subgroup's covariates, or none of its cells has a score.
        """
        cells = self.cells
        table = smallest_table(cells.tables, selection.asked)
        if table is None:
            return None
        # A part of a cell has that part of its sums, and so the variance of its own few rows.
        fractions = table.fractions(selection.rows, selection.inside, cells.sums.shape[2])
        residual, weight, load, observed, shared, single, spread = cells.sums[0] @ fractions
        if min(weight, load, spread) <= 0:
            return None

        tau = float(np.clip(fitted + residual / weight, -1, 1))
        n_rows = (shared + single) ** 2 / spread
        left = max(1 - tau**2, 0.01)
        # The rows have paid one degree of freedom for their mean.
        ratio = max(observed, 0) / ((shared * left + single) * left) * n_rows / max(n_rows - 1, 1)
        effect, common, degrees_of_freedom = self.design_effects(selection, labels, weight)
        scale = effect * float(moderated_scale(np.array(ratio), np.array(n_rows))) / load**2
        return OwnMean(
            tau,
            shared=scale * shared,
            single=scale * single,
            own=0.0,
            common=common + float(cells.doubt[0]) ** 2,
            n_rows=n_rows,
            degrees_of_freedom=min(n_rows + PRIOR_ROWS, degrees_of_freedom),
        )

    def design_effects(
        self, selection: Selection, labels: Array, share: float
    ) -> tuple[float, float, float]:
        """The fields of `DesignEffects`, for a subgroup with this `share` of all the rows.

        They are the most cautious among the parts that it lies in.
        """
        design = self.cells.design
        if design is None:
            return 1.0, 0.0, np.inf
        n_labels = labels.max(axis=0) + 1
        n_axes = (design.ratio.shape[1] - 1 - n_labels.sum()) // QUARTERS
        starts = np.cumsum([1, *[QUARTERS] * n_axes, *n_labels])
        level = np.argmax(selection.inside.get(LEVELS, 0))

        parts, degrees = [], [design.degrees_of_freedom[0, 0]]
        for number in selection.asked:
            is_numeric = number < n_axes
            parts.append(starts[number] + (0 if is_numeric else labels[level, number - n_axes]))
            own = design.degrees_of_freedom[0, parts[-1]]
            degrees.append(max(own * QUARTERS * share, min(own, 2)) if is_numeric else own)
        parts = parts or [0]
        return design.ratio[0, parts].max(), design.shared[0, parts].max(), min(degrees)
