"""Logit and probit with an L1 penalty: the paper's Algorithm 2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ckt_dask.checks import check_count, check_number
from ckt_dask.engine.stages import Learned
from ckt_dask.errors import InputError
from ckt_dask.estimators.pooled import PooledEstimator, features_of, held_out_losses
from ckt_dask.execution.runner import Runner, task
from ckt_dask.learners.costs import lasso_seconds
from ckt_dask.learners.linear import (
    PATH,
    Design,
    LevelBlocks,
    block_likelihood,
    column_moments,
    for_solvers,
    largest_alpha,
    path_losses,
    standard_errors,
    standardise,
)
from ckt_dask.model.curves.features import Features, Standardised, check_basis
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.subsets import Subset, folds
from ckt_dask.solvers.admm import Consensus, solve_lasso
from ckt_dask.solvers.validation import best


@dataclass(frozen=True)
class _Blocks:
    """The solver's blocks: on the `runner`'s workers, or with none, in this process."""

    likelihoods: list[Any]
    runner: Runner | None

    def __len__(self) -> int:
        return len(self.likelihoods)

    def map(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        each = zip(self.likelihoods, arguments, strict=True)
        if self.runner is None:
            return [function(block, argument) for block, argument in each]
        tasks = [task(function, block, argument) for block, argument in each]
        return self.runner.compute("ADMM", tasks)


@dataclass(eq=False, repr=False)
class _LinearCKT(PooledEstimator):
    basis: Any = "auto"
    alpha: float | str = "cv"
    tol: float = 1e-6
    max_iter: int = 200

    _link: ClassVar[str]
    _in_one_place = False
    _quicker = "use a smaller basis or fewer levels, or state alpha"

    _parameter_docs = """
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi6 on one covariate,
        and psi1 on several.
    alpha : "cv" or float
        The penalty on the standardised coefficients, as in glmnet.
    tol, max_iter : float, int
        ADMM's bound on both residuals, and its most rounds. If it stalls or runs out of them,
        Newton's method finishes the fit."""

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        check_number("alpha", self.alpha, -1e-300, word="cv")
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter, 1)

    def _folds(self, seed: int) -> dict[str, Subset]:
        return folds(seed) if isinstance(self.alpha, str) else {}

    def _seconds(self, pairs: CountedPairs) -> float:
        if not isinstance(self.alpha, str):
            return 0.0
        one_point = pairs.rows.survey.sample.z[:1]
        n_shared = self._features(pairs).numeric(one_point).shape[1]
        return lasso_seconds(n_shared, len(pairs.cells))

    def _features(self, pairs: CountedPairs) -> Features:
        return features_of(pairs, self.basis, "psi6", linear=True)

    def _curve(self, pairs: CountedPairs) -> Learned:
        features = self._features(pairs)
        runner = pairs.runner
        gathered = pairs.gathers()
        blocks = [pairs.records()] if gathered and not pairs.exact else pairs.blocks()
        blocks = runner.persist("Listing pairs", blocks)
        moments = runner.compute(
            "Scaling", [task(column_moments, b, features=features) for b in blocks]
        )
        total, design = standardise(features, moments)
        working = for_solvers(design)
        if isinstance(self.alpha, str):
            alpha = _cross_validate(pairs, working, self._link)
        else:
            alpha = float(self.alpha)
        blocks = [
            task(block_likelihood, b, design=working, link=self._link, total=total) for b in blocks
        ]
        if gathered:
            likelihoods = _Blocks(runner.compute("Building the design", blocks), None)
        else:
            likelihoods = _Blocks(runner.persist("Building the design", blocks), runner)
        lasso = alpha * np.append(0.0, np.ones(len(design.mean)))
        solved = solve_lasso(likelihoods, lasso, self.tol, self.max_iter)
        if not solved.converged:
            raise InputError(
                f"Neither ADMM nor Newton's method reached tol={self.tol:g} at alpha={alpha:.3g}, "
                "so the coefficients are not settled. Use a larger alpha, a smaller basis or a "
                "larger tol, or leave out the method."
            )
        if isinstance(working, LevelBlocks):
            solved = replace(solved, coef=working.restore(solved.coef))
        return self._report(pairs, design, solved, alpha)

    def _report(
        self, pairs: CountedPairs, design: Standardised, solved: Consensus, alpha: float
    ) -> Learned:
        curve = LinearCurve(design, self._link, solved.coef)
        errors = pairs.use("Intervals", standard_errors, curve=curve)
        coef = design.to_basis() @ solved.coef
        attributes = {
            "alpha_": alpha,
            "intercept_": float(coef[0]),
            "coef_": coef[1:],
            "intercept_se_": float(errors[0]),
            "coef_se_": errors[1:],
            "coef_names_": design.features.names,
            "n_iter_": solved.n_rounds,
        }
        return Learned(curve, None, attributes)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        how = ", by cross-validation on rows" if isinstance(self.alpha, str) else ""
        lines = {"Penalty": f"alpha = {fitted['alpha_']:.3g}{how}"}
        names = fitted["coef_names_"]
        if (
            any("=" in n for n in names)
            and "=" not in names[0]
            and not any(" x " in n for n in names)
        ):
            lines["Levels"] = "their curves differ only by a constant"
        terms = [("intercept", fitted["intercept_"], fitted["intercept_se_"])]
        terms += zip(fitted["coef_names_"], fitted["coef_"], fitted["coef_se_"], strict=True)
        return lines | {
            f"Coefficient {name}": f"{coef:.4g} (standard error {error:.2g})"
            for name, coef, error in terms
            if np.isfinite(error)
        }


class LogitCKT(_LinearCKT):
    """Tau = 2 logistic(intercept + basis(z) @ coef) - 1, with a lasso: the paper's Algorithm 2.

    It is solved by consensus ADMM, so the pairs can stay on the workers. Its intervals contain
    the default's, so they hold also where the basis cannot follow the true curve.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    coef_, intercept_, coef_names_ : the fit, on the logit scale and not on tau's. A named basis
        is of each covariate scaled to [0, 1], so a slope is per range of the covariate, not per
        unit. A basis of your own gets the covariates in their own units.
    coef_se_, intercept_se_ : standard errors given the columns kept; NaN for a dropped one.
    alpha_, n_iter_ : the penalty used, and ADMM's rounds.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import LogitCKT, datasets
    >>> model = LogitCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    _link = "logit"


class ProbitCKT(_LinearCKT):
    """Tau = 2 Phi(intercept + basis(z) @ coef) - 1, with a lasso: the paper's Algorithm 2.

    It is `LogitCKT` with the normal distribution's link, so `coef_` is on the probit scale. The
    attributes are those of `LogitCKT`.

    Parameters
    ----------
    {shared}

    Examples
    --------
    >>> from ckt_dask import ProbitCKT, datasets
    >>> model = ProbitCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    _link = "probit"


def _cross_validate(pairs: CountedPairs, design: Design, link: str) -> float:
    model = {"design": design, "link": link}
    alphas = PATH * pairs.use("Cross-validating", largest_alpha, **model)
    return float(alphas[best(held_out_losses(pairs, path_losses, alphas=alphas, **model))])
