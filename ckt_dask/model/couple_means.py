"""Many couples' own means over some rows, with score tests and the intervals that invert them.

A table of millions of couples needs p-values that hold down to 1e-8 on fifty rows, also where a few
rows carry a whole couple, as with sparse counts. So a tau is tested with the variance that the
rows show around that tau, and not around their own mean (Fieller 1954). A sum that is normalised in
this way has tails no heavier than the normal law's (Efron 1969). Rows can also agree by chance, so
the variance is never less than their weights and ties imply.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array

# The steps of the false position that find an interval's end, to about 1e-5.
_ROOT_STEPS = 6
_INVERSE_DEGREES = np.linspace(1e-9, 1, 200)


@dataclass(frozen=True)
class CoupleMeans:
    """Each array is by couple, and `tau` is NaN for a couple that has none.

    Attributes
    ----------
    shared, single : the two parts of the variance that weights and ties imply at a tau of 0.
    observed, cross, spread : the rows' own variance, as a quadratic in the distance from `tau`.
    common : the variance of a shift that all subgroups have, and that cancels in a difference.
    degrees_of_freedom : those of the groups or the time, and infinite for independent rows.
    """

    tau: Array
    rows: Array
    shared: Array
    single: Array
    observed: Array
    cross: Array
    spread: Array
    common: Array
    degrees_of_freedom: Array

    @classmethod
    def unknown(cls, n_couples: int) -> Self:
        """For an engine to fill. Only `tau` needs all its digits."""
        others = (np.zeros(n_couples, np.float32) for _ in fields(cls)[1:])
        return cls(np.full(n_couples, np.nan), *others)

    def __len__(self) -> int:
        return len(self.tau)

    def take(self, couples: Array | slice) -> Self:
        return type(self)(*(own[couples] for own in vars(self).values()))

    def put(self, couples: Array | slice, some: "CoupleMeans") -> None:
        for own, theirs in zip(vars(self).values(), vars(some).values(), strict=True):
            own[couples] = theirs

    def variances(self, tau: Array, on_the_way: bool) -> tuple[Array, Array]:
        """If the true mean were this `tau`: the variance, and the rows' squares around it.

        The squares also count each row's distance from that tau, which bounds a statistic by the
        root of the rows. Neither has the common part.

        A mean strays further towards 0 than away from it, since its variance grows `on_the_way`.
        Where its own squares do not bound a statistic, that is allowed for.
        """
        distance = (self.tau - tau).astype(np.float32)
        squares = self.observed + distance * (2 * self.cross + distance * self.spread)
        per_row = 1 / np.maximum(self.rows, 1, dtype=np.float32)
        size = np.abs(tau, dtype=np.float32)
        if on_the_way:
            size = np.minimum(size, np.abs(self.tau - distance / 2), dtype=np.float32)
        left = np.maximum(1 - size**2, 0)
        implied = (self.shared * left + self.single) * left
        variance = np.maximum(implied, squares - distance**2 * per_row)
        # Next to 1, a mean is as unsure as one that a single row moves.
        return np.maximum(variance, per_row**2), squares

    def interval(self, level: float) -> tuple[Array, Array, Array]:
        """Its two ends, and the p-value of a mean of 0."""
        return _inverted(self.tau, self._error, 1, level, self.degrees_of_freedom)

    def pvalue(self) -> Array:
        """Of a mean of 0."""
        return _pvalue(self.tau / self._error(-self.tau), self.degrees_of_freedom)

    def less(self, other: "CoupleMeans", level: float) -> tuple[Array, Array, Array]:
        """As `interval`, for the difference."""
        difference, error, degrees_of_freedom = self._against(other)
        return _inverted(difference, error, 2, level, degrees_of_freedom)

    def pvalue_against(self, other: "CoupleMeans") -> Array:
        """Of no difference."""
        difference, error, degrees_of_freedom = self._against(other)
        return _pvalue(difference / error(-difference), degrees_of_freedom)

    def _against(self, other: "CoupleMeans") -> tuple[Array, Callable[[Array], Array], Array]:
        """The difference, its standard error as `_inverted` takes it, and the degrees of freedom.

        To test another difference, each mean is moved in proportion to its variance.
        """
        middle = (self.tau + other.tau) / 2
        own_variance, other_variance = (own.variances(middle, False)[0] for own in (self, other))
        share = own_variance / (own_variance + other_variance)

        def error(shift: Array) -> Array:
            tried = self.tau + share * shift, other.tau - (1 - share) * shift
            own, pooled = _variances([self, other], tried)
            return np.sqrt(np.maximum(own[0] + own[1], pooled[0] + pooled[1]))

        degrees_of_freedom = np.minimum(self.degrees_of_freedom, other.degrees_of_freedom)
        return self.tau - other.tau, error, degrees_of_freedom

    def _error(self, shift: Array) -> Array:
        variance = np.maximum(*self.variances(self.tau + shift, on_the_way=False))
        # A survey's subgroups may be opposed, which leaves each less than its own variance.
        return np.sqrt(np.maximum(variance + self.common, variance / 4))


def joint_pvalues(subgroups: Sequence[CoupleMeans], constant: bool) -> Array:
    """By couple: of a mean that is `constant` over the subgroups, or else 0 in them all.

    A subgroup in which the couple has no tau is left out.
    """
    if constant and len(subgroups) == 2:
        return subgroups[0].pvalue_against(subgroups[1])
    if not constant and len(subgroups) == 1:
        return subgroups[0].pvalue()
    taus = np.array([own.tau for own in subgroups])
    known = np.isfinite(taus)
    taus = np.nan_to_num(taus)

    def precisions(null: Array) -> Array:
        variances = np.maximum(*_variances(subgroups, [null] * len(subgroups)))
        common = 0 if constant else np.maximum([own.common for own in subgroups], 0)
        return np.where(known, 1 / (variances + len(subgroups) * common), 0)

    null = np.zeros(taus.shape[1])
    if constant:
        weights = precisions(taus.sum(axis=0) / known.sum(axis=0).clip(1))
        null = np.sum(weights * taus, axis=0) / weights.sum(axis=0).clip(1e-30)
    statistic = np.sum(precisions(null) * (taus - null) ** 2, axis=0)
    df = known.sum(axis=0) - constant
    df = np.where(df > 0, df, np.nan)
    each = np.where(known, [own.degrees_of_freedom for own in subgroups], np.inf)
    if np.isinf(each).all():
        return special.chdtrc(df, statistic)
    return special.fdtrc(df, each.min(axis=0), statistic / df)


def _variances(subgroups: Sequence[CoupleMeans], taus: Sequence[Array]) -> tuple[Array, Array]:
    """By (subgroup, couple): its own variance at its tau, and the one that all the rows show.

    The second is that of a permutation test. It pools the rows' squares, relative to what their
    weights and ties imply, so that a small subgroup's statistic is not bounded by its own rows.
    """
    each = [own.variances(tau, on_the_way=True) for own, tau in zip(subgroups, taus, strict=True)]
    variances, squares = (np.array(own) for own in zip(*each, strict=True))
    implied = np.array([own.shared + own.single for own in subgroups])
    known = np.isfinite(squares)
    rows = known * np.array([own.rows for own in subgroups], np.float32)
    ratios = np.where(known, rows * squares / implied, 0)
    return variances, implied * (ratios.sum(axis=0) / np.maximum(rows.sum(axis=0), 1))


def _inverted(
    estimate: Array,
    error: Callable[[Array], Array],
    most: float,
    level: float,
    degrees_of_freedom: Array,
) -> tuple[Array, Array, Array]:
    """The values within ±`most` that are not rejected, and the p-value of 0.

    `error` gives the standard error, if the truth were the estimate plus a shift.
    """
    # Student's quantiles are slow, and smooth in the inverse of their degrees of freedom.
    quantiles = -special.stdtrit(1 / _INVERSE_DEGREES, (1 - level) / 2)
    critical = np.exp(np.interp(1 / degrees_of_freedom, _INVERSE_DEGREES, np.log(quantiles)))
    at_estimate = critical * error(np.zeros(len(estimate)))
    ends = []
    for side in (-1, 1):
        # The distances that are known to be held and rejected, and how far each is from a root.
        inner, inner_excess = np.zeros(len(estimate)), at_estimate
        outer = most - side * estimate
        outer_excess = critical * error(side * outer) - outer
        is_open = outer_excess >= 0
        outer_excess = np.where(is_open, -1, outer_excess)
        for _ in range(_ROOT_STEPS):
            tried = inner + (outer - inner) * inner_excess / (inner_excess - outer_excess)
            excess = critical * error(side * tried) - tried
            held = excess >= 0
            inner, inner_excess = np.where(held, (tried, excess), (inner, inner_excess))
            outer, outer_excess = np.where(held, (outer, outer_excess), (tried, excess))
        ends.append(np.where(is_open, side * most, estimate + side * tried))
    return ends[0], ends[1], _pvalue(estimate / error(-estimate), degrees_of_freedom)


def _pvalue(statistic: Array, degrees_of_freedom: Array) -> Array:
    if np.isinf(degrees_of_freedom).all():
        return 2 * special.ndtr(-np.abs(statistic))
    return 2 * special.stdtr(degrees_of_freedom, -np.abs(statistic))
