"""Compare the families on held-out ranks: their likelihoods, and the tails that they predict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ckt_dask.copulas import elliptical
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.names import ELLIPTICAL
from ckt_dask.curves.matrix import list_couples
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array

SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3])
CORNERS = ("both low", "both high", "first low, second high", "first high, second low")
_TAUS = np.linspace(-0.99, 0.99, 100)
_FEWEST_ROWS = 30
# A tail is misfitted if it is off by so many standard errors, and by this share.
_MISFIT_ERRORS, _MISFIT_SHARE = 3.5, 0.15


@dataclass(frozen=True)
class HeldOut:
    """Each row's `ranks`, and each couple's `tau` there, from fits without the row's `fold`."""

    ranks: Array
    tau: Array
    weight: Array
    unit: Array
    fold: Array

    def mean(self, by_row: Array) -> tuple[float, float]:
        """The weighted mean over the rows, and its standard error from the units."""
        share = self.weight / self.weight.sum()
        mean = float(share @ by_row)
        return mean, float(np.linalg.norm(np.bincount(self.unit, share * (by_row - mean))))


@dataclass(frozen=True)
class Comparison:
    """Each family's best `shapes`, its `scores`, and the `errors` of their gaps to the best one.

    `observed` is by (mean or standard error, corner, share), and `expected` by (family, corner,
    share): the chance that both variables are in their outer share, over the rows and couples.
    """

    names: tuple[str, ...]
    shapes: tuple[int, ...]
    scores: Array
    errors: Array
    observed: Array
    expected: Array

    def __post_init__(self) -> None:
        # These may come from a file.
        each, table = (len(self.names),), (len(CORNERS), len(SHARES))
        shapes = self.scores.shape, self.errors.shape, self.observed.shape, self.expected.shape
        if shapes != (each, each, (2, *table), each + table):
            raise ValueError("the families' scores do not fit their names")

    def family(self, name: str) -> Family:
        """With "auto", the best one. Student's must beat the Gaussian, its limit, beyond noise."""
        best = self.names[self.scores.argmax()]
        if best == "student" and self.scores.max() - self.scores[0] < self.errors[0]:
            best = "gaussian"
        name = best if name == "auto" else name
        return Family(name, self.shapes[self.names.index(name)])

    def misfits(self, name: str) -> list[str]:
        """A warning if held-out rows contradict the family in some corner."""
        (observed, error), expected = self.observed, self.expected[self.names.index(name)]
        gap = np.abs(observed - expected)
        off = np.where(gap > _MISFIT_SHARE * expected, gap / np.maximum(error, 1e-300), 0)
        if off.max() < _MISFIT_ERRORS:
            return []
        corner, share = at = np.unravel_index(off.argmax(), off.shape)
        return [
            f"The {name} copula misses a tail. In {observed[at]:.2%} of the held-out rows a couple "
            f"lies in its outer {SHARES[share]:.0%} ({CORNERS[corner]}), where the copula expects "
            f"{expected[at]:.2%}. Its joint probabilities are off by as much: see its plot."
        ]


def compare_families(held: HeldOut, names: Sequence[str]) -> Comparison:
    """With more than two variables, a row's score is the mean over its couples."""
    couples = list_couples(held.ranks.shape[1])
    usable = ~np.isnan(held.ranks[:, couples].sum(axis=2) + held.tau)
    if np.sum(kept := usable.any(axis=1)) < _FEWEST_ROWS:
        raise InputError(
            f"Only {kept.sum()} rows have two of the variables, too few to check a copula on: it "
            f"takes {_FEWEST_ROWS}. Pass more rows, or variables that overlap."
        )
    arrays = np.nan_to_num(held.ranks, nan=0.5), np.nan_to_num(held.tau), held.weight
    held = HeldOut(*(x[kept] for x in (*arrays, held.unit, held.fold)))
    share = usable[kept] / usable[kept].sum(axis=1, keepdims=True)
    families, by_row = zip(*(_best_variant(held, share, name) for name in names), strict=True)
    scores = np.array([held.mean(own)[0] for own in by_row])
    errors = np.array([held.mean(own - by_row[scores.argmax()])[1] for own in by_row])
    expected = np.array([_expected(held, share, family) for family in families])
    observed = _observed(held, share)
    # A corner that happens to hold no row is not thereby known to be empty.
    least = np.sqrt(expected[scores.argmax()] * np.sum((share.T * held.weight) ** 2))
    observed[1] = np.maximum(observed[1], least / held.weight.sum())
    shapes = tuple(family.shape for family in families)
    return Comparison(tuple(names), shapes, scores, errors, observed, expected)


def _best_variant(held: HeldOut, share: Array, name: str) -> tuple[Family, Array]:
    """The best shape, and each row's score under the shape that the other folds prefer."""
    variants = Family.variants(name)
    by_row = np.array([np.sum(_log_densities(held, own) * share, axis=1) for own in variants])
    by_fold = np.array([np.bincount(held.fold, own * held.weight) for own in by_row])
    preferred = (by_fold.sum(axis=1, keepdims=True) - by_fold).argmax(axis=0)
    return variants[by_fold.sum(axis=1).argmax()], by_row[
        preferred[held.fold], np.arange(len(share))
    ]


def _log_densities(held: HeldOut, family: Family) -> Array:
    """By (row, couple). No rank is taken as more extreme than so many rows can show."""
    u = np.clip(held.ranks, 0.5 / len(held.ranks), 1 - 0.5 / len(held.ranks))
    if family.name not in ELLIPTICAL:
        return np.log(np.maximum(family.apply("pdf", u, held.tau[:, 0]), 1e-300))[:, None]
    scores, (first, second) = elliptical.to_scores(u, family.freedom), list_couples(u.shape[1]).T
    rho = family.parameter(held.tau)
    return elliptical.log_density(scores[:, first], scores[:, second], rho, family.freedom)


def _observed(held: HeldOut, share: Array) -> Array:
    first, second = list_couples(held.ranks.shape[1]).T

    @cache
    def outer(q: float, high: bool) -> Array:
        return held.ranks > 1 - q if high else held.ranks < q

    def chance(q: float, one: bool, other: bool) -> tuple[float, float]:
        return held.mean(np.sum(share * (outer(q, one)[:, first] & outer(q, other)[:, second]), 1))

    sides = (False, False), (True, True), (False, True), (True, False)
    return np.moveaxis(np.array([[chance(q, *own) for q in SHARES] for own in sides]), 2, 0)


def _expected(held: HeldOut, share: Array, family: Family) -> Array:
    nearest = np.searchsorted((_TAUS[1:] + _TAUS[:-1]) / 2, held.tau.ravel())
    weight = np.bincount(nearest, (share * held.weight[:, None]).ravel(), len(_TAUS))
    return np.column_stack([family.corners(q, _TAUS) @ weight / weight.sum() for q in SHARES])
