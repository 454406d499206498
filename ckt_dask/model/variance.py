"""The covariance of a score, and its degrees of freedom: for rows, groups, time and surveys.

Each independent unit has one score, and the sandwich adds up their squares, corrected for leverage
as in Bell and McCaffrey (2002). That assumes least, but is noisy where few units carry the weight.
So it is moderated towards a working model, as in Smyth (2004). docs/method.md has the formulas.
Every array's first axis is the curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.scores import TINY, DesignEffects, Scores, Units
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import (
    Grams,
    diagonals,
    grams,
    is_costly,
    near_grams,
    quadratic_forms,
    traces,
)

# The working model counts as so many units for each number that is taken from the sandwich. With
# fewer, bands pinch where a few units happen to agree; with more, they follow the model where it
# is wrong. Set on benchmarks/dependence.py.
PRIOR_UNITS = 10.0
# Its scale, which is exact where tau is 0, counts as so many rows. With fewer, a few heavy rows
# that agree by chance narrow the band; with more, a matrix's mean on few rows keeps a wide one.
PRIOR_ROWS = 30.0
# A unit that is fitted all but exactly has no residual to scale up, so at least this share is left.
_LEAST_LEFT = 0.2
# Where leverages are costly, one that is estimated to be under this is not computed exactly. The
# estimate from so many probes errs by 35%. More of them would cost more time than they save.
_SMALL_LEVERAGE = 0.01
_N_PROBES = 16
# A costly working model may take weights that move any variance by this share at most, and that
# are themselves off by the second share at most. Smaller ones leave more points to be corrected.
_MODEL_ERROR = 0.02
_MOST_TOLERANCE = 0.5


class Equations(NamedTuple):
    """At some points: a score is the sum of gain x columns x (signed - tau x weight).

    `columns` is by (point, column) and starts with the constant 1. The others are by (curve,
    point), and `slope` is the derivative of tau in the linear predictor.
    """

    columns: Array
    gain: Array
    tau: Array
    slope: Array


# Gives the terms at some points, with their regions.
EquationsAt = Callable[[Points, Array], Equations]


@dataclass(frozen=True)
class ScoreCovariance:
    """Two estimates of a score's covariance, and the effective number of units behind them.

    `shift` is the score of `Scores.doubt`.
    """

    sandwich: Array
    model: Array
    n_units: Array
    degrees_of_freedom: Array
    shift: Array

    def trust(self, n_numbers: Array) -> Array:
        """The sandwich's share, when so many numbers are taken from it."""
        return (self.n_units / (self.n_units + PRIOR_UNITS * n_numbers + TINY))[:, None, None]

    def moderated(self, n_numbers: Array) -> Array:
        """The two mixed. The model's level is moderated already, so it is not lowered again."""
        trust = self.trust(n_numbers)
        level = np.minimum(self.sandwich[:, :1, :1] / np.maximum(self.model[:, :1, :1], TINY), 1)
        return trust * self.sandwich + (1 - trust * level) * self.model

    def with_doubt(self) -> "ScoreCovariance":
        added = self.shift[:, :, None] * self.shift[:, None, :]
        return replace(self, sandwich=self.sandwich + added, model=self.model + added)


@dataclass(frozen=True)
class ScoreSums:
    """All that a score's covariance needs of some rows. These add over blocks of rows.

    Attributes
    ----------
    sandwich, model : the rows' squared scores as they are (HC2), and as weights and ties imply.
    spread : the sum of each row's squared part in the model, for Satterthwaite's rule.
    twice : the covariance of the pairs' own noise, which both groups of a pair count.
    score, load : the sums of the columns times the residuals, and times the weights.
    information : the Hessian's own corner.
    shift : the score of `Scores.doubt`.
    by_unit : for each kind of unit, by (score or load, curve, unit, column).
    """

    sandwich: Array
    model: Array
    spread: Array
    twice: Array
    score: Array
    load: Array
    information: Array
    shift: Array
    by_unit: tuple[Array, ...]

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        names = [name for name in vars(self) if name != "by_unit"]
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return ScoreSums(**sums, by_unit=tuple(map(np.add, self.by_unit, other.by_unit)))


def score_covariance(
    scores: Scores,
    equations_at: EquationsAt,
    inverse: Array,
    fitted: bool = True,
    hessian: Grams | None = None,
) -> ScoreCovariance:
    """The sandwich is the sum over units of S S', for S a unit's total score.

    Over rows and groups it is less the sum over pairs of s s', which that counts twice. `inverse`
    is that of the penalised Hessian. Unless the columns were `fitted`, as in a score test, it only
    says which directions matter, and the units' scores are taken about their mean. The
    `hessian`, at the scores' points, saves time where the working model is much like it.
    """
    sums = score_sums(scores, equations_at, inverse if fitted else None, hessian)
    kinds = [own.kind for own in scores.units]
    covariance = covariance_from(sums, kinds, scores.reach, inverse, fitted)
    if scores.design is None:
        return covariance
    return _with_design_effects(covariance, scores.steady_design or scores.design, sums.load)


def score_sums(
    scores: Scores, equations_at: EquationsAt, inverse: Array | None, hessian: Grams | None = None
) -> ScoreSums:
    """With no `inverse` of the Hessian, only a mean is taken to have been fitted."""
    rows = scores.moments
    at_rows = equations_at(rows.points, rows.region)
    same_points = rows.points is scores.points
    at_points = at_rows if same_points else equations_at(scores.points, scores.region)

    columns, gain, tau, slope = at_rows
    own_weight = gain * rows.load_squared / np.maximum(rows.load, TINY)
    if inverse is None:
        leverage = own_weight / np.maximum(np.sum(gain * rows.load, axis=1, keepdims=True), TINY)
    else:
        leverage = _leverages(inverse, columns, own_weight * slope)
    observed = gain**2 * rows.observed(tau) * restoring(leverage, scores.reach)
    # A row that pulls the fit to itself must not make its own noise look small.
    expected = gain**2 * rows.expected(tau * (1 - leverage.clip(0, 1)))
    spread = rows.spread(expected).sum(axis=1)

    tolerance = np.full(len(scores), _MODEL_ERROR)
    if hessian is not None and inverse is not None and not scores.units:
        # Of many independent rows, the model has only a small share in the covariance.
        n_rows = expected.sum(axis=1) ** 2 / np.maximum(spread, TINY)
        prior = PRIOR_UNITS * np.maximum(traces(inverse, hessian.matrices), 1)
        tolerance = np.minimum(tolerance * (1 + n_rows / prior), _MOST_TOLERANCE)
    model = near_grams(expected, columns, hessian if same_points else None, tolerance)

    twice = np.zeros(1)
    if scores.reach > 1 and any(_shares_pairs(own.kind) for own in scores.units):
        twice = grams(gain**2 * rows.single * (1 - tau**2), columns)

    weight = at_points.gain * scores.weight
    residual = at_points.gain * scores.signed - at_points.tau * weight
    # One product reads the columns once for all three.
    by_point = np.vstack([residual, weight, weight * scores.doubt])
    score, load, shift = np.split(by_point @ at_points.columns, 3)
    return ScoreSums(
        sandwich=grams(observed, columns),
        model=model.matrices,
        spread=spread,
        twice=twice,
        score=score,
        load=load,
        information=np.sum(weight * at_points.slope, axis=1),
        shift=shift,
        by_unit=tuple(np.array(own.totals(columns, gain, tau)) for own in scores.units),
    )


def _leverages(inverse: Array, columns: Array, weight: Array) -> Array:
    """`weight` x' `inverse` x, by (curve, point). Small ones that are costly are only estimated.

    For an inverse R R' and random signs s, that form is the mean of (x' R s)^2 (Hutchinson 1989).
    """
    if not is_costly(columns):
        return weight * quadratic_forms(inverse, columns)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (columns.shape[1], _N_PROBES))
    leverage = np.empty(weight.shape)
    for curve, root in enumerate(roots(inverse)):
        probed = columns @ (root @ signs)
        leverage[curve] = weight[curve] * np.einsum("ij,ij->i", probed, probed) / _N_PROBES
        large = np.flatnonzero(leverage[curve] > _SMALL_LEVERAGE)
        exact = np.asarray(columns[large]) @ root
        leverage[curve, large] = weight[curve, large] * np.einsum("ij,ij->i", exact, exact)
    return leverage


def covariance_from(
    sums: ScoreSums, kinds: list[Units], reach: int, inverse: Array, fitted: bool = True
) -> ScoreCovariance:
    """As `score_covariance`, for these `kinds` of unit and this `Scores.reach`."""
    rows = by_row(sums)
    if not kinds:
        return rows
    total = np.maximum(sums.load[:, :1], TINY)
    metric = inverse * (sums.information / total[:, 0])[:, None, None]
    fit = _Fit(total, metric, None if fitted else sums.score / total)
    if kinds[0].sampling is not None:
        contrasts, weights = sums.by_unit[0]
        return _by_contrast(kinds[0], contrasts, weights, reach, sums.twice, rows, fit)
    each = [
        _by_unit(kind, scores, loads, reach, sums.twice, rows, fit)
        for kind, (scores, loads) in zip(kinds, sums.by_unit, strict=True)
    ]
    if len(each) == 1:
        return each[0]
    # Groups and time each count the rows' own variance (Thompson 2011).
    groups, time = each
    return ScoreCovariance(
        groups.sandwich + time.sandwich - rows.sandwich,
        groups.model + time.model - rows.model,
        np.minimum(groups.n_units, time.n_units),
        np.minimum(groups.degrees_of_freedom, time.degrees_of_freedom),
        rows.shift,
    )


def by_row(sums: ScoreSums) -> ScoreCovariance:
    """For independent rows. The model is scaled to the rows' squares."""
    expected = np.maximum(sums.model[:, 0, 0], TINY)
    # Satterthwaite's degrees of freedom, which wild weights and rare values lower.
    n_rows = np.divide(expected**2, sums.spread, out=np.zeros(len(expected)), where=sums.spread > 0)
    scale = moderated_scale(np.maximum(sums.sandwich[:, 0, 0], 0) / expected, n_rows)
    model = scale[:, None, None] * sums.model
    return ScoreCovariance(sums.sandwich, model, n_rows, n_rows + PRIOR_ROWS, sums.shift)


def moderated_scale(ratio: Array, n_rows: Array) -> Array:
    """The working model's scale, from the `ratio` to it that so many rows show.

    A few rows can show too little noise by chance, but noise that they do show is there.
    """
    return np.maximum(ratio, (n_rows * ratio + PRIOR_ROWS) / (n_rows + PRIOR_ROWS))


def restoring(leverage: Array, reach: int) -> Array:
    """What restores a squared residual. A unit that shares its pairs pulls the fit twice as far."""
    return 1 / np.maximum(np.maximum(1 - reach * leverage, 0) ** reach, _LEAST_LEFT)


def _shares_pairs(kind: Units) -> bool:
    return kind.waves is None and not kind.closed


def _with_design_effects(
    rows: ScoreCovariance, design: DesignEffects, load: Array
) -> ScoreCovariance:
    """Every direction takes the effects of the covariate that has the largest."""
    ratio = design.ratio.max(axis=1)[:, None, None]
    shared = design.shared.max(axis=1)[:, None, None] * load[:, :, None] * load[:, None, :]
    return replace(
        rows,
        sandwich=ratio * rows.sandwich + shared,
        model=ratio * rows.model + shared,
        degrees_of_freedom=design.degrees_of_freedom[:, 0],
    )


class _Fit(NamedTuple):
    """The `total` of gain x weight, and the inverse Hessian on that scale, as `metric`.

    If nothing was fitted, `mean` is the score for each unit of that weight.
    """

    total: Array
    metric: Array
    mean: Array | None

    def leverage(self, weights: Array, size: Array) -> Array:
        """By (curve, unit): how far a shift of all of a unit's rows moves their fitted mean."""
        if self.mean is None:
            return np.sum((weights @ self.metric) * weights, axis=2) / np.maximum(size, TINY)
        return weights[:, :, 0] ** 2 / np.maximum(self.total * size, TINY)


def _by_unit(
    kind: Units,
    sums: Array,
    weights: Array,
    counted: int,
    twice: Array,
    rows: ScoreCovariance,
    fit: _Fit,
) -> ScoreCovariance:
    """CR2, with the leverage of each unit's mean. The model adds an effect that its rows share.

    `sums` and `weights` are by (curve, unit, column), and count each pair `counted` times.
    """
    if kind.waves is None:
        # Few groups fill only some of the buckets.
        filled = np.count_nonzero(weights[:, :, 0], axis=0) > 0
        filled[0] |= not filled.any()
        sums = sums[:, filled]
        weights = weights[:, filled]
    if fit.mean is not None:
        sums = sums - weights[:, :, :1] * fit.mean[:, None]
    if kind.closed:
        # Such a group has counted each of its pairs at both of their rows.
        sums = sums / counted
    weights = weights / counted
    n_sums = sums.shape[1]

    # Groups that share a bucket cancel in its sum, but have about the same weight in each.
    size = fit.total / n_sums if kind.n_units > n_sums else np.abs(weights[:, :, 0])
    # Kish's number of the groups, or of the stretches that have rows.
    squares = np.maximum(np.sum(weights[:, :, 0] ** 2, axis=1, keepdims=True), TINY)
    n_units = np.clip(fit.total**2 / squares, 1, n_sums)
    # Waves that share pairs are rescaled by their `factor` instead.
    reach = counted if _shares_pairs(kind) else 1
    restored = sums * np.sqrt(restoring(fit.leverage(weights, size), reach))[:, :, None]

    if kind.waves is None:
        sandwich = restored.mT @ restored
        if reach > 1:
            sandwich -= twice
    else:
        weights = kind.waves @ weights
        taken = fit.leverage(weights, fit.total / n_units).mean(axis=1)
        sandwich = _by_wave(kind.factor * kind.waves, restored, sums[:, :, :1], taken)
        n_units = n_units * len(kind.waves) / n_sums

    shared = weights.mT @ weights
    excess = np.maximum(sandwich[:, 0, 0] - rows.model[:, 0, 0], 0)
    effect = excess / np.maximum(shared[:, 0, 0], TINY)
    model = _matched(rows.model + effect[:, None, None] * shared, sandwich, fit.metric)
    degrees_of_freedom = np.clip(n_units[:, 0] - 1, 1, rows.degrees_of_freedom)
    n_units = np.minimum(n_units[:, 0], rows.n_units)
    return ScoreCovariance(sandwich, model, n_units, degrees_of_freedom, rows.shift)


def _by_contrast(
    kind: Units,
    sums: Array,
    weights: Array,
    counted: int,
    twice: Array,
    rows: ScoreCovariance,
    fit: _Fit,
) -> ScoreCovariance:
    """As `_by_unit`, for a survey's contrasts. Strata may leave less variance than rows have."""
    sums = sums[:, : kind.n_units]
    if fit.mean is not None:
        sums = sums - weights[:, : kind.n_units, :1] * fit.mean[:, None]
    if kind.closed:
        sums = sums / counted
    moved, masses = np.split(weights / counted, 2, axis=1)

    reach = counted if _shares_pairs(kind) else 1
    leverage = fit.leverage(moved, masses[:, :, 0])
    restored = sums * np.sqrt(restoring(leverage, reach))[:, :, None]
    sandwich = restored.mT @ restored
    if reach > 1:
        share = share_of_pairs(sandwich[:, 0, 0], rows.sandwich[:, 0, 0], twice[:, 0, 0])
        sandwich -= share[:, None, None] * twice

    own_degrees = contrast_degrees(moved[:, :, 0], masses[:, :, 0], fit.total[:, 0])
    of_rows = np.maximum(rows.model[:, 0, 0], TINY)
    excess = lifted(sandwich[:, 0, 0], of_rows, own_degrees) - of_rows
    # An excess is an effect that a unit's rows share. What strata save, they save of the mean.
    shared = masses.mT @ masses
    of_mean = rows.model[:, :, :1] * rows.model[:, :1] / of_rows[:, None, None]
    shape = np.where(excess[:, None, None] > 0, shared, of_mean)
    model = rows.model + (excess / np.maximum(shape[:, 0, 0], TINY))[:, None, None] * shape

    model = _matched(model, sandwich, fit.metric)
    degrees_of_freedom = np.clip(own_degrees, 1, rows.degrees_of_freedom)
    n_units = np.minimum(own_degrees + 1, rows.n_units)
    return ScoreCovariance(sandwich, model, n_units, degrees_of_freedom, rows.shift)


def share_of_pairs(squares: Array, of_rows: Array, twice: Array) -> Array:
    """How much of the pairs' own noise the contrasts' `squares` have counted `twice`.

    It is all of it, unless they show less than independent rows would. Then it is that part.
    """
    return np.minimum(squares / np.maximum(of_rows + twice, TINY), 1)


def contrast_degrees(moved: Array, masses: Array, total: Array) -> Array:
    """Satterthwaite's degrees of freedom of a mean, less the share that the mean itself takes.

    The second axis is the contrast, which has `moved` so much of the `total` weight. Its standard
    deviation is taken to be in proportion to its mass.
    """
    total = np.maximum(total, TINY)[:, None]
    variances = (masses / total) ** 2
    n_contrasts = variances.sum(axis=1) ** 2 / np.maximum(np.sum(variances**2, axis=1), TINY)
    return n_contrasts * np.maximum(1 - np.sum((moved / total) ** 2, axis=1), 0)


def lifted(sandwich: Array, model: Array, degrees_of_freedom: Array) -> Array:
    """A survey's variance of one number. A larger `model` counts as one more degree of freedom.

    So the design has its own answer where it has many, and rows in a single unit still have one.
    """
    return sandwich + np.maximum(model - sandwich, 0) / (degrees_of_freedom + 1)


def _by_wave(waves: Array, restored: Array, of_mean: Array, taken: Array) -> Array:
    """The squares of the waves of the stretches' scores.

    A curve over time takes the slowest waves whole, a share `taken` of all. The mean's variance
    rests on those, so it is restored by that share.
    """
    mixed = waves @ restored
    sandwich = mixed.mT @ mixed
    of_mean = waves @ of_mean
    wanted = restoring(taken[:, None, None], 1) * (of_mean.mT @ of_mean)
    along = sandwich[:, :1] / np.maximum(sandwich[:, :1, :1], 1e-150)
    return sandwich + (wanted - sandwich[:, :1, :1]) * along.mT @ along


def _matched(model: Array, sandwich: Array, metric: Array) -> Array:
    """The mean tells nothing of a shock that changes as fast as a covariate does.

    So the model's other directions are scaled up together, to what the sandwich shows in them.
    """
    along = model[:, 0] / np.maximum(model[:, :1, 0], TINY)
    others = model - along[:, :, None] * model[:, None, 0]
    measured = sandwich - 2 * along[:, :, None] * sandwich[:, None, 0]
    measured += sandwich[:, :1, :1] * along[:, :, None] * along[:, None, :]
    room = traces(metric, others) + 1e-9 * traces(metric, model) + TINY
    return model + np.maximum(traces(metric, measured) / room - 1, 0)[:, None, None] * others


def roots(covariances: Array) -> Array:
    """Lower triangles R with R R' the covariance, less any negative part."""
    scale = np.sqrt(np.maximum(np.abs(diagonals(covariances)), TINY))[:, :, None]
    # Only one triangle is read, and the rounding of a long product cancels only between the two.
    unit = (covariances + covariances.mT) / 2 / scale / scale.mT
    jitter = 1e-10 * np.eye(covariances.shape[1])
    try:
        return scale * np.linalg.cholesky(unit + jitter)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
        least = 1e-12 * values[:, -1:].clip(1)
        clipped = vectors * np.maximum(values, least)[:, None] @ vectors.mT
        return scale * np.linalg.cholesky(clipped + jitter)
