"""Boosted trees on the pairs, through XGBoost."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from ckt_dask.checks import check_count
from ckt_dask.curves.features import Features, make_features
from ckt_dask.curves.trees import Nodes, TreeCurve, tree_columns
from ckt_dask.errors import InputError, SetupError
from ckt_dask.estimators.pooled import Learner, ResampledEstimator
from ckt_dask.estimators.validation import best, held_out_losses
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.rows.subsets import N_FOLDS, Subset, folds
from ckt_dask.rows.tables import Records

_MOST_ROUNDS, _PATIENCE = 600, 20
_RESERVED = ("objective", "booster", "base_score", "num_class", "n_estimators")


@dataclass(eq=False, repr=False)
class XGBoostCKT(ResampledEstimator):
    """Gradient-boosted trees. Needs the extra: pip install '.[xgboost]' in the checkout.

    On a cluster, records too large to gather are trained on by `xgboost.dask`.

    Parameters
    ----------
    n_estimators : "cv" or int
        The boosting rounds; by default from early stopping on held-out rows.
    params : mapping, optional
        XGBoost's own parameters. Weights count independent pairs, about two or three per row.

    Attributes
    ----------
    n_estimators_ : the rounds used.
    """

    n_estimators: int | str = "cv"
    params: Mapping[str, Any] | None = None

    _in_one_place = False

    def _check(self) -> None:
        super()._check()
        check_count("n_estimators", self.n_estimators, 1, ["cv"])
        if not isinstance(self.params, Mapping | None) or set(self.params or ()) & set(_RESERVED):
            raise InputError(
                f"params={self.params!r} is not valid. Pass a dict of XGBoost's parameters, "
                f"without {', '.join(_RESERVED)}."
            )
        _xgboost()

    def _folds(self, seed: int) -> list[Subset]:
        return folds(seed) if isinstance(self.n_estimators, str) else []

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        n_covariates = len(pairs.covariates.columns)
        params = {
            "max_depth": 2 if n_covariates == 1 else 4,
            "eta": 0.1,
            "max_bin": 1024,
            "min_child_weight": 5,
            "nthread": 1,
            "seed": pairs.seed % 2**31,
            **(self.params or {}),
            "objective": "reg:logistic",
        }
        job = _Job(make_features(pairs, "auto", "psi1"), pairs.use("Scaling", _scale), params)
        rounds = self.n_estimators
        if isinstance(rounds, str):
            rounds = 1 + best(held_out_losses(pairs, N_FOLDS, job.losses))

        def learn(pairs: PairSet, n_members: int) -> TreeCurve:
            own = job.starting_from(pairs.use("Boosting", _mean_tau))
            if pairs.runner.client and not pairs.gathers():
                return own.train_on_cluster(pairs, rounds)
            return pairs.runner.call("Boosting", own.train, pairs.records(), rounds=rounds)

        return learn, {"n_estimators_": int(rounds)}

    def _details(self) -> dict[str, str]:
        return {"Size": f"{vars(self)['n_estimators_']} boosting rounds"}


def _xgboost() -> Any:
    try:
        import xgboost
    except ImportError as error:
        raise ImportError(
            "XGBoostCKT needs XGBoost, here and on every worker. Install the extra: "
            "pip install '.[xgboost]' in the checkout of ckt-dask."
        ) from error
    return xgboost


def _scale(pool: Pool) -> float:
    return float(pool.effective().weight.sum() / pool.weight[0].sum())


def _mean_tau(pool: Pool) -> float:
    return float(pool.signed[0].sum() / pool.weight[0].sum())


@dataclass(frozen=True)
class _Job:
    features: Features
    scale: float
    params: dict[str, Any]

    def starting_from(self, tau: float) -> "_Job":
        share = float(np.clip((1 + tau) / 2, 1e-3, 1 - 1e-3))
        return replace(self, params=self.params | {"base_score": share})

    def table(self, records: Records) -> Array:
        """The concordant share and the weight, then the columns."""
        targets = (1 + records.tau) / 2, self.scale * records.weight
        return np.column_stack([*targets, tree_columns(self.features, records)]).astype(np.float32)

    def matrix(self, records: Records) -> Any:
        table = self.table(records)
        return _xgboost().DMatrix(table[:, 2:], table[:, 0], weight=table[:, 1], nthread=1)

    def losses(self, train: Records, held: Records) -> Array:
        training, testing = self.matrix(train), self.matrix(held)
        params = self.starting_from(train.signed.sum() / train.weight.sum()).params
        booster = _xgboost().Booster(params, [training, testing])
        losses: list[float] = []
        while len(losses) < _MOST_ROUNDS and (
            not losses or len(losses) - np.argmin(losses) <= _PATIENCE
        ):
            booster.update(training, len(losses))
            losses.append(float(held.brier(2.0 * booster.predict(testing).astype(float) - 1)))
        return np.array(losses)

    def train(self, records: Records, rounds: int) -> TreeCurve:
        return self.curve(_xgboost().train(self.params, self.matrix(records), rounds))

    def train_on_cluster(self, pairs: PairSet, rounds: int) -> TreeCurve:
        import dask.array as da
        from xgboost import collective
        from xgboost import dask as xgboost_dask

        client, shape = pairs.runner.client, (np.nan, 2 + len(self.features.names))
        tables = pairs.runner.persist(
            "Listing pairs", [task(self.table, b) for b in pairs.blocks()]
        )
        table = da.concatenate([da.from_delayed(block, shape, np.float32) for block in tables])
        # Left alone, the tracker would look for a public address even on a local cluster.
        host = urlsplit(client.scheduler.address).hostname
        local = host in ("127.0.0.1", "localhost") or client.scheduler.address.startswith("inproc")
        config = collective.Config(
            tracker_host_ip="127.0.0.1" if local else None, retry=1, timeout=120
        )
        try:
            matrix = xgboost_dask.DaskDMatrix(client, table[:, 2:], table[:, 0], weight=table[:, 1])
            trained = xgboost_dask.train(client, self.params, matrix, rounds, coll_cfg=config)
        except Exception as error:
            raise SetupError(
                f"XGBoost's training on the cluster failed ({type(error).__name__}: "
                f"{str(error).splitlines()[0][:200] if str(error) else 'no message'}). It does not "
                "survive a lost worker. Fit again, or use max_cells='auto' with the default "
                "ckt.gather-bytes, which trains in one task."
            ) from error
        return self.curve(trained["booster"])

    def curve(self, booster: Any) -> TreeCurve:
        """The booster as arrays, so that predicting and saving need no XGBoost."""
        share = self.params["base_score"]
        start = np.array([np.log(share / (1 - share))])
        trees = [Nodes(np.array([-1]), np.zeros(1), np.zeros((1, 2), np.int64), start)]
        learner = json.loads(booster.save_raw("json"))["learner"]
        for tree in learner["gradient_booster"]["model"]["trees"]:
            children = np.column_stack([tree["left_children"], tree["right_children"]])
            # A leaf keeps its value where a split keeps its threshold, which goes right itself.
            stored = np.array(tree["split_conditions"], np.float32)
            threshold = np.nextafter(stored, np.float32(-np.inf)).astype(float)
            feature = np.where(children[:, 0] < 0, -1, tree["split_indices"])
            trees.append(Nodes(feature, threshold, children, stored.astype(float)))
        return TreeCurve.of(self.features, trees, logit=True)
