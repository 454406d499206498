"""Boosted trees on the pairs, through XGBoost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ckt_dask.checks import check_count
from ckt_dask.engine.stages import Learned
from ckt_dask.errors import InputError
from ckt_dask.estimators.pooled import PooledEstimator, features_of, held_out_losses
from ckt_dask.execution.runner import require
from ckt_dask.extras import XGBOOST
from ckt_dask.learners.boosting import Booster
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.subsets import Subset, folds
from ckt_dask.solvers.validation import best

_RESERVED = ("objective", "booster", "base_score", "num_class", "n_estimators")


@dataclass(eq=False, repr=False)
class XGBoostCKT(PooledEstimator):
    """Gradient-boosted trees. Needs the extra: pip install '.[xgboost]' in the checkout.

    They are a further classifier for the pairs of the paper's section 3. On a cluster the trees
    are trained in one task, so XGBoost opens no connection of its own.

    Parameters
    ----------
    n_estimators : "cv" or int
        The boosting rounds; by default from early stopping on held-out rows.
    params : mapping, optional
        XGBoost's own parameters. Weights count independent pairs, about two or three per row.
    {shared}

    Attributes
    ----------
    n_estimators_ : the rounds used.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import XGBoostCKT, datasets
    >>> model = XGBoostCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    n_estimators: int | str = "cv"
    params: Mapping[str, Any] | None = None

    def _check(self) -> None:
        super()._check()
        check_count("n_estimators", self.n_estimators, 1, ["cv"])
        if not isinstance(self.params, Mapping | None) or set(self.params or ()) & set(_RESERVED):
            raise InputError(
                f"params={self.params!r} is not valid. Pass a dict of XGBoost's parameters, "
                f"without {', '.join(_RESERVED)}."
            )
        require(XGBOOST)

    def _folds(self, seed: int) -> dict[str, Subset]:
        return folds(seed) if isinstance(self.n_estimators, str) else {}

    def _curve(self, pairs: CountedPairs) -> Learned:
        params = {
            "max_depth": 2 if len(pairs.rows.covariates.columns) == 1 else 4,
            "eta": 0.1,
            "max_bin": 1024,
            "min_child_weight": 5,
            "nthread": 1,
            "seed": pairs.rows.seed % 2**31,
            **(self.params or {}),
            "objective": "reg:logistic",
        }
        booster = Booster(features_of(pairs, "auto", "psi1"), pairs.use("Scaling", _scale), params)
        rounds = self.n_estimators
        if isinstance(rounds, str):
            rounds = 1 + best(held_out_losses(pairs, booster.losses))
        rounds = int(rounds)
        booster = booster.starting_from(pairs.use("Boosting", _mean_tau))
        curve = pairs.runner.call("Boosting", booster.train, pairs.records(), rounds=rounds)
        return Learned(curve, None, {"n_estimators_": rounds})

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Size": f"{fitted['n_estimators_']} boosting rounds"}


def _scale(pool: Pool) -> float:
    return float(pool.effective().weight.sum() / pool.cells.weight.sum())


def _mean_tau(pool: Pool) -> float:
    return pool.cells.mean_tau
