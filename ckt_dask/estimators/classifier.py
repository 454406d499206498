"""Any scikit-learn classifier, trained on the pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ckt_dask.curves.features import Features, check_basis, make_features
from ckt_dask.errors import InputError
from ckt_dask.estimators.pooled import Learner, ResampledEstimator
from ckt_dask.loops.compiled import Array
from ckt_dask.pooling.counting import PairSet
from ckt_dask.rows.tables import Points, Records


@dataclass(frozen=True)
class ClassifierCurve:
    features: Features
    classifier: Any

    def tau(self, points: Points) -> Array:
        shares = self.classifier.predict_proba(self.features.columns(points))
        return shares @ (2.0 * np.asarray(self.classifier.classes_) - 1)


@dataclass(eq=False, repr=False)
class ClassifierCKT(ResampledEstimator):
    """Tau = 2 p - 1, for a classifier's probability p that a pair is concordant.

    Each record enters as a concordant and a discordant example, with weights that add up to the
    number of pairs. Tune the classifier by a grid search over this estimator, which holds out
    rows: its own early stopping or cross-validation would hold out pairs, and overfit.

    Parameters
    ----------
    estimator : a classifier, or a Pipeline that ends in one
        It needs `predict_proba`, and `sample_weight` in `fit`. An unset `random_state` gets ours.
    basis : as in `LogitCKT`; "auto" is psi1.
    """

    estimator: Any = None
    basis: Any = "auto"

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        last = _last_step(self.estimator)[1]
        if not (hasattr(last, "predict_proba") and has_fit_parameter(last, "sample_weight")):
            raise InputError(
                f"estimator={last!r} cannot be used. Pass a classifier that has predict_proba and "
                "takes sample_weight in fit, such as LogisticRegression()."
            )

    def _tune(self, pairs: PairSet) -> tuple[Learner, dict[str, Any]]:
        features, estimator = make_features(pairs, self.basis, "psi1"), clone(self.estimator)
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: pairs.seed % 2**32})

        def learn(pairs: PairSet, n_members: int) -> ClassifierCurve:
            shared = {"features": features, "estimator": estimator}
            return pairs.runner.call("Fitting", _train, pairs.records(), **shared)

        return learn, {}

    def _details(self) -> dict[str, str]:
        return {"Classifier": type(_last_step(self.estimator)[1]).__name__}


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of the classifier's fit parameters, and the classifier."""
    if isinstance(estimator, Pipeline):
        prefix, last = _last_step(estimator.steps[-1][1])
        return f"{estimator.steps[-1][0]}__{prefix}", last
    return "", estimator


def _train(records: Records, features: Features, estimator: Any) -> ClassifierCurve:
    half = records.weight * records.count.sum() / records.weight.sum() / 2
    weight = np.append(half * (1 - records.tau), half * (1 + records.tau))
    # Most classifiers refuse a single class, so the first record always gives both.
    weight[:: len(records)] += 1e-9 * half[0]
    label, index = np.divmod(np.flatnonzero(weight > 0), len(records))
    weights = {f"{_last_step(estimator)[0]}sample_weight": weight[weight > 0]}
    fitted = clone(estimator).fit(features.columns(records)[index], label, **weights)
    return ClassifierCurve(features, fitted)
