"""From the sums of the rows' scores to a p-value for each form of dependence, and one for all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.measures.forms import FORMS, Terms
from ckt_dask.model.dependence import Parts, PartSums
from ckt_dask.model.score_tests import SumOfSquares
from ckt_dask.pairs.scores import TINY, RowUnitSums, Units
from ckt_dask.rows.tables import Rows

# Design effects are measured on all the rows, as one part.
_WHOLE = Parts((), np.zeros((1, 0), np.int64))


@dataclass(frozen=True)
class TermSums:
    """These add over blocks of rows.

    Attributes
    ----------
    totals, products : by term, and by two terms.
    expected : by term, its sum of squares as independent variables would give it.
    by_unit : for each kind of unit, by (unit, term). A last term is 1 in every row.
    """

    n_rows: int
    totals: Array
    products: Array
    expected: Array
    by_unit: tuple[Array, ...]

    @classmethod
    def of(cls, terms: Array, expected: Array, rows: Rows, kinds: list[Units]) -> "TermSums":
        """`terms` are by (term, row)."""
        by_unit = []
        for kind in kinds:
            members = RowUnitSums.of(kind, rows, terms, terms).members
            by_unit.append(np.column_stack([members @ terms.T, members.sum(axis=1)]))
        return cls(len(rows), terms.sum(axis=1), terms @ terms.T, expected, tuple(by_unit))

    def __add__(self, other: "TermSums") -> "TermSums":
        return TermSums(
            self.n_rows + other.n_rows,
            self.totals + other.totals,
            self.products + other.products,
            self.expected + other.expected,
            tuple(map(np.add, self.by_unit, other.by_unit)),
        )


class Allowance(NamedTuple):
    """What fitting the margins has done to the sums.

    Their variance is `inflation` times what their squares show, with at most `degrees_of_freedom`.
    `doubt` is by term: the standard error of the correlation that the margins may leave.
    """

    inflation: float
    degrees_of_freedom: float
    doubt: Array


class PValues(NamedTuple):
    """For any dependence, and for each of `FORMS`. A form that cannot occur has 1."""

    overall: float
    by_form: tuple[float, ...]


def pvalues_of(sums: TermSums, terms: Terms, kinds: list[Units], allowance: Allowance) -> PValues:
    """Each component is a score test, and Simes's rule joins them."""
    covariance = sums.products - np.outer(sums.totals, sums.totals) / sums.n_rows
    observed = np.maximum(np.diag(covariance), TINY)
    design_effect, degrees_of_freedom = _design_effects(sums, observed, kinds)
    degrees_of_freedom = np.minimum(degrees_of_freedom, allowance.degrees_of_freedom)
    # The squares allow for a spread that the margins have missed, but also grow with a dependence.
    # Halfway is about where a likelihood ratio lies between the score test and Wald's. They may not
    # lower it: two rare events that happen never to meet show a negative sum, and next to no noise.
    of_rows = np.maximum((observed + sums.expected) / 2, sums.expected)
    variance = (of_rows + observed * (design_effect - 1)) * allowance.inflation
    variance += sums.n_rows * sums.expected * allowance.doubt**2

    component = np.searchsorted(terms.starts, np.arange(len(variance)), "right")
    scale = np.sqrt(variance / np.maximum(observed, 1e-9 * variance + TINY))
    covariance *= np.outer(scale, scale) * (component[:, None] == component)
    np.fill_diagonal(covariance, variance)

    squared = covariance @ covariance
    by_term = [sums.totals**2, variance, np.diag(squared), np.sum(squared * covariance, axis=1)]
    value, *cumulants = np.add.reduceat(by_term, terms.starts, axis=1)
    n_directions = np.maximum(cumulants[0] ** 2 / np.maximum(cumulants[1], TINY), 1)
    denominator = np.minimum.reduceat(degrees_of_freedom, terms.starts) * n_directions
    pvalues = SumOfSquares(value, np.array(cumulants), denominator).test()[:, 1]

    of_forms = (terms.form == form for form in range(len(FORMS)))
    by_form = tuple(simes(pvalues[own], terms.share[own]) for own in of_forms)
    return PValues(simes(pvalues, terms.share), by_form)


def simes(pvalues: Array, shares: Array) -> float:
    """Is any of the hypotheses false? Simes's (1986) rule, with weights for their `shares`."""
    order = np.argsort(pvalues)
    return float(np.min(pvalues[order] * shares.sum() / np.cumsum(shares[order]), initial=1))


def _design_effects(sums: TermSums, observed: Array, kinds: list[Units]) -> tuple[Array, Array]:
    """By term: how many times groups and time raise its variance, and the degrees of freedom."""
    n_terms = len(observed)
    if not kinds:
        return np.ones(n_terms), np.full(n_terms, np.inf)
    totals = np.array([sums.totals, np.full(n_terms, sums.n_rows), observed, np.zeros(n_terms)])
    by_unit = (np.array(np.broadcast_arrays(own.T[:-1], own.T[-1])) for own in sums.by_unit)
    parts = PartSums(totals[..., None], tuple(own[..., None] for own in by_unit))
    effects = _WHOLE.design_effects(parts, kinds, reach=1)
    return np.maximum(effects.ratio[:, 0], 1), effects.degrees_of_freedom[:, 0]
