"""The variables' locations, on scales where the regressors' effects add up.

The model sees only a variable's ranks, so an increasing map of it changes nothing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis
from ckt_dask.margins.learning.lesson import Lesson, Ranked, Within
from ckt_dask.margins.learning.likelihoods import between, maximise
from ckt_dask.margins.learning.transforms import increasing_functions, likeliest_mix
from ckt_dask.margins.model import Margin, Margins
from ckt_dask.margins.network import Network
from ckt_dask.rows.support import quantiles
from ckt_dask.solvers.least_squares import LeastSquares, RidgeFit

_MOST_CLASSES = 24
# A term is left out if it adds under so many rows' worth of the noise's variance.
_IDLE = 4.0
# Huber's bound on a residual, in median absolute residuals, and his steps.
_BOUND = 2.2
_ROBUST_STEPS = 2
# They are taken for a direction with under this share of the other's noise: from a tau of 0.4 on.
_QUIET = 0.25


class Located(NamedTuple):
    """A `model` with only its locations, and what it leaves of the rows that it learned from.

    `residuals` are by (row, direction), and `design_effect` is the largest of any term.
    `interaction` is the mean square of the products, over the variance of the noise.
    """

    model: Margins
    residuals: Array
    design_effect: float
    interaction: float


class _Part(NamedTuple):
    """Some of the variables' `margins`, with the `fits` behind them and their `residuals`."""

    margins: list[Margin]
    fits: list[RidgeFit]
    residuals: Array


def locate(lesson: Lesson, basis: MarginBasis, network: Network | None = None) -> Located:
    """All variables get the same columns, and are fitted on the rows themselves.

    Then a residual is orthogonal to whatever another margin's error has in those columns.
    """
    problem = lesson.problem(basis, network)
    # Within labels, a threshold would have to follow each label's effect.
    is_ordinal = np.array([own.tied and lesson.within is None for own in lesson.ranked])
    parts = [_ordinal(problem, lesson.ranked[j]) for j in np.flatnonzero(is_ordinal)]
    if others := [lesson.ranked[j] for j in np.flatnonzero(~is_ordinal)]:
        parts.append(_continuous(problem, others, lesson.within))

    found = [margin for part in parts for margin in part.margins]
    place = np.argsort(np.argsort(~is_ordinal, kind="stable"))
    fits = [fit for part in parts for fit in part.fits]
    products = basis.columns_of_products()
    interaction = max(_size(products, problem, fit) for fit in fits)
    if interaction < _IDLE:
        basis = replace(basis, couples=())
        found = [replace(own, coef=np.delete(own.coef, products)) for own in found]
    model = Margins(
        regressors=lesson.regressors,
        basis=basis,
        margins=tuple(found[j] for j in place),
        seed=lesson.seed,
        freedom=float(np.mean([fit.freedom for fit in fits]) / len(lesson.rows)),
        network=network,
        shrunk=float(np.mean([fit.shrunk for fit in fits]) / lesson.weight.sum()),
    )
    residuals = np.hstack([part.residuals for part in parts])
    design_effect = max(float(fit.effects.max()) for fit in fits)
    return Located(model, residuals, design_effect, interaction / lesson.weight.sum())


def _size(columns: slice, problem: LeastSquares, fit: RidgeFit) -> float:
    """The sum of squares of what these columns add, over the noise's variance."""
    coef = fit.coef[columns, 0]
    return float(coef @ problem.gram[columns, columns] @ coef / fit.variance[0])


def contrasts(n_variables: int) -> Array:
    """By (variable, direction): two variables' sum and difference, or else each by itself.

    Where tau is strong, one of those two has little noise. So it shows finely how the margins
    differ, and such a difference is what weakens a strong tau.
    """
    if n_variables == 2:
        return np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return np.eye(n_variables)


def _continuous(problem: LeastSquares, variables: list[Ranked], within: Within | None) -> _Part:
    """Least squares on the increasing transforms of the ranks with the greatest likelihood."""
    families = [_Transforms.of(own, problem, within) for own in variables]

    def responses() -> tuple[Array, Array]:
        values = np.column_stack([own.centred @ own.mix for own in families])
        return values, np.column_stack([own.crossed @ own.mix for own in families])

    y, target = responses()
    first = problem.fit(y, target=target)
    # A tied variable has no finer scale than that of its normal scores.
    both = zip(families, variables, strict=True)
    families = [own.likeliest(first.inverse, keep=ranked.tied) for own, ranked in both]

    y, target = responses()
    turn = contrasts(len(variables))
    y, target = y @ turn, target @ turn
    start = np.minimum(first.strengths, 100 * problem.rough)
    # Each direction's noise, as the first penalties leave it.
    unexplained = problem.weight @ y**2 - np.sum(target * (first.inverse @ target), axis=0)
    is_couple = len(variables) == 2 and not any(own.tied for own in variables)
    fits = []
    for j in range(len(turn)):
        if is_couple and unexplained[j] < _QUIET * unexplained[1 - j]:
            fits.append(_robust_fit(problem, y[:, j], first.inverse @ target[:, j], start))
        else:
            fits.append(problem.fit(y[:, [j]], start, target=target[:, [j]]))
    coef = np.hstack([fit.coef for fit in fits])
    residuals = y - problem.columns @ coef
    residuals -= problem.weight @ residuals / problem.weight.sum()

    squares = problem.weight @ (residuals @ turn.T) ** 2
    left = max(problem.weight.sum() - np.mean([fit.freedom for fit in fits]), 1)
    noise = np.sqrt(np.maximum(squares / left, 1e-10))
    margins = []
    for own, family, column, size in zip(variables, families, turn @ coef.T, noise, strict=True):
        response = None if own.tied else (family.whole @ family.mix)[own.first] / size
        margins.append(Margin(own.values, response, column / size))
    return _Part(margins, fits, residuals)


def _robust_fit(problem: LeastSquares, y: Array, coef: Array, strengths: Array) -> RidgeFit:
    """Huber's regression, from some first coefficients.

    Under most copulas two variables are very close in some rows and far apart in others. The
    former know best how the margins differ, and would lose their order to the noise of the latter.
    """
    for _ in range(_ROBUST_STEPS):
        fitted = problem.columns @ coef
        sizes = np.abs(y - fitted)[:: len(y) // 4096 + 1]
        bound = _BOUND * np.median(sizes) + 1e-9
        working = fitted + np.clip(y - fitted, -bound, bound) / np.mean(sizes < bound)
        fit = problem.fit(working[:, None], strengths)
        coef, strengths = fit.coef[:, 0], fit.strengths
    return fit


def _ordinal(problem: LeastSquares, variable: Ranked) -> _Part:
    """An ordered probit. Its thresholds give each class its share of the rows."""
    label = np.unique(np.floor(variable.ranks * _MOST_CLASSES), return_inverse=True)[1]

    def bounds(location: Array) -> tuple[Array, Array]:
        cuts = np.r_[-np.inf, latent_cuts(label, location, problem.weight), np.inf]
        return cuts[label] - location, cuts[label + 1] - location

    first = problem.fit(variable.scores[:, None])
    start = problem.columns @ first.coef[:, 0] / np.sqrt(first.variance[0])
    fit, location = maximise(problem, between(bounds), start)
    score = between(bounds)(location)[0]
    return _Part([Margin(variable.values, None, fit.coef[:, 0])], [fit], score[:, None])


@dataclass(frozen=True)
class _Transforms:
    """Increasing functions of a variable's normal scores, and the `mix` of them that it has.

    Attributes
    ----------
    whole, centred : by (row, function), the second less any label's mean.
    crossed, squares : their weighted products with a problem's columns, and with each other.
    slopes, counts : their slopes in fine bins of the scores, and the weight in those.
    """

    whole: Array
    centred: Array
    crossed: Array
    squares: Array
    slopes: Array
    counts: Array
    mix: Array

    @classmethod
    def of(cls, variable: Ranked, problem: LeastSquares, within: Within | None) -> "_Transforms":
        """At the normal scores themselves."""
        whole, slopes, counts = increasing_functions(variable, problem.weight)
        centred = whole if within is None else within.centred(whole)
        weighted = problem.weight[:, None] * centred
        mix = np.append(np.ones(whole.shape[1] - 1), 0)
        sums = problem.columns.crossed(weighted), centred.T @ weighted
        return cls(whole, centred, *sums, slopes, counts, mix)

    def likeliest(self, inverse: Array, keep: bool) -> "_Transforms":
        """With a noise of size 1, for the `inverse` of a penalised Gram matrix.

        If they `keep` their mix, it is only scaled.
        """
        unexplained = self.squares - self.crossed.T @ inverse @ self.crossed
        if keep:
            size = np.sqrt(max(self.mix @ unexplained @ self.mix / self.counts.sum(), 1e-10))
            return replace(self, mix=self.mix / size)
        return replace(self, mix=likeliest_mix(unexplained, self.slopes, self.counts))


def latent_cuts(label: Array, location: Array, weight: Array) -> Array:
    """Where the location plus standard normal noise passes from each class to the next."""
    below = np.cumsum(np.bincount(label, weight))[:-1] / weight.sum()
    typical = quantiles(location, weight, (np.arange(200) + 0.5) / 200)
    grid = np.linspace(typical[0] - 4, typical[-1] + 4, 400)
    return np.interp(below, special.ndtr(grid[:, None] - typical).mean(axis=1), grid)
