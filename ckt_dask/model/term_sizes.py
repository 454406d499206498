"""How far each term of a regression may be from 0, with that size integrated out.

A term is a set of columns whose coefficients are normal around 0, with one size. Picking the size
that fits best often gives 0 for a faint effect, and then a band with no room for it. So the size
gets a prior, and the fit is shrunk as far as it would be on average over the posterior.

The prior is the horseshoe (Carvalho, Polson and Scott 2010). The terms of a family, such as the
labels of one category or all the interactions, have a typical size that is learned from them all.
Many idle terms thus quieten each other, and many faint ones speak for each other. Its tail is
heavy, so one term can still stand far out.

Sizes are in log-odds, and every array's first axis is the curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.elimination import VAGUE
from ckt_dask.solvers.grams import diagonals
from ckt_dask.solvers.smoothing import Ridge

# The sizes that are weighed. The least is the noise of ten billion rows, and the greatest that of a
# curve with dozens of turns.
_SIZES = np.geomspace(1e-5, 300, 52)
_TYPICAL_SIZES = _SIZES[::2]
# The prior's median for a family's typical size, which its effects share: a slope and a bend for
# each covariate, or all the interactions. A larger one follows faint effects further, and widens
# the band of a flat tau. Set on benchmarks/faint.py.
_SCALES = {"curve": 0.25, "interaction": 0.03}
_OTHER_SCALE = 0.05
# In the band, an octave has at least this share of the size of the one before it. More widens the
# band of a very smooth curve, and less misses a sharp one's peaks (benchmarks/intervals.py).
_NEXT_OCTAVE = 0.7


def _half_cauchy(sizes: Array, scale: Array | float) -> Array:
    """The chance of each of some sizes that are evenly spaced in their logarithm."""
    chances = sizes / (1 + (sizes / scale) ** 2)
    return chances / chances.sum(axis=-1, keepdims=True)


# By (typical size, size).
_PRIOR_OF_SIZE = _half_cauchy(_SIZES, _TYPICAL_SIZES[:, None])


@dataclass(frozen=True)
class Terms:
    """A basis's columns, grouped into terms.

    Attributes
    ----------
    term : by column, the number of its term, or -1 for a column with no penalty.
    roughness : by (curve, column). A coefficient's variance is its term's squared size over this.
    family : by term, the name of its family.
    effect : by term, the number of the effect that it is a part of: a slope, or a basis's block.
    """

    term: Array
    roughness: Array
    family: Array
    effect: Array

    @classmethod
    def of(cls, roughness: Array, kinds: list[str], slopes: Array) -> "Terms":
        """From a basis's `roughness` by (block, column), each block's kind, and its free `slopes`.

        Each slope is a term, and so is each label. A curve has one for each octave of its waves,
        so that a faint wave does not need a slower one beside it to be believed.
        """
        effects = [("curve", np.array([column])) for column in np.flatnonzero(slopes)]
        for number, (block, kind) in enumerate(zip(roughness, kinds, strict=True)):
            columns = np.flatnonzero(block)
            effects.append((f"labels {number}" if kind == "labels" else kind, columns))

        term = np.full(roughness.shape[1], -1)
        families: list[str] = []
        effect_of = []
        for number, (family, columns) in enumerate(effects):
            for own in _terms_among(columns, family):
                term[own] = len(families)
                families.append(family)
                effect_of.append(number)
        of_columns = roughness.sum(axis=0) + slopes
        return cls(term, of_columns[None], np.array(families, str), np.array(effect_of, int))

    @property
    def is_label(self) -> Array:
        """By term: whether it is one label's own departure."""
        return np.char.startswith(self.family, "labels")

    def __len__(self) -> int:
        return len(self.family)

    @cached_property
    def membership(self) -> Array:
        """By (column, term): 1 where the column belongs to the term."""
        return 1.0 * (self.term[:, None] == np.arange(len(self)))

    def standardised(self, hessian: Array) -> "Terms":
        """Rescaled, so that an effect whose terms have one size has that root mean square.

        A label's size stays that of its own coefficient, however few rows it has.
        """
        total = hessian[:, :1, 0] + 1e-300
        variances = diagonals(hessian) / total - (hessian[:, 0] / total) ** 2
        of_terms = variances / np.maximum(self.roughness, 1e-300) @ self.membership
        of_effects = of_terms @ (self.effect[:, None] == self.effect)
        scale = np.where(self.is_label, 1, np.maximum(of_effects, 1e-4))
        return replace(self, roughness=self.roughness * (scale @ self.membership.T))

    def ridge(self, sizes: Array, noise: Array) -> Array:
        """By column, the penalty for terms of these sizes. `noise` is as in `posterior_sizes`."""
        ridge = (noise / sizes**2) @ self.membership.T * self.roughness
        return np.where(self.term < 0, VAGUE, ridge)

    @cached_property
    def prior_of_typical(self) -> Array:
        """By (term, typical size of its family)."""
        scales = [
            _SCALES.get(family, _OTHER_SCALE) / len(set(self.effect[self.family == family]))
            for family in self.family
        ]
        return _half_cauchy(_TYPICAL_SIZES, np.array(scales)[:, None])

    @cached_property
    def by_width(self) -> list[tuple[Array, Array]]:
        """The terms that have equally many columns, and those columns by (term, place)."""
        widths = self.membership.sum(axis=0)
        groups = []
        for width in np.unique(widths):
            terms = np.flatnonzero(widths == width)
            columns = np.nonzero(self.membership.T[terms])[1]
            groups.append((terms, columns.reshape(len(terms), -1)))
        return groups


def _terms_among(columns: Array, family: str) -> list[Array]:
    """Each term's columns. Those of a curve come in order of their roughness."""
    if family.startswith("labels"):
        return list(columns[:, None])
    if family == "curve":
        # Octaves of 1, 2, 4 and so on. The last takes what is left over.
        return np.split(columns, 2 ** np.arange(1, int(np.log2(len(columns) + 1))) - 1)
    return [columns] if len(columns) else []


def posterior_sizes(terms: Terms, fit: Ridge, noise: Array) -> Array:
    """By (estimate or band, curve, term): its size, given the others' sizes in this fit.

    The first leaves the term its posterior mean of effective degrees of freedom. The second gives
    it its whole posterior variance, with the part that comes of not knowing its size. `noise`, by
    term, is how many times the variance of its score exceeds the Hessian.
    """
    each = [_Directions.of(terms, fit, columns, noise[:, own]) for own, columns in terms.by_width]
    log_likelihood = np.empty((len(fit.coef), len(terms), len(_SIZES)))
    for (own, _), directions in zip(terms.by_width, each, strict=True):
        log_likelihood[:, own] = directions.log_likelihood()
    posterior = _posterior(log_likelihood, terms)

    sizes = np.empty((2, len(fit.coef), len(terms)))
    for (own, _), directions in zip(terms.by_width, each, strict=True):
        sizes[:, :, own] = directions.matching_sizes(posterior[:, own])

    # A curve's bends seldom end at one octave, so the band expects each to go on into the next.
    follows = (terms.family[1:] == "curve") & (terms.effect[1:] == terms.effect[:-1])
    sizes[1, :, 1:] = np.maximum(sizes[1, :, 1:], _NEXT_OCTAVE * follows * sizes[0, :, :-1])
    return sizes


def _posterior(log_likelihood: Array, terms: Terms) -> Array:
    """By (curve, term, size), with each family's typical size integrated out."""
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=2, keepdims=True))
    # By (curve, term, typical size).
    marginal = likelihood @ _PRIOR_OF_SIZE.T + 1e-300
    in_family = 1.0 * (terms.family[:, None] == terms.family)
    typical = special.softmax(in_family @ np.log(marginal) + np.log(terms.prior_of_typical), axis=2)
    return likelihood * ((typical / marginal) @ _PRIOR_OF_SIZE)


class _Directions(NamedTuple):
    """Some terms, each as independent normal means.

    `squares`, by (curve, term, direction), are the unshrunk estimates over their standard errors,
    squared. By (curve, term, size, direction), a share of each estimate is `kept` and the rest is
    `shrunk` away.
    """

    squares: Array
    kept: Array
    shrunk: Array

    @classmethod
    def of(cls, terms: Terms, fit: Ridge, columns: Array, noise: Array) -> "_Directions":
        """For the terms with these `columns`, by (term, place).

        A term's block of the inverse Hessian, less the term's own penalty, gives the information
        that the rows have on it beside the other terms. The directions are its eigenvectors.
        """
        root = np.sqrt(fit.ridge[:, columns])
        block = fit.inverse[:, columns[:, :, None], columns[:, None, :]]
        left, vectors = np.linalg.eigh(block * root[..., :, None] * root[..., None, :])
        left = left.clip(1e-15, 1 - 1e-10)
        information = 1 / left - 1
        score = ((fit.coef[:, columns] * root)[..., None, :] @ vectors)[..., 0, :] / left

        # Each size as a multiple of the one that the fit has, squared.
        strength = fit.ridge[:, columns[:, 0]] / terms.roughness[:, columns[:, 0]]
        ratio = (strength / noise)[..., None] * _SIZES**2
        squares = score**2 / information / noise[..., None]
        signal = ratio[..., None] * information[..., None, :]
        shrunk = 1 / (1 + signal)
        return cls(squares, signal * shrunk, shrunk)

    def log_likelihood(self) -> Array:
        """By (curve, term, size): the marginal likelihood, up to a constant for each term."""
        explained = (self.kept @ self.squares[..., None])[..., 0]
        return (explained + np.log(self.shrunk) @ np.ones(self.shrunk.shape[-1])) / 2

    def matching_sizes(self, posterior: Array) -> Array:
        """As `posterior_sizes`. A direction's variance, over the noise's, is the share `kept`."""
        kept = self.kept
        mean = (posterior[..., None, :] @ kept)[..., 0, :]
        variance = (posterior[..., None, :] @ kept**2)[..., 0, :] - mean**2
        expected = mean.sum(axis=-1)
        unknown = np.sum(variance.clip(0) * self.squares, axis=-1)
        edf = kept @ np.ones(kept.shape[-1])
        size = _size_with(edf, expected)
        # A term that is hardly shrunk would get an endless size, and gain nothing by it.
        return np.array([size, np.minimum(_size_with(edf, expected + unknown), 10 * size)])


def _size_with(edf: Array, wanted: Array) -> Array:
    """The size at which a term has the `wanted` degrees of freedom, from its `edf` at each one."""
    logs = np.log(edf)
    # The share of each step between two sizes that lies below what is wanted.
    passed = (np.log(wanted)[..., None] - logs[..., :-1]) / np.maximum(np.diff(logs), 1e-14)
    return _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** passed.clip(0, 1).sum(axis=-1)
