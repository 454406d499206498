"""Design effects: how groups, time or a survey change the interval of a subgroup's own mean.

They are measured on parts of the rows: all of them, each label, and each quarter of a numeric
covariate. A subgroup then takes the effects of the parts that it lies in. Every array's first axis
is the curve.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.model.variance import (
    PRIOR_UNITS,
    contrast_degrees,
    lifted,
    restoring,
    share_of_pairs,
)
from ckt_dask.pairs.scores import TINY, DesignEffects, Scores, Units
from ckt_dask.rows.tables import Points

QUARTERS = 4
# In a survey, a part has at least this share of its rows' variance to itself.
_LEAST_OWN = 0.1


@dataclass(frozen=True)
class PartSums:
    """These add over blocks of rows.

    `totals` is by (residual or weight or rows' variance or pairs' own variance, curve, part). Each
    of `by_unit` is by (residual or weight, curve, unit, part).
    """

    totals: Array
    by_unit: tuple[Array, ...]

    def __add__(self, other: "PartSums") -> "PartSums":
        by_unit = tuple(map(np.add, self.by_unit, other.by_unit))
        return PartSums(self.totals + other.totals, by_unit)


@dataclass(frozen=True)
class Parts:
    """All the rows, the quarters between each axis's `edges`, then each category's `labels`."""

    edges: tuple[Array, ...]
    labels: Array

    @classmethod
    def of(cls, sample: Points, labels: Array, n_axes: int) -> "Parts":
        shares = np.arange(1, QUARTERS) / QUARTERS
        return cls(tuple(np.quantile(z, shares) for z in sample.z.T[:n_axes]), labels)

    @property
    def sizes(self) -> list[int]:
        """The number of parts of the whole, and of each covariate."""
        return [1, *[QUARTERS] * len(self.edges), *(self.labels.max(axis=0) + 1).tolist()]

    @property
    def by_covariate(self) -> list[Array]:
        """The numbers of the parts of the whole, and of each covariate."""
        return np.split(np.arange(sum(self.sizes)), np.cumsum(self.sizes)[:-1])

    def membership(self, points: Points) -> sparse.csr_array:
        """By (point, part)."""
        quarters = [np.searchsorted(own, z) for own, z in zip(self.edges, points.z.T, strict=False)]
        parts = np.column_stack([0 * points.level, *quarters, self.labels[points.level]])
        parts += np.cumsum([0, *self.sizes[:-1]])
        entries = np.ones(parts.size), parts.ravel(), np.arange(len(points) + 1) * parts.shape[1]
        return sparse.csr_array(entries, (len(points), sum(self.sizes)))

    def add_up(self, scores: Scores, tau: Array, tau_of_rows: Array) -> PartSums:
        """Around a curve with this `tau` at the points, and at those of the rows' moments."""
        rows = scores.moments
        at_points = self.membership(scores.points)
        at_rows = at_points if rows.points is scores.points else self.membership(rows.points)
        totals = [
            (scores.signed - tau * scores.weight) @ at_points,
            scores.weight @ at_points,
            rows.observed(tau_of_rows) @ at_rows,
            (rows.single * (1 - tau_of_rows**2)) @ at_rows,
        ]
        gain = np.ones(tau_of_rows.shape)
        by_unit = (np.array(own.totals(at_rows, gain, tau_of_rows)) for own in scores.units)
        return PartSums(np.array(totals), tuple(by_unit))

    def design_effects(self, sums: PartSums, kinds: list[Units], reach: int) -> DesignEffects:
        """For these `kinds` of unit, and this `Scores.reach`."""
        by_covariate = self.by_covariate
        is_survey = kinds[0].sampling is not None
        of_parts = _survey_variances if is_survey else _variances
        weight = np.maximum(sums.totals[1], TINY)
        of_rows = np.maximum(sums.totals[2], 1e-12 * weight**2 + TINY)

        variances, degrees = [], []
        for kind, by_unit in zip(kinds, sums.by_unit, strict=True):
            each = [
                of_parts(kind, by_unit[..., own], sums.totals[..., own], of_rows[:, own], reach)
                for own in by_covariate
            ]
            variance, degrees_of_freedom = np.concatenate(each, axis=2)
            variances.append(variance)
            degrees.append(degrees_of_freedom)
        # Groups and time each count the rows' own variance (Thompson 2011).
        variance = np.sum(variances, axis=0) - (len(kinds) - 1) * of_rows
        variance = np.maximum(variance, np.min(variances, axis=0))

        shared = np.zeros(weight.shape)
        for own in by_covariate[1:]:
            # What the whole has beyond its parts' own variances is their covariance.
            excess = variance[:, 0] - variance[:, own].sum(axis=1)
            if not is_survey and all(kind.waves is None for kind in kinds):
                most = _most_covariance(sums.by_unit[0][1][..., own], variance[:, own])
                excess = np.minimum(excess, most)
            products = weight[:, 0] ** 2 - np.sum(weight[:, own] ** 2, axis=1)
            products = np.maximum(products, 1e-3 * weight[:, 0] ** 2 + TINY)
            shared[:, own] = (excess / products)[:, None]
        if is_survey:
            for own in by_covariate[1:]:
                shared[:, own] = _shared_within(
                    variance[:, own], shared[:, own], of_rows[:, own], sums.totals[1][:, own]
                )
            ratio = (variance - shared * weight**2) / of_rows
        else:
            shared = shared.clip(0)
            least = np.minimum(variance, of_rows)
            ratio = np.maximum(variance - shared * weight**2, least) / of_rows
        degrees_of_freedom = np.min(degrees, axis=0)

        # A bin may lie anywhere along a numeric covariate, so its quarters are pooled.
        for own in by_covariate[1 : 1 + len(self.edges)]:
            share = of_rows[:, own] / of_rows[:, own].sum(axis=1, keepdims=True)
            pooled = (
                (ratio, degrees_of_freedom, shared) if is_survey else (ratio, degrees_of_freedom)
            )
            for array in pooled:
                array[:, own] = np.sum(share * array[:, own], axis=1, keepdims=True)
        return DesignEffects(np.where(sums.totals[1] > 0, ratio, 1), shared, degrees_of_freedom)

    def steadied(self, effects: DesignEffects, sums: PartSums) -> DesignEffects:
        """One effect for all directions of a survey's curves, which leaves their mean its own.

        The largest among single parts is mostly chance, so each covariate's are pooled first.
        """
        _, weight, of_rows, _ = np.maximum(sums.totals, TINY)
        ratios = [
            np.average(effects.ratio[:, own], axis=1, weights=of_rows[:, own], keepdims=True)
            for own in self.by_covariate[1:] or self.by_covariate
        ]
        ratio = np.max(ratios, axis=0)
        excess = (effects.ratio[:, :1] - ratio) * of_rows[:, :1]
        shared = excess / np.maximum(weight[:, :1] ** 2, TINY)
        return DesignEffects(ratio, shared, effects.degrees_of_freedom[:, :1])


def _most_covariance(weights: Array, variance: Array) -> Array:
    """Between parts with this `variance`, from the groups' `weights` by (curve, unit, part).

    Parts covary only as far as the same groups lie in them. Anything more is chance, and would be
    taken off the variance of their difference.
    """

    def between(values: Array) -> Array:
        return values.sum(axis=-1) ** 2 - np.sum(values**2, axis=-1)

    overlap = between(np.abs(weights)).sum(axis=1)
    overlap /= np.maximum(between(np.linalg.norm(weights, axis=1)), TINY)
    return overlap.clip(0, 1) * between(np.sqrt(variance))


def _variances(kind: Units, by_unit: Array, totals: Array, of_rows: Array, reach: int) -> Array:
    """For the parts of one covariate: the variance of each one's residual, and its df.

    Each part has a sandwich about its own mean. As in `model.variance`, it is moderated towards a
    model in which a unit's rows share an effect, of one size in all these parts.
    """
    residual, weight = totals[:2]
    sums, weights = by_unit
    sums = sums - weights * (residual / np.maximum(weight, TINY))[:, None]
    sums = sums / reach if kind.closed else sums
    squares = np.sum((weights / reach) ** 2, axis=1)
    n_units = np.clip(weight**2 / np.maximum(squares, TINY), 1, sums.shape[1])

    shares_pairs = reach > 1 and kind.waves is None and not kind.closed
    if kind.waves is None:
        sandwich = np.sum(sums**2, axis=1)
    else:
        sandwich = np.sum((kind.factor * kind.waves @ sums) ** 2, axis=1)
        n_units = np.maximum(n_units * len(kind.waves) / sums.shape[1], 1)
    own_degrees = n_units - 1
    sandwich *= (n_units / np.maximum(own_degrees, 0.5)) ** (1 + shares_pairs)
    sandwich = np.maximum(sandwich - shares_pairs * totals[3], 0)

    trust = own_degrees / (own_degrees + PRIOR_UNITS)
    excess = np.sum(trust * (sandwich - of_rows), axis=1, keepdims=True)
    effect = excess.clip(0) / np.maximum(np.sum(trust * squares, axis=1, keepdims=True), TINY)
    variance = trust * sandwich + (1 - trust) * (of_rows + effect * squares)

    most = max(min(kind.n_units, sums.shape[1] if kind.waves is None else len(kind.waves)) - 1, 1)
    borrowed = np.minimum(own_degrees.sum(axis=1, keepdims=True) - own_degrees, PRIOR_UNITS)
    return np.array([variance, np.clip(own_degrees + borrowed, 1, most)])


def _survey_variances(
    kind: Units, by_unit: Array, totals: Array, of_rows: Array, reach: int
) -> Array:
    """As `_variances`, from a survey's contrasts. Each part has the design's own variance."""
    residual, weight, _, twice = totals
    sums, weights = by_unit[:, :, : kind.n_units]
    sums = sums - weights * (residual / np.maximum(weight, TINY))[:, None]
    sums = sums / reach if kind.closed else sums
    moved, masses = np.split(by_unit[1] / reach, 2, axis=1)

    shares_pairs = reach > 1 and not kind.closed
    leverage = moved**2 / np.maximum(weight[:, None] * masses, TINY)
    sandwich = np.sum(sums**2 * restoring(leverage, 1 + shares_pairs), axis=1)
    if shares_pairs:
        sandwich -= share_of_pairs(sandwich, of_rows, twice) * twice
    own_degrees = contrast_degrees(moved, masses, weight)
    return np.array([lifted(sandwich, of_rows, own_degrees), np.maximum(own_degrees, 1)])


def _shared_within(variance: Array, covariance: Array, of_rows: Array, weight: Array) -> Array:
    """For the parts of one covariate in a survey: what each has in common with the others.

    That is their mean `covariance`, unless a part would be left with next to no variance of its
    own. What it needs is then taken from the others' own, so that two parts' difference keeps the
    design's variance, as each part does.
    """
    per_square = np.divide(1, weight**2, out=np.zeros(weight.shape), where=weight**2 > TINY)
    whole = variance * per_square
    own = (whole - np.maximum(covariance, -whole)) * (per_square > 0)
    least = _LEAST_OWN * np.minimum(variance, of_rows) * per_square
    spare = np.maximum(own - least, 0)
    kept = np.maximum(np.sum(own - least, axis=1), 0) / np.maximum(spare.sum(axis=1), TINY)
    return whole - least - kept[:, None] * spare
