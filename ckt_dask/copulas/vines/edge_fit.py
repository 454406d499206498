"""Fit one edge of a vine: the best constant copula, and a varying one if held-out rows prefer it.

A varying tau is an additive model, fitted by penalised likelihood as in Vatter and Nagler (2018).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ckt_dask.copulas.choice import mean_and_error
from ckt_dask.copulas.families import Family, library
from ckt_dask.copulas.names import FAMILIES
from ckt_dask.copulas.vines.pairs import INDEPENDENCE, ConstantPair, Pair, VaryingPair, bounded_tau
from ckt_dask.copulas.vines.simplifying import column_pvalues, joined
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis
from ckt_dask.margins.learning.likelihoods import maximise
from ckt_dask.margins.noise import cosines
from ckt_dask.margins.quantiles import thinned_basis
from ckt_dask.rows.tables import Arrays, sums_by
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.least_squares import LeastSquares, RidgeFit

# With fewer rows an edge is left independent, and with fewer than the last it is constant.
_FEWEST_ROWS, _FEWEST_TO_VARY = 20, 100
# No family is fitted unless independence is rejected at this level. A lower one saves time, and
# drops weak edges that add up. Checked on benchmarks/vines.py, as are the next two.
_DEPENDENT = 0.1
# A varying tau is fitted if the edge's test rejects at this level, on up to so many columns whose
# own tests reject at the same. Then held-out rows decide.
_VARYING, _MOST_INPUTS = 0.02, 4
_KNOTS, _FOLDS, _STEPS = 10, 10, 4
# A first fit takes a family that no wild row can pull far, and the others are tried on its taus.
_FIRST_FAMILY = Family("student", 8)
# The families with several parameters take most of the time. An edge whose log likelihood is below
# this has too little to gain by them.
_SLOW, _WORTH_SLOW = ("bb1", "bb7", "bb8", "tawn"), 30
_UNRELATED = ConstantPair(INDEPENDENCE, 0, np.empty((0, 0)))


@dataclass(frozen=True)
class EdgeRows(Arrays):
    """The two ranks `u`, and the columns `x` that tau may vary with. The weights count rows."""

    u: Array
    x: Array
    weight: Array
    unit: Array

    def total(self, scored: "_Scored") -> float:
        return float(self.weight @ scored.scores)

    def mean(self, by_row: Array) -> tuple[float, float]:
        return mean_and_error(by_row, self.weight, self.unit)


class EdgeFit(NamedTuple):
    """As in `Edge`. The pair's inputs number the columns of `x`."""

    pair: Pair
    tau: float
    pvalue: float
    scores: Array
    errors: Array


class _Scored(NamedTuple):
    """A pair, and what each row's log density would be if the fit had not seen it."""

    pair: Pair
    scores: Array


def fit_edge(rows: EdgeRows, n_labels: Array, periods: Array) -> EdgeFit:
    """`n_labels` and `periods` describe the columns of `x`. Rows with a gap are left out."""
    rows = rows.take(np.isnan(rows.u).sum(axis=1) == 0)
    if len(rows) < _FEWEST_ROWS:
        return EdgeFit(_UNRELATED, 0.0, np.nan, np.zeros(3), np.zeros(3))
    pvalue, varying = _tested_and_varying(rows, n_labels, periods)
    best = constant = _best_constant(rows, varying)
    if varying is not None:
        best = max(constant, varying, key=rows.total)

    each = best.scores, constant.scores, _scored(rows, _fitted(rows, ["gaussian"], "itau")).scores
    scores = np.array([rows.mean(own)[0] for own in each])
    errors = np.array([rows.mean(own - best.scores)[1] for own in each])
    tau = rows.mean(best.pair.tau(rows.x[:, list(best.pair.inputs)]))[0]
    return EdgeFit(best.pair, tau, pvalue, scores, errors)


def _tested_and_varying(
    rows: EdgeRows, n_labels: Array, periods: Array
) -> tuple[float, _Scored | None]:
    """The p-value of a constant dependence, and a varying pair if that is small."""
    if not rows.x.shape[1]:
        return np.nan, None
    pvalues = column_pvalues(rows.u, rows.x, n_labels, rows.weight, rows.unit)
    if (pvalue := joined(pvalues)) >= _VARYING or len(rows) < _FEWEST_TO_VARY:
        return pvalue, None
    clearest = np.argsort(pvalues, kind="stable")[:_MOST_INPUTS]
    inputs = np.sort(clearest[pvalues[clearest] < _VARYING])
    basis = MarginBasis.of(rows.x[:, inputs], n_labels[inputs], periods[inputs], _KNOTS)
    return pvalue, _varying(rows, inputs, basis)


def _best_constant(rows: EdgeRows, varying: _Scored | None) -> _Scored:
    """By Akaike's criterion, among pyvinecopulib's families and its kernel estimate."""
    if _independence_pvalue(rows) > _DEPENDENT:
        return _Scored(_UNRELATED, np.zeros(len(rows)))
    by_tau, kernel = _fitted(rows, FAMILIES, "itau"), _fitted(rows, ["tll"], "mle")
    simple, flexible = _scored(rows, by_tau), _scored(rows, kernel)
    tried = [_Scored(_UNRELATED, np.zeros(len(rows))), simple, flexible]
    # Against a family that is right, the kernel loses about a half for each of its parameters. So
    # no family can do much better than this, and the slow ones are tried only if that would win.
    within_reach = rows.total(flexible) + (kernel.npars - by_tau.npars) / 2
    to_beat = max(rows.total(simple), rows.total(varying or simple))
    if within_reach > to_beat > _WORTH_SLOW:
        tried.append(_scored(rows, _fitted(rows, _SLOW, "mle")))
    return max(tried, key=rows.total)


def _independence_pvalue(rows: EdgeRows) -> float:
    """Joins a test of the correlation, one of the sizes', and one of any smooth dependence."""
    normal = special.ndtri(rows.u).clip(-4, 4)
    waves = [cosines(own, 3) for own in rows.u.T]
    sizes = (normal**2 - 1) / np.sqrt(2)
    products = [normal.prod(axis=1)[:, None], sizes.prod(axis=1)[:, None]]
    products.append((waves[0][:, :, None] * waves[1][:, None]).reshape(len(rows), -1))
    squares = [np.sum((rows.weight @ own) ** 2) / rows.weight.sum() for own in products]
    return joined(special.chdtrc([own.shape[1] for own in products], squares))


def _fitted(rows: EdgeRows, names: Any, method: str) -> Any:
    vines = library()
    families = [vines.BicopFamily[name] for name in names]
    weights = rows.weight if np.ptp(rows.weight) else rows.weight[:0]
    controls = vines.FitControlsBicop(families, method, weights=weights)
    return vines.Bicop.from_data(np.asfortranarray(rows.u), controls)


def _scored(rows: EdgeRows, bicop: Any) -> _Scored:
    pair = ConstantPair.of(bicop)
    seen = np.log(pair.apply("pdf", rows.u, rows.x) + 1e-300)
    return _Scored(pair, seen - bicop.npars / rows.weight.sum())


def _varying(rows: EdgeRows, inputs: Array, basis: MarginBasis) -> _Scored:
    columns = basis.columns(rows.x[:, inputs])
    design = Design(columns.__getitem__, len(rows))
    problem = LeastSquares(design, rows.weight, basis.roughness())
    if len(np.unique(rows.unit)) < len(rows):
        problem = replace(problem, units=(sums_by(rows.unit, np.ones(len(rows))),))

    def fit(family: Family, start: Array) -> tuple[RidgeFit, Array]:
        likelihood = partial(_score_and_information, family, rows)
        return maximise(problem, likelihood, start, centred=False, most_steps=_STEPS)

    correlation = np.corrcoef(special.ndtri(rows.u).T)[0, 1].clip(-0.999, 0.999)
    start = np.full(len(rows), np.arctanh(2 / np.pi * np.arcsin(correlation)))
    fisher = fit(_FIRST_FAMILY, start)[1]
    families = [own for name in FAMILIES for own in Family.variants(name)]
    family = max(families, key=lambda own: rows.weight @ _log_densities(own, rows, fisher))
    found, fisher = fit(family, fisher)

    pair = VaryingPair(family, tuple(inputs.tolist()), thinned_basis(basis), found.coef[:, 0])
    held_out = _without_own_fold(rows, family, columns, found, fisher)
    return _Scored(pair, _log_densities(family, rows, held_out))


def _without_own_fold(
    rows: EdgeRows, family: Family, columns: Array, fit: RidgeFit, fisher: Array
) -> Array:
    """Each row's tau on Fisher's scale, after a step of the fit without the row's fold."""
    score, information = _score_and_information(family, rows, fisher)
    working, weighted = fisher + score / information, columns.T * rows.weight
    gram, target = weighted @ columns + np.diag(fit.ridge), weighted @ working
    out = np.empty(len(rows))
    for own in (rows.unit % _FOLDS == fold for fold in range(_FOLDS)):
        rest = gram - weighted[:, own] @ columns[own], target - weighted[:, own] @ working[own]
        out[own] = columns[own] @ np.linalg.solve(*rest)
    return out


def _log_densities(family: Family, rows: EdgeRows, fisher: Array) -> Array:
    return family.pair_log_densities(rows.u, bounded_tau(family, fisher)[:, None])[:, 0]


def _score_and_information(family: Family, rows: EdgeRows, fisher: Array) -> tuple[Array, float]:
    """On Fisher's scale a row's information is about the same at any tau."""
    step = 1e-3
    low, high = (_log_densities(family, rows, fisher + own) for own in (-step, step))
    score = (high - low) / (2 * step)
    return score, float(np.average(score**2, weights=rows.weight) + 1e-6)
