"""Any scikit-learn classifier, trained on the pairs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from ckt_dask.errors import InputError
from ckt_dask.estimators.pooled import Plan, PooledEstimator, features_of
from ckt_dask.learners.classifier import last_step, train_classifier
from ckt_dask.model.curves.features import check_basis
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.saving.old_pickles import moved_from
from ckt_dask.warning import warn

# With more columns than this for the labels, many classifiers take minutes.
_MANY_DUMMIES = 300


@dataclass(eq=False, repr=False)
class ClassifierCKT(PooledEstimator):
    """Tau = 2 p - 1, for any classifier's chance p of a concordant pair: the paper's section 3.

    Each record enters as a concordant and a discordant example, with weights that add up to the
    number of pairs. Tune the classifier by a grid search over this estimator, which holds out
    rows: its own early stopping or cross-validation would hold out pairs, and overfit.

    Parameters
    ----------
    estimator : a classifier, or a Pipeline that ends in one
        It needs `predict_proba`, and `sample_weight` in `fit`. An unset `random_state` gets ours.
    basis : "auto", "psi1" to "psi6", a scikit-learn transformer, or a function
        Turns the pairs' midpoints into columns: the paper's psi. "auto" is psi1.
    {shared}

    Attributes
    ----------
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from ckt_dask import ClassifierCKT, datasets
    >>> model = ClassifierCKT(LogisticRegression(), basis="psi6").fit(*datasets.simulate())
    >>> model.predict([0.2]).round(1)  # the true tau is 0.48
    array([0.5])
    """

    estimator: Any = None
    basis: Any = "auto"

    def _check(self) -> None:
        super()._check()
        check_basis(self.basis)
        last = last_step(self.estimator)[1]
        if not (hasattr(last, "predict_proba") and has_fit_parameter(last, "sample_weight")):
            raise InputError(
                f"estimator={last!r} cannot be used. Pass a classifier that has predict_proba and "
                "takes sample_weight in fit, such as LogisticRegression()."
            )

    def _plan(self, pairs: CountedPairs) -> Plan:
        features, estimator = features_of(pairs, self.basis, "psi1"), clone(self.estimator)
        if (n_dummies := features.dummies.shape[1]) > _MANY_DUMMIES:
            warn(
                f"The categories give the classifier {n_dummies:,} columns, on "
                f"{2 * len(pairs.cells):,} examples or more. That can take minutes, in code that "
                "Ctrl-C may not stop. ForestCKT and XGBoostCKT take many levels in seconds.",
            )
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: pairs.rows.seed % 2**32})
        return Plan(partial(train_classifier, features=features, estimator=estimator))

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Classifier": type(last_step(self.estimator)[1]).__name__}


__getattr__ = moved_from(__name__)
