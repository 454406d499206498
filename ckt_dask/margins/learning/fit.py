"""Fit the one model of some variables given the regressors, on a sample.

The locations come first, then the noise's scale and shape. If a network can learn anything of what
those leave, all is fitted once more with its columns too.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.errors import InputError
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.learning.location import contrasts, locate
from ckt_dask.margins.learning.noise import with_noise
from ckt_dask.margins.learning.refining import refined
from ckt_dask.margins.midranks import standardised
from ckt_dask.margins.model import Margin, Margins
from ckt_dask.margins.network import Network, Targets, is_learnable, train_network
from ckt_dask.margins.noise import cosines
from ckt_dask.margins.regressors import OutOfFold
from ckt_dask.rows.subsets import fold_of
from ckt_dask.rows.tables import Rows

# What margins leave over falls about as one over their rows, and tau's noise as the root of all the
# rows. So a network learns from this many for each such root, and the noise and the locations from
# parts of those: their errors are alike in both variables, and mostly cancel.
_ROWS_PER_ROOT = 300
_NOISE_PART = 3
_LOCATED_PART = 9
_FEWEST_ROWS = 40_000
_MOST_ROWS = 2**20
# Rows that pair on their only regressor are so near that a rough model serves.
_ALONE_ROWS = 10_000
# A network is tried from so many rows on: without a sign of an interaction, and with one.
_FEWEST_TRAINED = 2000
_FEWEST_INTERACTING = 500
# The network also learns so many cosines of each score's rank, with this weight, for the shape.
_TRAINED_COSINES = 4
_COSINE_WEIGHT = 0.5
# From this share of the noise's variance on, products stand for an interaction that a network may
# follow better. It then learns that whole, and beyond so many rows it takes their place.
_INTERACTING = 0.02
_PRODUCTS_WITH_NETWORK = 12_000


def rows_to_learn_from(n_rows: int, regressors: Regressors, near_in_all: bool = False) -> int:
    """If paired rows are `near_in_all` the regressors, what a smaller sample misses cancels."""
    if regressors.alone:
        return _ALONE_ROWS
    if near_in_all:
        return _FEWEST_ROWS
    return int(np.clip(_ROWS_PER_ROOT * np.sqrt(n_rows), _FEWEST_ROWS, _MOST_ROWS))


def fit_margins(
    sample: Rows,
    regressors: Regressors,
    seed: int,
    regressor: Any = None,
    network: bool = True,
    keep_ties: bool = True,
) -> Margins:
    """With a user's `regressor`, that gives the locations of the variables' normal scores.

    A copula's margins do not `keep_ties`.
    """
    whole = Lesson.of(sample, regressors, seed, keep_ties)
    some = whole.part(max(len(sample) / _LOCATED_PART, _FEWEST_ROWS))
    more = whole.part(max(len(sample) / _NOISE_PART, _FEWEST_ROWS))
    if regressor is not None:
        return with_noise(_by_user(some, regressor), more, some.additive)

    located = locate(some, some.crossed)
    weighted = some.weight[:, None] * located.residuals
    basis = refined(some.crossed, some.additive, some.matrix, weighted, located.design_effect)
    if basis is not some.crossed:
        located = locate(some, basis)
    interacts = located.interaction > _INTERACTING
    if not (network and _affords_network(some, interacts)):
        return with_noise(located.model, more, basis)

    additive = replace(basis, couples=())
    model = locate(some, additive).model if interacts else with_noise(located.model, more, basis)
    if not is_learnable(*_left_by(model, some)):
        return with_noise(located.model, more, basis) if interacts else model
    trained = train_network(*_left_by(model, whole))
    if interacts and len(sample) > _PRODUCTS_WITH_NETWORK:
        basis = additive
    return with_noise(locate(some, basis, trained).model, more, basis)


def sketch_margins(sample: Rows, regressors: Regressors, seed: int) -> Margins | None:
    """Only the locations of the normal scores, or None if a variable is tied.

    That takes a third of the time, and can show that the margins are far from mattering.
    """
    lesson = Lesson.of(sample, regressors, seed, True)
    if any(own.tied for own in lesson.ranked):
        return None
    scores = np.column_stack([own.scores for own in lesson.ranked])
    problem = lesson.problem(lesson.crossed)
    fit = problem.fit(scores)
    weighted = lesson.weight[:, None] * (scores - problem.columns @ fit.coef)
    basis = refined(lesson.crossed, lesson.additive, lesson.matrix, weighted, fit.effects.max())
    if basis is not lesson.crossed:
        fit = lesson.problem(basis).fit(scores)
    each = zip(lesson.ranked, fit.coef.T, np.sqrt(fit.variance), strict=True)
    margins = (Margin(x.values, x.scores[x.first] / size, coef / size) for x, coef, size in each)
    return Margins(regressors, basis, tuple(margins), seed, fit.freedom / len(sample))


def _affords_network(lesson: Lesson, interacts: bool) -> bool:
    several = lesson.matrix.shape[1] > 1
    fewest = _FEWEST_INTERACTING if interacts else _FEWEST_TRAINED
    return several and lesson.within is None and lesson.weight.sum() >= fewest


def _left_by(model: Margins, lesson: Lesson) -> tuple[Network, Targets]:
    """A blank network, and what the model leaves: in the locations, and in its scores' shapes."""
    scores, residuals, locations = lesson.residuals(model)
    waves = []
    for j, tied in enumerate(model.tied):
        if tied:
            residuals[:, [j]] = standardised(scores[:, [j]], locations[:, [j]], np.ones(1, bool))
        else:
            ranks = special.ndtr(scores[:, j] / scores[:, j].std())
            waves.append(_COSINE_WEIGHT * cosines(ranks, _TRAINED_COSINES)[:, 1:])
    residuals = residuals @ contrasts(residuals.shape[1])
    residuals /= residuals.std(axis=0) + 1e-9
    targets = np.hstack([residuals.clip(-5, 5), *waves])
    basis = MarginBasis(model.basis.terms)
    coef = np.column_stack([own.coef[: basis.roughness().shape[1]] for own in model.margins])
    seen = lesson.rows, lesson.matrix, targets - targets.mean(axis=0), lesson.weight
    return Network(basis, coef, ()), Targets(*seen, lesson.seed)


def _by_user(lesson: Lesson, regressor: Any) -> Margins:
    matrix = lesson.regressors.one_hot(lesson.matrix)
    fold = fold_of(lesson.rows.units(), lesson.seed)
    margins = []
    for own in lesson.ranked:
        try:
            learned = OutOfFold.of(regressor, matrix, own.scores, fold)
            residual = own.scores - learned(matrix, fold)
        except ValueError as error:
            raise InputError(
                f"The regressor given as margins failed on {len(matrix):,} rows ({error}). "
                "Change its parameters, or use margins='auto'."
            ) from error
        noise = max(float(np.std(residual)), 1e-6)
        response = None if own.tied else own.scores[own.first] / noise
        learned = replace(learned, factor=1 / noise)
        margins.append(Margin(own.values, response, np.zeros(1), learned))
    return Margins(lesson.regressors, MarginBasis(()), tuple(margins), lesson.seed, 0.0, True)
