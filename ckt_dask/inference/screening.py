"""Which covariates move tau, how much, and what the others might still do.

A forward search adds the most significant covariate, or couple of covariates, to an additive model
of tau, for as long as one is significant given those already in.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.curves.allowance import Omitted
from ckt_dask.curves.fitted import ConstancyTest
from ckt_dask.curves.waves import Waves, products
from ckt_dask.inference.sandwich import score_variance, whitener
from ckt_dask.inference.score_tests import CachedColumns, most_turns, nested_test
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.scores import Scores
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.grams import gram

# The chances that the search takes in some idle covariate, and some idle interaction. Taking one
# in costs a little accuracy, and missing a real one much more. Set on benchmarks/tables.py.
_FALSE_COVARIATE, _FALSE_INTERACTION = 0.12, 0.03
# The turns of each covariate in an interaction, and the most columns that one may have.
_INTERACTION_TURNS, _MOST_PRODUCTS = 3, 150
_SCANNED = 3
# The standard deviations of tau that a covariate may cause, if it does anything: both equally
# likely; and one that is wide enough to leave a direct question to the data.
_LIKELY_SIZES, _OPEN_SIZE = (0.1, 0.25), 0.5
# The number of covariates that are expected to do something, before the data are seen.
_EXPECTED = 1.5
_PRIOR_UNITS = 10.0
# The share of a covariate's p-value that goes to its interactions.
_INTERACTION_SHARE = 0.15

# One covariate, or two, numbered as in Waves.
Term = tuple[int, ...]


@dataclass(frozen=True)
class Screening:
    """`importance` is by (share or p-value, covariate). `others` covers those not `selected`."""

    selected: tuple[int, ...]
    importance: Array
    others: tuple[Omitted, ...]


def screen(scores: Scores, waves: Waves) -> Screening:
    n_covariates, terms = len(waves), list[Term]()
    columns = _TermColumns(scores, waves)
    n_couples = max(n_covariates * (n_covariates - 1) // 2, 1)
    while True:
        mains: list[Term] = [(j,) for j in range(n_covariates) if (j,) not in terms]
        model = _Model(scores, columns, terms, mains)
        term = model.most_significant(mains, _FALSE_COVARIATE / n_covariates)
        if term is None and (couples := model.likeliest_couples()):
            wider = _Model(scores, columns, terms, couples)
            term = wider.most_significant(couples, _FALSE_INTERACTION / n_couples)
        if term is None:
            break
        terms += [own for own in dict.fromkeys([term[:1], term[-1:], term]) if own not in terms]
    pvalues = [model.pvalue_of(j) for j in range(n_covariates)]
    others = tuple(model.omitted(j, min(_EXPECTED / n_covariates, 0.5)) for (j,) in mains)
    selected = tuple(sorted(term[0] for term in terms if len(term) == 1))
    return Screening(selected, np.array([model.shares(), pvalues]), others)


class _TermColumns:
    """Each term's columns, centred over the rows, and their degrees."""

    def __init__(self, scores: Scores, waves: Waves) -> None:
        self.waves, self.most, sums = waves, most_turns(waves), scores.sums
        self._raw = [
            CachedColumns(partial(waves.columns, covariate=j, most=self.most))
            for j in range(len(waves))
        ]
        self.means = [sums.weight @ raw(sums) / sums.weight.sum() for raw in self._raw]

    def degrees(self, term: Term) -> Array:
        degrees = [self.waves.degrees(j, self.most) for j in term]
        if len(term) == 1:
            return degrees[0]
        return np.maximum.outer(*(own[own <= _INTERACTION_TURNS] for own in degrees)).ravel()

    def __call__(self, points: Points, term: Term) -> Array:
        if len(term) == 1:
            return self._raw[term[0]](points) - self.means[term[0]]
        return products(*(self.slowest(points, j) for j in term))

    def slowest(self, points: Points, covariate: int) -> Array:
        return self(points, (covariate,))[:, self.degrees((covariate,)) <= _INTERACTION_TURNS]

    def prior(self, term: Term) -> Array:
        """The coefficients' variances, for a term whose own variance is about 1."""
        if min(term) >= self.waves.n_axes:
            return np.ones(len(self.degrees(term)))
        falling = self.degrees(term) ** -3.0
        return 2 * falling / (falling.sum() if len(term) == 1 else 1)


class _Model:
    """Least squares of the scores on some terms, with what is needed to test further ones."""

    def __init__(
        self, scores: Scores, columns: _TermColumns, fitted: list[Term], further: list[Term]
    ) -> None:
        self.scores, self.columns, self.fitted = scores, columns, list(fitted)
        terms, sums, rows = [*fitted, *further], scores.sums, scores.moments
        priors = [columns.prior(term) for term in terms]
        ends = np.cumsum([1, *map(len, priors)])
        self.index = {term: np.arange(ends[i], ends[i + 1]) for i, term in enumerate(terms)}
        design = CachedColumns(
            lambda at: np.hstack([np.ones((len(at), 1)), *(columns(at, term) for term in terms)])
        )
        self.design = design(sums)
        self.information = gram(self.design, sums.weight)
        self.score = sums.signed @ self.design
        noise = (rows.shared + rows.single).sum() / sums.weight.sum()
        self.ridge = np.hstack([0.0, *(noise / _OPEN_SIZE**2 / prior for prior in priors)])

        own, hat = self._indices(fitted), np.zeros_like(self.information)
        hat[np.ix_(own, own)] = self._inverse(own)
        self.coef = hat @ self.score
        self.variance = score_variance(
            scores, lambda at: (design(at), np.clip(design(at) @ self.coef, -1, 1)), hat
        )

    def most_significant(self, terms: list[Term], limit: float) -> Term | None:
        tests = {term: self._test(term, self.fitted) for term in terms}
        best = min(tests, key=lambda t: (tests[t].pvalue, -tests[t].statistic), default=None)
        return best if best is not None and tests[best].pvalue < limit else None

    def likeliest_couples(self) -> list[Term]:
        """The few couples worth a test, by a scan of all that takes their products as unrelated."""
        sums, rows, n_covariates = self.scores.sums, self.scores.moments, len(self.columns.waves)
        sizes = [
            np.sum(self.columns.degrees((j,)) <= _INTERACTION_TURNS) for j in range(n_covariates)
        ]
        couples: list[Term] = [
            (a, b)
            for a, b in combinations(range(n_covariates), 2)
            if (a, b) not in self.fitted and sizes[a] * sizes[b] <= _MOST_PRODUCTS
        ]
        if len(couples) <= _SCANNED:
            return couples
        residual = sums.signed - sums.weight * (self.design @ self.coef)
        parts = [[self.columns.slowest(at, j) for j in range(n_covariates)] for at in (sums, rows)]
        pvalues = scan_couples(parts[0], residual, parts[1], rows.shared + rows.single)
        return sorted(couples, key=lambda couple: pvalues[couple])[:_SCANNED]

    def pvalue_of(self, covariate: int) -> float:
        """Whether the covariate moves tau, alone or with another, given the others that do."""
        others = [term for term in self.fitted if covariate not in term]
        n_partners = len(self.columns.waves) - 1
        pvalues = [self._test((covariate,), others).pvalue / (1 - _INTERACTION_SHARE)]
        for term in self.fitted:
            if covariate in term and len(term) > 1:
                pvalue = self._test(term, [*others, (covariate,)]).pvalue
                pvalues.append(pvalue * n_partners / _INTERACTION_SHARE)
        return min(*pvalues, 1.0)

    def shares(self) -> Array:
        """Each covariate's share of the variance of tau. An interaction's is split evenly."""
        variances, own = np.zeros(len(self.columns.waves)), self._indices(self.fitted)
        inverse, covariance = self._inverse(own), np.zeros_like(self.information)
        covariance[np.ix_(own, own)] = inverse @ self.variance.model[np.ix_(own, own)] @ inverse
        for term in self.fitted:
            block, coef = np.ix_(self.index[term], self.index[term]), self.coef[self.index[term]]
            whole = coef @ self.information[block] @ coef
            noise = np.sum(self.information[block] * covariance[block])
            variances[list(term)] += max(whole - noise, whole / 10) / len(term)
        return variances / (variances.sum() or 1.0)

    def omitted(self, covariate: int, chance: float) -> Omitted:
        """The posterior of a covariate's effect, from this prior `chance` that it has any."""
        term = (covariate,)
        transform = self._residualiser(term, self.fitted)
        white = whitener(self.variance.mapped(transform).blended(_PRIOR_UNITS))
        # Now `observed` is `response @ coefficients` plus standard normal noise.
        observed = white.T @ transform @ self.score
        scale = np.sqrt(self.columns.prior(term))
        response = white.T @ transform @ self.information[:, self.index[term]] * scale
        values, vectors = np.linalg.eigh(response.T @ response)
        values, pull, back = (
            np.maximum(values, 0),
            observed @ response @ vectors,
            scale[:, None] * vectors,
        )

        sizes = np.array([*_LIKELY_SIZES, _OPEN_SIZE])[:, None] ** 2
        variances = sizes / (1 + sizes * values)
        means = variances * pull
        evidence = (means @ pull - np.log1p(sizes * values).sum(axis=1))[:-1] / 2
        priors = np.log([1 - chance, *[chance / len(evidence)] * len(evidence)])
        chances = special.softmax(priors + np.append(0.0, evidence))[1:]
        spread = back * np.sqrt(chances @ variances[:-1])
        root = np.hstack([spread, back @ means[:-1].T * np.sqrt(chances)])
        given = back @ means[-1], back * np.sqrt(variances[-1])
        return Omitted(covariate, self.columns.most, self.columns.means[covariate], root, *given)

    def _indices(self, terms: list[Term]) -> Array:
        return np.hstack([[0], *(self.index[term] for term in terms)])

    def _inverse(self, own: Array) -> Array:
        return np.linalg.inv(self.information[np.ix_(own, own)] + np.diag(self.ridge[own]))

    def _residualiser(self, term: Term, given: list[Term]) -> Array:
        """The matrix that leaves of the score the part for this term that others do not explain."""
        own, others = self.index[term], self._indices(given)
        transform = np.eye(len(self.score))[own]
        transform[:, others] = -self.information[np.ix_(own, others)] @ self._inverse(others)
        return transform

    def _test(self, term: Term, given: list[Term]) -> ConstancyTest:
        transform = self._residualiser(term, given)
        variance, degrees = self.variance.mapped(transform), self.columns.degrees(term)
        return nested_test(transform @ self.score, variance, degrees, bool(self.scores.units))


def scan_couples(
    columns: list[Array], residual: Array, noise_columns: list[Array], noise: Array
) -> Array:
    """By two covariates: a rough p-value for the products of their centred columns.

    `noise` is the residuals' variance, at the points of `noise_columns`.
    """
    matrix, squares = np.hstack(columns), np.hstack(noise_columns) ** 2
    each = ((matrix.T * residual) @ matrix) ** 2 / np.maximum((squares.T * noise) @ squares, 1e-300)
    sizes = np.array([own.shape[1] for own in columns])
    starts, df = np.cumsum(sizes) - sizes, np.outer(sizes, sizes)
    total, largest = (f.reduceat(f.reduceat(each, starts), starts, 1) for f in (np.add, np.maximum))
    return np.minimum(special.chdtrc(df, total), df * special.chdtrc(1, largest))
