"""Fit the centre, the size and the shape of each variable's noise about its location."""

from dataclasses import replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Smooth
from ckt_dask.margins.learning.columns import compact_design, compact_lines
from ckt_dask.margins.learning.lesson import Lesson
from ckt_dask.margins.learning.likelihoods import fit_log_sizes
from ckt_dask.margins.model import Conditional, Margins
from ckt_dask.margins.noise import LOG_SCALES, MOST_COSINES, Scale, Shape, cosines, through
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.solvers.binned import Lines
from ckt_dask.solvers.least_squares import LeastSquares

_FEWEST_SHAPED = 200
# The cosines grow with the fourth root of the rows, from so many on. More follow a sharper gap.
_FEWEST_COSINES = 8
_MOST_LAYERS = 5
# A layer must gain so many squared standard errors beyond twice its degrees of freedom, for
# each root of the rows, and within these limits. A smaller gain moves tau by little.
_LAYER_GAIN = 0.4
_GAIN_LIMITS = 20, 70
# For each row, every coefficient has this penalty, so that it is small enough for single precision.
_FLOOR = 1e-5


def with_noise(model: Margins, lesson: Lesson, basis: MarginBasis) -> Margins:
    """The `model` has the locations. The noise follows those, and the terms of the `basis`."""
    if lesson.within is not None:
        # A score still holds its label's effect, which only a shift leaves the same in a pair.
        return model
    n_rows = lesson.weight.sum()
    # Rows that pair on their only regressor are too near for the shape to differ.
    shaped = n_rows >= _FEWEST_SHAPED and not (model.regressors.alone and lesson.keep_ties)
    n_knots = int(np.clip(1.2 * n_rows**0.2, 4, 14))
    terms = basis.coarser(n_knots).compact().terms
    at = Conditional(model, lesson.regressors(lesson.rows), model.folds(lesson.rows))
    lines = [compact_lines(term, x) for term, x in zip(terms, at.matrix.T, strict=True)]

    margins, shrunk = list(model.margins), 0.0
    for j in np.flatnonzero(~model.tied).tolist():
        location = at.locations[:, j]
        along = Smooth.of(location[:: len(location) // 8192 + 1], 0.0, n_knots).compact()
        beside = MarginBasis((*terms, along))
        of_location = compact_lines(along, location)
        problem = _problem(lesson, beside, [*lines, of_location], at.hidden)
        residual = margins[j].transformed(lesson.rows.y[:, j]) - location
        # With one regressor, the location itself has every bend.
        bend = None
        if len(terms) > 1:
            bend = _problem(lesson, MarginBasis((along,)), [of_location], at.hidden[:, :0])
        scale, residual = _fit_scale(problem, beside, bend, residual, lesson.keep_ties)
        shape = None
        if shaped:
            shape, left = _fit_shape(problem, beside, residual)
            shrunk += left / len(margins) / n_rows
        margins[j] = replace(margins[j], scale=scale, shape=shape)
    return replace(model, margins=tuple(margins), shrunk=model.shrunk + shrunk)


def _problem(lesson: Lesson, basis: MarginBasis, lines: list[Lines], hidden: Array) -> LeastSquares:
    """A wrong size or shape invents little, so here the slopes are shrunk too."""
    columns, roughness = compact_design(lines, hidden), basis.roughness(hidden.shape[1])
    problem = LeastSquares(columns, lesson.weight, roughness, _FLOOR * len(hidden), lesson.units)
    return problem.with_slopes_shrunk()


def _fit_scale(
    problem: LeastSquares,
    basis: MarginBasis,
    bend: LeastSquares | None,
    residual: Array,
    optional: bool,
) -> tuple[Scale | None, Array]:
    """Also gives the residual that it leaves. `bend` has the columns of the location alone.

    An `optional` scale is None if it changes next to nothing, since it doubles the cost of a row.
    """
    centred = residual
    shift = np.zeros(problem.roughness.shape[1])
    if bend is not None:
        coef = bend.fit(residual[:, None]).coef[:, 0]
        stop = basis.roughness().shape[1]
        shift[np.r_[0, stop - len(coef) + 1 : stop]] = coef
        centred = residual - bend.columns @ coef
    size = np.abs(centred)
    size /= max(np.average(size, weights=problem.weight), 1e-300)
    coef = fit_log_sizes(problem, size[:, None], LOG_SCALES)[:, 0]
    scaled = centred / np.exp(np.clip(problem.columns @ coef, *LOG_SCALES))
    if optional and np.var(scaled - residual) * problem.weight.sum() < _GAIN_LIMITS[0]:
        return None, residual
    return Scale(basis, coef, shift), scaled


def _fit_shape(
    problem: LeastSquares, basis: MarginBasis, residual: Array
) -> tuple[Shape | None, float]:
    """None if no layer gains. Also what the penalties leave, as in `RidgeFit.shrunk`."""
    n_rows = problem.weight.sum()
    reach = -special.ndtri(2 / len(residual))
    shares = special.ndtr(np.linspace(-reach, reach, min(int(len(residual) ** 0.5), 257)))
    angles = np.arctan(residual)
    inner = Places.of(angles, problem.weight).quantiles(shares, inwards=True)
    knots = np.r_[-np.pi / 2, inner, np.pi / 2] + 1e-9 * np.arange(len(inner) + 2)
    shape = Shape(basis, knots, np.r_[0, shares, 1], np.empty(0))

    n_cosines = int(np.clip(0.75 * n_rows**0.25, _FEWEST_COSINES, MOST_COSINES))
    # A quicker cosine moves a rank less.
    importance = np.arange(1.0, n_cosines + 1) ** -2
    ranks, layers, shrunk = shape.ranked(angles), list[Array](), 0.0
    while len(layers) < _MOST_LAYERS:
        fit = problem.fit_each(cosines(ranks, n_cosines), 100 * problem.rough, variance=1.0)
        shrunk = max(shrunk, float(fit.shrunk @ importance))
        if fit.gain.sum() < np.clip(_LAYER_GAIN * np.sqrt(n_rows), *_GAIN_LIMITS):
            break
        layers.append(fit.coef.astype(np.float32))
        ranks = through(ranks, (problem.columns @ fit.coef)[:, None].astype(np.float32))
    return (replace(shape, coef=np.stack(layers, axis=1)) if layers else None), shrunk
