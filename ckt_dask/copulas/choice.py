"""Compare the families on held-out ranks: their likelihoods, and the tails that they predict."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ckt_dask.copulas.densities import couples_log_densities
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.names import SKEWED
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import list_couples
from ckt_dask.rows.tables import Arrays

SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3])
CORNERS = ("both low", "both high", "first low, second high", "first high, second low")
_TAUS = np.linspace(-0.99, 0.99, 100)
_FEWEST_ROWS, _MOST_RIVALS = 30, 5
# A family must beat the simpler one that it nearly equals by so many standard errors. The skewed
# one is the best of many variants, so it needs more. Clayton's and Joe's are near mirror images.
_SIMPLER = {SKEWED: ("student", 1.5), "student": ("gaussian", 1.0)}
_MIRRORS = {"clayton": "joe", "joe": "clayton"}


@dataclass(frozen=True)
class HeldOut(Arrays):
    """Each row's `ranks`, and each couple's `tau` there, from fits without the row's `fold`.

    A value on a point mass stands for the ranks within `reach` of its own. `x` has the covariates.
    """

    ranks: Array
    tau: Array
    weight: Array
    unit: Array
    fold: Array
    reach: Array
    x: Array

    def mean(self, by_row: Array) -> tuple[float, float]:
        return mean_and_error(by_row, self.weight, self.unit)


def mean_and_error(by_row: Array, weight: Array, unit: Array) -> tuple[float, float]:
    """The weighted mean over the rows, and its standard error from the units."""
    share = weight / weight.sum()
    mean = float(share @ by_row)
    return mean, float(np.linalg.norm(np.bincount(unit, share * (by_row - mean))))


def counting_rows(weight: Array) -> Array:
    """The weights, scaled to add up to the number of rows that they are worth."""
    return weight * weight.sum() / (weight @ weight)


@dataclass(frozen=True)
class Comparison:
    """Each family's best `shapes`, its `scores`, and the `errors` of their gaps to the best one.

    `observed` is by (mean or standard error, corner, share), and `expected` by (family, corner,
    share): the chance that both variables are in their outer share, over the rows and couples.
    `variants` has each family's `turned` and `skew`. `rivals` are the fields of the variants that
    came closest to the one in use, each with how many standard errors away the rows put it.
    """

    names: tuple[str, ...]
    shapes: tuple[int, ...]
    scores: Array
    errors: Array
    observed: Array
    expected: Array
    variants: tuple[tuple[bool, float], ...] = ()
    rivals: tuple[tuple[tuple[Any, ...], float], ...] = ()

    def __post_init__(self) -> None:
        # These may come from a file.
        each, table = (len(self.names),), (len(CORNERS), len(SHARES))
        shapes = self.scores.shape, self.errors.shape, self.observed.shape, self.expected.shape
        if shapes != (each, each, (2, *table), each + table):
            raise ValueError("the families' scores do not fit their names")

    def family(self, name: str) -> Family:
        """Its best variant."""
        index = self.names.index(name)
        return Family(name, self.shapes[index], *(self.variants[index] if self.variants else ()))


@dataclass(frozen=True)
class Trial:
    """Some families on the `held` rows. A row's score is the mean over its couples, by `share`."""

    held: HeldOut
    share: Array
    names: Sequence[str]

    @cached_property
    def scores(self) -> dict[Family, Array]:
        """For each of the families' variants, by row."""
        variants = (own for name in self.names for own in _variants(name, self.held.tau))
        return {own: np.sum(self.densities(own) * self.share, axis=1) for own in variants}

    def densities(self, family: Family) -> Array:
        """Logarithms, by (row, couple). No rank is taken as more extreme than the rows can show."""
        held = self.held
        least, reach = 0.5 / len(held.ranks), held.reach * (SKEWED not in self.names)
        ranks = np.where(reach > 0, held.ranks, held.ranks.clip(least, 1 - least))
        return couples_log_densities(family, held.tau, np.array([ranks - reach, ranks + reach]))


def trial_of(held: HeldOut, names: Sequence[str]) -> Trial:
    """On the rows that have a couple."""
    couples = list_couples(held.ranks.shape[1])
    usable = ~np.isnan(held.ranks[:, couples].sum(axis=2) + held.tau)
    if np.sum(kept := usable.any(axis=1)) < _FEWEST_ROWS:
        raise InputError(
            f"Only {kept.sum()} rows have two of the variables, too few to check a copula on: it "
            f"takes {_FEWEST_ROWS}. Pass more rows, or variables that overlap."
        )
    arrays = np.nan_to_num(held.ranks, nan=0.5), np.nan_to_num(held.tau), held.weight
    others = held.unit, held.fold, np.nan_to_num(held.reach), held.x
    held = HeldOut(*(own[kept] for own in (*arrays, *others)))
    return Trial(held, usable[kept] / usable[kept].sum(axis=1, keepdims=True), names)


def compare_families(trial: Trial, wanted: str) -> tuple[Family, Comparison]:
    """The `wanted` family's best variant, or with "auto" the best of all, and the comparison."""
    held, share, names, tried = trial.held, trial.share, trial.names, trial.scores
    families, by_row = zip(*(_best_variant(held, tried, name) for name in names), strict=True)
    scores = np.array([held.mean(own)[0] for own in by_row])
    errors = np.array([held.mean(own - by_row[scores.argmax()])[1] for own in by_row])
    expected = np.array([_expected(held, share, family) for family in families])
    observed = _observed(held, share)
    # A corner that happens to hold no row is not thereby known to be empty.
    least = np.sqrt(expected[scores.argmax()] * np.sum((share.T * held.weight) ** 2))
    observed[1] = np.maximum(observed[1], least / held.weight.sum())
    shapes = tuple(family.shape for family in families)
    variants = tuple((family.turned, family.skew) for family in families)
    each = {own.name: (own, rows) for own, rows in zip(families, by_row, strict=True)}
    chosen = each[
        _simplest(held, each, names[int(scores.argmax())]) if wanted == "auto" else wanted
    ][0]
    others = {own: rows for own, rows in tried.items() if wanted in ("auto", own.name)}
    found = scores, errors, observed, expected, variants, _rivals(held, others, chosen)
    return chosen, Comparison(tuple(names), shapes, *found)


def _variants(name: str, tau: Array) -> list[Family]:
    """Without those that differ only for a sign that tau never has."""
    each = Family.variants(name)
    if each[0].for_many:
        return each
    negative, positive = (tau < 0).any(), (tau >= 0).any()
    return [own for own in each if (negative or own.shape < 270) and (positive or not own.turned)]


def _simplest(held: HeldOut, each: dict[str, tuple[Family, Array]], best: str) -> str:
    def beats(name: str, other: str, errors: float) -> bool:
        gap, error = held.mean(each[name][1] - each[other][1])
        return gap >= errors * error

    while best in _SIMPLER and not beats(best, *_SIMPLER[best]):
        best = _SIMPLER[best][0]
    mirror = _MIRRORS.get(best)
    if mirror and each[best][0].turned and not each[mirror][0].turned:
        return best if beats(best, mirror, 1.0) else mirror
    return best


def _rivals(
    held: HeldOut, tried: dict[Family, Array], chosen: Family
) -> tuple[tuple[tuple[Any, ...], float], ...]:
    """A parameter that is k standard errors off loses a score of k / 2 of the loss's own."""
    gaps = {own: held.mean(tried[chosen] - rows) for own, rows in tried.items() if own != chosen}
    away = {own: max(2 * gap / error, 0.0) for own, (gap, error) in gaps.items() if error > 0}
    # Of those within two standard errors, the farthest tell how wrong the choice may be.
    closest = sorted(away, key=lambda own: abs(away[own] - 2))[:_MOST_RIVALS]
    return tuple((astuple(own), away[own]) for own in closest)


def _best_variant(held: HeldOut, tried: dict[Family, Array], name: str) -> tuple[Family, Array]:
    """The best shape, and each row's score under the shape that the other folds prefer."""
    variants = [own for own in tried if own.name == name]
    by_row = np.array([tried[own] for own in variants])
    by_fold = np.array([np.bincount(held.fold, own * held.weight) for own in by_row])
    preferred = (by_fold.sum(axis=1, keepdims=True) - by_fold).argmax(axis=0)
    scores = by_row[preferred[held.fold], np.arange(len(held.fold))]
    return variants[by_fold.sum(axis=1).argmax()], scores


def _observed(held: HeldOut, share: Array) -> Array:
    first, second = list_couples(held.ranks.shape[1]).T

    @cache
    def outer(q: float, high: bool) -> Array:
        return held.ranks > 1 - q if high else held.ranks < q

    @cache
    def hidden(q: float, high: bool) -> Array:
        """By variable, whether a point mass often hides which rows are in the outer share."""
        return np.mean(np.abs(held.ranks - (1 - q if high else q)) < held.reach, axis=0) > q / 20

    def chance(q: float, one: bool, other: bool) -> tuple[float, float]:
        if hidden(q, one)[first].any() or hidden(q, other)[second].any():
            return np.nan, np.nan
        return held.mean(np.sum(share * (outer(q, one)[:, first] & outer(q, other)[:, second]), 1))

    sides = (False, False), (True, True), (False, True), (True, False)
    return np.moveaxis(np.array([[chance(q, *own) for q in SHARES] for own in sides]), 2, 0)


def _expected(held: HeldOut, share: Array, family: Family) -> Array:
    nearest = np.searchsorted((_TAUS[1:] + _TAUS[:-1]) / 2, held.tau.ravel())
    weight = np.bincount(nearest, (share * held.weight[:, None]).ravel(), len(_TAUS))
    return np.column_stack([family.corners(q, _TAUS) @ weight / weight.sum() for q in SHARES])
