"""Logit and probit with an L1 penalty: the paper's Algorithm 2."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ckt_dask.checks import check_count, check_number
from ckt_dask.curves.anchors import pick_anchors
from ckt_dask.curves.bands import Band, ByLevel, LinearCurve, LinearSpread, draw_maxima
from ckt_dask.curves.features import Features, Standardised, check_basis, make_features
from ckt_dask.estimators.base import PairEstimator
from ckt_dask.estimators.validation import best, held_out_losses
from ckt_dask.execution.runner import task
from ckt_dask.inference.sandwich import degrees_of_freedom, linear_score_variance, square_root
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.rows.tables import Records
from ckt_dask.solvers.admm import RIDGE, Consensus, Order, consensus_admm, proximal_step
from ckt_dask.solvers.links import LINKS, Likelihood
from ckt_dask.solvers.newton import Penalty, minimise
from ckt_dask.solvers.smoothing import VAGUE

# The penalties tried, as shares of the least one that leaves only the intercept.
PATH = np.geomspace(1, 1e-5, 26)


@dataclass(eq=False, repr=False)
class _LinearCKT(PairEstimator):
    basis: Any = "auto"
    alpha: float | str = "cv"
    tol: float = 1e-6
    max_iter: int = 200

    _link: ClassVar[str]
    _in_one_place = False

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_number("alpha", self.alpha, -1e-300, word="cv")
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter, 1)

    def _subsets(self, seed: int) -> list[Subset]:
        return folds(seed) if isinstance(self.alpha, str) else []

    def _fit(self, pairs: PairSet) -> dict[str, Any]:
        features, runner = make_features(pairs, self.basis, "psi6", linear=True), pairs.runner
        gathered = pairs.gathers()
        blocks = [pairs.records()] if gathered and not pairs.exact else pairs.blocks()
        blocks = runner.persist("Listing pairs", blocks)
        moments = runner.compute("Scaling", [task(_moments, b, features=features) for b in blocks])
        total, design = _standardise(features, moments)
        if isinstance(self.alpha, str):
            alpha = _cross_validate(pairs, design, self._link)
        else:
            alpha = float(self.alpha)
        blocks = [task(_likelihood, b, design=design, link=self._link, total=total) for b in blocks]
        blocks = (runner.compute if gathered else runner.persist)("Building the design", blocks)

        def run(orders: Sequence[Order]) -> list[tuple[Array, Array]]:
            both = zip(blocks, orders, strict=True)
            if gathered:
                return [proximal_step(block, order) for block, order in both]
            return runner.compute(
                "ADMM", [task(proximal_step, b, order=order) for b, order in both]
            )

        lasso = alpha * np.append(0.0, np.ones(len(design.mean)))
        solved = consensus_admm(run, len(blocks), lasso, self.tol, self.max_iter)
        return self._report(pairs, design, solved) | {"alpha_": alpha}

    def _report(self, pairs: PairSet, design: Standardised, solved: Consensus) -> dict[str, Any]:
        if not solved.converged:
            warnings.warn(
                f"ADMM stopped at max_iter={self.max_iter} before reaching tol={self.tol:g}. "
                "Raise max_iter, or use a larger alpha or a smaller basis.",
                ConvergenceWarning,
                stacklevel=4,
            )
        curve = LinearCurve(design, self._link, solved.coef)
        freedom = degrees_of_freedom(pairs.layout.intake.n_groups)
        band, errors = pairs.use("Intervals", _infer, curve=curve, freedom=freedom, seed=pairs.seed)
        coef = design.to_basis() @ solved.coef
        return {
            "_curve_": curve,
            "_band_": band,
            "intercept_": float(coef[0]),
            "coef_": coef[1:],
            "intercept_se_": float(errors[0]),
            "coef_se_": errors[1:],
            "coef_names_": design.features.names,
            "n_iter_": solved.n_rounds,
        }

    def _details(self) -> dict[str, str]:
        fitted = vars(self)
        how = ", by cross-validation on rows" if isinstance(self.alpha, str) else ""
        lines = {"Penalty": f"alpha = {fitted['alpha_']:.3g}{how}"}
        terms = [("intercept", fitted["intercept_"], fitted["intercept_se_"])]
        terms += zip(fitted["coef_names_"], fitted["coef_"], fitted["coef_se_"], strict=True)
        return lines | {
            f"Coefficient {name}": f"{coef:.4g} (standard error {error:.2g})"
            for name, coef, error in terms
            if np.isfinite(error)
        }


class LogitCKT(_LinearCKT):
    """Tau = 2 logistic(intercept + basis(z) @ coef) - 1, with an L1 penalty, by consensus ADMM.

    Parameters
    ----------
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function of the midpoints
    alpha : "cv" or float
        The penalty on the standardised coefficients, as in glmnet.
    tol, max_iter : ADMM's bound on both residuals, and its most rounds.

    Attributes
    ----------
    coef_, intercept_, coef_names_ : the fit, on the basis's own scale.
    coef_se_, intercept_se_ : standard errors given the columns kept; NaN for a dropped one.
    alpha_, n_iter_ : the penalty used, and ADMM's rounds.
    """

    _link = "logit"


class ProbitCKT(_LinearCKT):
    """As `LogitCKT`, with the normal distribution function as the link."""

    _link = "probit"


def _moments(records: Records, features: Features) -> tuple[float, Array, Array]:
    """A block's weight, and its columns' means and sums of squares about those."""
    columns, weight = features.columns(records), float(records.weight.sum())
    mean = records.weight @ columns / (weight or 1.0)
    return weight, mean, records.weight @ (columns - mean) ** 2


def _standardise(features: Features, moments: list[Any]) -> tuple[float, Standardised]:
    weights, means, squares = map(np.array, zip(*moments, strict=True))
    total = float(weights.sum())
    mean = weights @ means / total
    deviation = np.sqrt((squares.sum(axis=0) + weights @ (means - mean) ** 2) / total)
    varies = deviation > 1e-12 * np.maximum(np.abs(mean), 1e-3 * isinstance(features.basis, str))
    return total, Standardised(features, mean, varies / np.where(varies, deviation, 1))


def _likelihood(records: Records, design: Standardised, link: str, total: float) -> Likelihood:
    return Likelihood.of(
        link, design.columns(records), records.weight / total, records.signed / total
    )


def _cross_validate(pairs: PairSet, design: Standardised, link: str) -> float:
    model = {"design": design, "link": link}
    alphas = PATH * pairs.use("Cross-validating", _largest_alpha, **model)
    return float(alphas[best(held_out_losses(pairs, N_FOLDS, _path, alphas=alphas, **model))])


def _largest_alpha(pool: Pool, design: Standardised, link: str) -> float:
    records = pool.records()
    whole = _likelihood(records, design, link, records.weight.sum())
    constant = replace(whole, design=whole.design[:, :1])
    coef = np.zeros(whole.design.shape[1])
    coef[:1] = minimise(constant, Penalty(np.array([[RIDGE]])), coef[:1], 1e-14)[0]
    return float(np.abs(whole.expand(coef)[1][1:]).max(initial=1e-12))


def _path(train: Records, held: Records, design: Standardised, link: str, alphas: Array) -> Array:
    likelihood, columns = _likelihood(train, design, link, train.weight.sum()), design.columns(held)
    coef, losses = np.zeros(columns.shape[1]), []
    ridge, penalised = RIDGE * np.eye(len(coef)), np.arange(len(coef)) > 0
    for alpha in alphas:
        coef = minimise(likelihood, Penalty(ridge, lasso=alpha * penalised), coef, 1e-6)[0]
        losses.append(held.brier(LINKS[link].tau(columns @ coef)))
    return np.array(losses)


def _infer(pool: Pool, curve: LinearCurve, freedom: float, seed: int) -> tuple[Band, Array]:
    """The band of the unpenalised fit, which the lasso has not biased, and the standard errors."""
    design, records = curve.design, pool.records()
    total = records.weight.sum()
    likelihood = _likelihood(records, design, curve.link, total)
    prior = VAGUE / pool.effective().weight.sum() * np.eye(len(curve.coef))
    coef, hessian = minimise(likelihood, Penalty(prior), curve.coef, 1e-12)
    variance = linear_score_variance(pool, replace(curve, coef=coef)) / total**2
    # Where there are no data, the prior's own variance keeps the band wide.
    variance += prior / pool.effective().weight.sum()
    inverse = np.linalg.inv(hessian + prior)
    root = inverse @ square_root(variance)
    maxima = draw_maxima(design.columns(pick_anchors(pool.points, 400)) @ root, seed)

    kept = np.flatnonzero(np.append(True, curve.coef[1:] != 0))
    slopes = design.to_basis()[:, kept] @ np.linalg.inv((hessian + prior)[np.ix_(kept, kept)])
    errors = np.full(len(coef), np.nan)
    errors[kept] = np.linalg.norm(slopes @ square_root(variance[np.ix_(kept, kept)]), axis=1)[kept]
    spread, with_pairs = LinearSpread(replace(curve, coef=coef), root), set(records.level.tolist())
    levels = range(len(design.features.dummies))
    spreads = ByLevel(tuple(spread if level in with_pairs else None for level in levels))
    return Band(spreads, maxima, freedom), errors
