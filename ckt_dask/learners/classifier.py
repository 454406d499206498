"""Any scikit-learn classifier, trained on the pairs."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ckt_dask.model.curves.features import Features
from ckt_dask.model.curves.shapes import ClassifierCurve
from ckt_dask.rows.tables import Records


def last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of the classifier's fit parameters, and the classifier."""
    if isinstance(estimator, Pipeline):
        prefix, last = last_step(estimator.steps[-1][1])
        return f"{estimator.steps[-1][0]}__{prefix}", last
    return "", estimator


def train_classifier(records: Records, features: Features, estimator: Any) -> ClassifierCurve:
    half = records.weight * records.count.sum() / records.weight.sum() / 2
    weight = np.append(half * (1 - records.tau), half * (1 + records.tau))
    # Most classifiers refuse a single class, so the first record always gives both.
    weight[:: len(records)] += 1e-9 * half[0]
    label, index = np.divmod(np.flatnonzero(weight > 0), len(records))
    weights = {f"{last_step(estimator)[0]}sample_weight": weight[weight > 0]}
    fitted = clone(estimator).fit(features.columns(records)[index], label, **weights)
    return ClassifierCurve(features, fitted)
