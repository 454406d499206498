"""A sampling design as contrasts: sums of the rows' scores whose squares add up to the variance.

Each row enters a contrast with a factor. For replicate weights, that is how far the replicate moves
the row's weight. For strata, the contrasts set a stratum's units against each other, so that what
they have in common cancels. Nothing that follows needs to know which of the two it was.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.rows.subsets import salt_for

# Further contrasts are added to these with random signs. That keeps the variance unbiased, and
# moves a standard error by up to about 3%. Memory for sums by (cell, contrast) sets it.
MOST_CONTRASTS = 512

# By row: the number of a sum that it enters, and its factor there.
Entries = tuple[Array, Array]


@dataclass(frozen=True)
class DesignFacts:
    """What a fit keeps of its sampling design. A design has strata or replicates, and not both.

    Attributes
    ----------
    columns : the name of the strata's column, or those of the first and the last replicate.
    degrees_of_freedom : the independent contrasts. An interval has fewer if some weigh more.
    n_units : those in all the rows given, also in rows that were dropped.
    n_lone_units : the strata that have a single unit.
    rows_are_units : whether strata came without groups.
    """

    columns: tuple[str, ...]
    degrees_of_freedom: int
    n_strata: int = 0
    n_units: int = 0
    n_lone_units: int = 0
    rows_are_units: bool = False
    n_replicates: int = 0


@dataclass(frozen=True)
class SamplingDesign:
    """Turns each row's `Rows.sampled_as` into its factors in `n_contrasts` contrasts."""

    facts: DesignFacts
    n_contrasts: int

    @property
    def n_sums(self) -> int:
        """The contrasts, and then for each its mass: the same sum with the factors squared.

        A contrast cancels its rows' weights, so only its mass tells how much rests on it.
        """
        return 2 * self.n_contrasts

    def factors(self, sampled_as: Array) -> Iterator[Entries]:
        """The rows' entries in the contrasts, one of each row's at a time."""
        raise NotImplementedError

    def entries(self, sampled_as: Array | None) -> Iterator[Entries]:
        """As `factors`, for all the `n_sums` sums."""
        assert sampled_as is not None
        for contrast, factor in self.factors(sampled_as):
            yield contrast, factor
            yield self.n_contrasts + contrast, factor**2

    def members(self, sampled_as: Array | None) -> sparse.csr_array:
        """The `entries`, by (sum, row)."""
        numbers, factors = (np.array(own).T for own in zip(*self.entries(sampled_as), strict=True))
        n_rows, per_row = numbers.shape
        starts = per_row * np.arange(n_rows + 1)
        by_row = factors.ravel(), numbers.ravel(), starts
        members = sparse.csc_array(by_row, (self.n_sums, n_rows)).tocsr()
        members.eliminate_zeros()
        return members

    def likeness(self, sampled_as: Array | None, first: Array, second: Array) -> Array:
        """For pairs of rows: the cosine between their factors.

        It is 1 within a unit, -1 between a stratum's only two units, and 0 between strata.
        """
        by_row = self.members(sampled_as)[: self.n_contrasts].T.tocsr()
        length = np.sqrt((by_row * by_row).sum(axis=1))
        products = (by_row[first] * by_row[second]).sum(axis=1)
        return products / np.maximum(length[first] * length[second], 1e-300)


@dataclass(frozen=True)
class StratifiedDesign(SamplingDesign):
    """A row is sampled as the number of its unit. Stratum h has the units from `starts[h]` on.

    A stratum's n units are halved again and again, and each cut sets its two sides against each
    other. These n - 1 contrasts are orthonormal (a Haar basis), so their squares add up to the
    units' squared distances from their mean. With the factor n / (n - 1), that is the variance of
    the stratified jackknife. A lone unit is a contrast by itself, against the fit.
    """

    starts: Array

    @classmethod
    def of(cls, sizes: Array, name: str, rows_are_units: bool) -> "StratifiedDesign":
        """For strata with so many units each."""
        n_contrasts = int(_contrasts_in(sizes).sum())
        n_lone_units = int(np.count_nonzero(sizes == 1))
        # Where all units are lone, only the fit itself is left to take a degree of freedom.
        degrees_of_freedom = n_contrasts - (n_lone_units == len(sizes))
        facts = DesignFacts(
            (name,), degrees_of_freedom, len(sizes), int(sizes.sum()), n_lone_units, rows_are_units
        )
        return cls(facts, min(n_contrasts, MOST_CONTRASTS), np.append(0, np.cumsum(sizes)))

    def stratum_of(self, unit: Array) -> Array:
        return np.searchsorted(self.starts, unit, "right") - 1

    def renumbered(self, unit: Array) -> Array:
        """For rows that are units: numbers that follow their present order within each stratum."""
        stratum = self.stratum_of(unit)
        return self.starts[stratum] + ranks_within(stratum)

    def factors(self, sampled_as: Array) -> Iterator[Entries]:
        sizes = np.diff(self.starts)
        n_contrasts = _contrasts_in(sizes)
        stratum = self.stratum_of(sampled_as)
        first_contrast = (np.cumsum(n_contrasts) - n_contrasts)[stratum]
        rank = sampled_as - self.starts[stratum]
        size = sizes[stratum]
        correction = size / n_contrasts[stratum]

        # Each row's unit is among those from `low` up to `high`, which are yet to be cut.
        low = np.zeros(len(rank), np.int64)
        high = size
        for depth in range(max(int(sizes.max() - 1).bit_length(), 1)):
            cut = (low + high) // 2
            is_below = rank < cut
            own_side = np.where(is_below, cut - low, high - cut)
            other_side = high - low - own_side
            factor = np.sqrt(correction * other_side / own_side / (high - low))
            factor[is_below] *= -1
            if depth == 0:
                factor[size == 1] = 1
            contrast, sign = folded(first_contrast + np.maximum(cut - 1, 0))
            yield contrast, sign * factor
            low = np.where(is_below, low, cut)
            high = np.where(is_below, cut, high)


@dataclass(frozen=True)
class ReplicatedDesign(SamplingDesign):
    """A row is sampled as its factors themselves.

    `noise` is the mean of a row's squared factors, summed over the replicates. Under the right
    scale it is about 1, so that rows which have nothing in common get their own variance.
    """

    noise: float

    def factors(self, sampled_as: Array) -> Iterator[Entries]:
        for contrast, factor in enumerate(sampled_as.T):
            yield np.full(len(factor), contrast), np.ascontiguousarray(factor)


def folded(contrast: Array) -> Entries:
    """The sum that each of any number of contrasts goes into, and its sign there."""
    draws = uniforms(contrast.view(np.uint64), salt_for(0, "contrasts"))
    return contrast % MOST_CONTRASTS, np.where(draws < 0.5, -1.0, 1.0)


def ranks_within(label: Array) -> Array:
    """For each row, how many earlier ones have its label."""
    order = np.argsort(label, kind="stable")
    in_order = label[order]
    ranks = np.empty(len(label), np.int64)
    ranks[order] = np.arange(len(label)) - np.searchsorted(in_order, in_order)
    return ranks


def _contrasts_in(sizes: Array) -> Array:
    return np.maximum(sizes - 1, 1)
