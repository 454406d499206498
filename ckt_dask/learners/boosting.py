"""Boosted trees on the pairs, through XGBoost."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ckt_dask.extras import XGBOOST
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.features import Features
from ckt_dask.model.curves.trees import Nodes, TreeCurve, numeric_columns
from ckt_dask.rows.tables import Records

_MOST_ROUNDS, _PATIENCE = 600, 20
# With more dummies than this, their zeros are passed as missing values, which XGBoost skips.
_FEW_DUMMIES = 24


@dataclass(frozen=True)
class Booster:
    """XGBoost's parameters. `scale` turns the records' weights into independent pairs."""

    features: Features
    scale: float
    params: dict[str, Any]

    def starting_from(self, tau: float) -> "Booster":
        share = float(np.clip((1 + tau) / 2, 1e-3, 1 - 1e-3))
        return replace(self, params=self.params | {"base_score": share})

    @property
    def _sparse(self) -> bool:
        return self.features.dummies.shape[1] > _FEW_DUMMIES

    def matrix(self, records: Records) -> Any:
        """The records as XGBoost takes them, each labelled with its share of concordant pairs."""
        dummies = self.features.dummies.astype(np.float32)
        if self._sparse:
            dummies[dummies == 0] = np.nan
        numeric = numeric_columns(self.features, records).astype(np.float32)
        columns = np.hstack([numeric, dummies[records.level]])
        concordant = (1 + records.tau) / 2
        weight = self.scale * records.weight
        return XGBOOST.load().DMatrix(columns, concordant, weight=weight, nthread=1)

    def losses(self, train: Records, held: Records) -> Array:
        training, testing = self.matrix(train), self.matrix(held)
        params = self.starting_from(train.mean_tau).params
        booster = XGBOOST.load().Booster(params, [training, testing])
        losses: list[float] = []
        while len(losses) < _MOST_ROUNDS and (
            not losses or len(losses) - np.argmin(losses) <= _PATIENCE
        ):
            booster.update(training, len(losses))
            losses.append(float(held.brier(2.0 * booster.predict(testing).astype(float) - 1)))
        return np.array(losses)

    def train(self, records: Records, rounds: int) -> TreeCurve:
        return self.curve(XGBOOST.load().train(self.params, self.matrix(records), rounds))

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
            if self._sparse:
                # A dummy's 0 goes where missing values do, and its 1 the other way.
                dummy = feature >= len(self.features.names) - self.features.dummies.shape[1]
                swapped = dummy & ~np.array(tree["default_left"], bool)
                threshold[dummy], children[swapped] = 0.5, children[swapped, ::-1]
            trees.append(Nodes(feature, threshold, children, stored.astype(float)))
        return TreeCurve.of(self.features, trees, logit=True)
