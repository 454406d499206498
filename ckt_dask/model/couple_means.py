"""Many couples' own means over some rows, with score tests and the intervals that invert them.

A table of millions of couples needs p-values that hold down to 1e-8 on fifty rows, also where a few
rows carry a whole couple, as with sparse counts. So a tau is tested with the variance that the
rows show around that tau, and not around their own mean (Fieller 1954). A sum that is normalised in
this way has tails no heavier than the normal law's (Efron 1969). Rows can also agree by chance, so
the variance is never less than their weights and ties imply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.model.inversion import Error, held_values, on_the_way, two_sided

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

    def variances(self, tau: Array, is_bounded: bool) -> tuple[Array, Array]:
        """If the true mean were this `tau`: the variance, and the rows' squares around it.

        The squares also count each row's distance from that tau, which bounds a statistic by the
        root of the rows. Neither has the common part.

        Unless the statistic `is_bounded` in that way, the variance is taken `on_the_way`.
        """
        distance = (self.tau - tau).astype(np.float32)
        squares = self.observed + distance * (2 * self.cross + distance * self.spread)
        per_row = 1 / np.maximum(self.rows, 1, dtype=np.float32)
        size = tau if is_bounded else on_the_way(tau, self.tau)
        left = np.maximum(1 - np.square(size, dtype=np.float32), 0)
        implied = (self.shared * left + self.single) * left
        variance = np.maximum(implied, squares - distance**2 * per_row)
        # Next to 1, a mean is as unsure as one that a single row moves.
        return np.maximum(variance, per_row**2), squares

    def interval(self, level: float) -> tuple[Array, Array, Array]:
        """Its two ends, and the p-value of a mean of 0."""
        return _inverted(self.tau, self._error, 1, level, self.degrees_of_freedom)

    def pvalue(self) -> Array:
        """Of a mean of 0."""
        return two_sided(self.tau / self._error(-self.tau), self.degrees_of_freedom)

    def less(self, other: "CoupleMeans", level: float) -> tuple[Array, Array, Array]:
        """As `interval`, for the difference."""
        difference, error, degrees_of_freedom = self._against(other)
        return _inverted(difference, error, 2, level, degrees_of_freedom)

    def pvalue_against(self, other: "CoupleMeans") -> Array:
        """Of no difference."""
        difference, error, degrees_of_freedom = self._against(other)
        return two_sided(difference / error(-difference), degrees_of_freedom)

    def _against(self, other: "CoupleMeans") -> tuple[Array, Error, Array]:
        """The difference, its standard error as `_inverted` takes it, and the degrees of freedom.

        To test another difference, each mean is moved in proportion to its variance.
        """
        middle = (self.tau + other.tau) / 2
        own_variance, other_variance = (own.variances(middle, True)[0] for own in (self, other))
        share = own_variance / (own_variance + other_variance)

        def error(shift: Array) -> Array:
            tried = self.tau + share * shift, other.tau - (1 - share) * shift
            own, pooled = _variances([self, other], tried)
            return np.sqrt(np.maximum(own[0] + own[1], pooled[0] + pooled[1]))

        degrees_of_freedom = np.minimum(self.degrees_of_freedom, other.degrees_of_freedom)
        return self.tau - other.tau, error, degrees_of_freedom

    def _error(self, shift: Array) -> Array:
        variance = np.maximum(*self.variances(self.tau + shift, is_bounded=True))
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
    each = [own.variances(tau, is_bounded=False) for own, tau in zip(subgroups, taus, strict=True)]
    variances, squares = (np.array(own) for own in zip(*each, strict=True))
    implied = np.array([own.shared + own.single for own in subgroups])
    known = np.isfinite(squares)
    rows = known * np.array([own.rows for own in subgroups], np.float32)
    ratios = np.where(known, rows * squares / implied, 0)
    return variances, implied * (ratios.sum(axis=0) / np.maximum(rows.sum(axis=0), 1))


def _inverted(
    estimate: Array,
    error: Error,
    most: float,
    level: float,
    degrees_of_freedom: Array,
) -> tuple[Array, Array, Array]:
    """As `held_values`, and the p-value of 0."""
    # Student's quantiles are slow, and smooth in the inverse of their degrees of freedom.
    quantiles = -special.stdtrit(1 / _INVERSE_DEGREES, (1 - level) / 2)
    critical = np.exp(np.interp(1 / degrees_of_freedom, _INVERSE_DEGREES, np.log(quantiles)))
    lower, upper = held_values(estimate, error, critical, most)
    return lower, upper, two_sided(estimate / error(-estimate), degrees_of_freedom)
