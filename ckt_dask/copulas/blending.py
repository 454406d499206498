"""Find out on held-out ranks whether the family changes along the covariates, and fit its blend."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ckt_dask.copulas.blend import MOST_LOGIT, Blend
from ckt_dask.copulas.choice import Trial, counting_rows
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.holding_out import N_FOLDS
from ckt_dask.copulas.regions import Regions
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Regressors
from ckt_dask.margins.learning.likelihoods import maximise
from ckt_dask.margins.quantiles import thinned_basis
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares, RidgeFit

_MOST_FAMILIES, _KNOTS = 3, 10
# A blend must win by so many standard errors. With fewer, a true single family is lost too often
# to the best of many couples of families. Checked on benchmarks/risks.py.
_CLEARLY = 2.0
# A couple of families is fitted only if it seems to win by so many, on the rows that chose it.
_PROMISING = 2.0
_CONSTANT_SHARES, _REGIONS_SHARES = np.linspace(0, 1, 11), np.linspace(0, 1, 7)
# Each of a couple of families is chosen again given the other, so often and on so many densities.
_TURNS, _THINNED_VALUES = 4, 60_000


def fit_blend(trial: Trial, chosen: Family, regressors: Regressors) -> Blend | None:
    """None unless weights that follow the covariates beat any constant ones, and the `chosen`."""
    x = trial.held.x
    regions = Regions.of(x, regressors.n_labels)
    if not len(regions.column):
        return None
    search = _Search(trial, regions, MarginBasis.of(x, *regressors.kinds, _KNOTS))
    single = trial.scores[chosen]
    if (pair := search.best_pair(single)) is None:
        return None

    families, densities, scores = [pair[0]], trial.densities(pair[0]), single
    fits: list[RidgeFit] = []
    newcomer: Family | None = pair[1]
    while newcomer is not None and len(families) < _MOST_FAMILIES:
        step = _Step(search, densities, trial.densities(newcomer))
        held_out = step.held_out_scores()
        if not (search.beats(held_out, step.constant_scores()) and search.beats(held_out, scores)):
            break
        fit, logits = step.fit(np.ones(len(x), bool))
        families.append(newcomer)
        fits.append(fit)
        densities, scores = step.blended(logits), held_out
        newcomer = search.best_newcomer(scores, families)
    if not fits:
        return None

    coef = np.column_stack([fit.coef[:, 0] for fit in fits])
    roots = np.array([np.linalg.cholesky(fit.inverse) for fit in fits])
    gain = trial.held.mean(scores - single)
    return Blend(tuple(families), thinned_basis(search.basis), coef, roots, *gain)


@dataclass(frozen=True)
class _Search:
    """Families are tried by letting each region of one covariate take the better of two."""

    trial: Trial
    regions: Regions
    basis: MarginBasis

    @cached_property
    def columns(self) -> Array:
        return self.basis.columns(self.trial.held.x)

    def beats(self, scores: Array, others: Array, errors: float = _CLEARLY) -> bool:
        gain, error = self.trial.held.mean(scores - others)
        return gain > errors * error

    def best_pair(self, single: Array) -> tuple[Family, Family] | None:
        families = list(self.trial.scores)
        # By (first, second, covariate).
        totals = np.maximum(self._sums[:, None], self._sums) @ self._of_covariate
        totals -= self._region_sums(single) @ self._of_covariate
        first, second, covariate = np.unravel_index(totals.argmax(), totals.shape)
        pair = families[first], families[second]
        switched = self._switched(self.trial.scores[pair[0]], self.trial.scores[pair[1]], covariate)
        if first == second or not self.beats(switched, single, _PROMISING):
            return None
        # Where the weights change gradually, the best family for a region is itself a compromise.
        regions = self._held[self.regions.column == covariate]
        for _ in range(_TURNS):
            pair = pair[1], self._best_partner(pair[1], regions)
        return pair

    def best_newcomer(self, scores: Array, taken: list[Family]) -> Family | None:
        gains = np.maximum(self._sums - self._region_sums(scores), 0) @ self._of_covariate
        gains[[own in taken for own in self.trial.scores]] = 0
        number, covariate = np.unravel_index(gains.argmax(), gains.shape)
        family = list(self.trial.scores)[number]
        switched = self._switched(scores, self.trial.scores[family], covariate)
        return family if gains.any() and self.beats(switched, scores, _PROMISING) else None

    def _best_partner(self, family: Family, regions: Array) -> Family:
        """When each of the `regions`, by (region, row), mixes the two in its own best shares."""
        trial, own = self._thinned, self._thinned_densities[family]
        weights = (regions * self.trial.held.weight)[:, self._kept]

        def total(other: Family) -> float:
            densities = self._thinned_densities[other]
            each = (np.log(own + share * (densities - own) + 1e-300) for share in _REGIONS_SHARES)
            return np.max([weights @ np.sum(logs * trial.share, axis=1) for logs in each], 0).sum()

        return max((other for other in self.trial.scores if other != family), key=total)

    @property
    def _kept(self) -> slice:
        return slice(None, None, self.trial.share.size // _THINNED_VALUES + 1)

    @cached_property
    def _thinned(self) -> Trial:
        held = self.trial.held.take(self._kept)
        return replace(self.trial, held=held, share=self.trial.share[self._kept])

    @cached_property
    def _thinned_densities(self) -> dict[Family, Array]:
        return {own: np.exp(self._thinned.densities(own)) for own in self.trial.scores}

    def _switched(self, scores: Array, others: Array, covariate: np.intp) -> Array:
        """The `others` in those regions of the covariate where they are the better."""
        is_better = self._region_sums(others) > self._region_sums(scores)
        there = self._held[is_better & (self.regions.column == covariate)].any(axis=0)
        return np.where(there, others, scores)

    def _region_sums(self, scores: Array) -> Array:
        return self._held @ (scores * self.trial.held.weight)

    @cached_property
    def _held(self) -> Array:
        return self.regions.hold(self.trial.held.x)

    @cached_property
    def _sums(self) -> Array:
        """By (family, region)."""
        return np.array(list(map(self._region_sums, self.trial.scores.values())))

    @cached_property
    def _of_covariate(self) -> Array:
        """By (region, covariate)."""
        return 1.0 * (self.regions.column[:, None] == np.arange(self.trial.held.x.shape[1]))


@dataclass(frozen=True)
class _Step:
    """Blends a `new` family into an `old` blend. Both are log densities by (row, couple)."""

    search: _Search
    old: Array
    new: Array

    def blended(self, logits: Array) -> Array:
        logits = logits.clip(-MOST_LOGIT, MOST_LOGIT)[:, None]
        return np.logaddexp(self.old, self.new + logits) + special.log_expit(-logits)

    def constant_scores(self) -> Array:
        """By row, under the best share that is the same everywhere."""
        ones = np.ones(len(self.old))
        each = (self._scores(special.logit(share) * ones) for share in _CONSTANT_SHARES)
        return max(each, key=self.search.trial.held.weight.dot)

    def held_out_scores(self) -> Array:
        fold, logits = self.search.trial.held.fold, np.empty(len(self.old))
        for own in (fold == number for number in range(N_FOLDS)):
            logits[own] = self.fit(~own)[1][own]
        return self._scores(logits)

    def fit(self, some: Array) -> tuple[RidgeFit, Array]:
        """On `some` of the rows, and every row's logit."""
        trial, columns = self.search.trial, self.search.columns[some]
        share, evidence = trial.share[some], (self.new - self.old)[some]

        def likelihood(logits: Array) -> tuple[Array, Array]:
            logits = logits.clip(-MOST_LOGIT, MOST_LOGIT)
            prior = special.expit(logits)
            surprise = special.expit(evidence + logits[:, None]) - prior[:, None]
            # A row tells only this part of what it would if its own family were seen.
            if_seen = prior * (1 - prior)
            part = np.sum(share * surprise**2) / if_seen.sum()
            return np.sum(share * surprise, axis=1), part * if_seen + 1e-12

        design = Design(columns.__getitem__, len(columns))
        weight = counting_rows(trial.held.weight)[some]
        problem = LeastSquares(design, weight, self.search.basis.roughness())
        fit = maximise(problem, likelihood, np.zeros(len(columns)), centred=False)[0]
        return fit, self.search.columns @ fit.coef[:, 0]

    def _scores(self, logits: Array) -> Array:
        return np.sum(self.blended(logits) * self.search.trial.share, axis=1)
