"""Score each candidate on each fold, with dask-ml's grid search.

dask-ml cuts its input by rows, and would gather a Dask frame into one task to do so. So its "rows"
here are the folds' numbers, and the data stay whole: a fold is left out by its weights.
"""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import dask
import numpy as np
from sklearn.base import BaseEstimator, clone

from ckt_dask.analysis.holding_out import Units
from ckt_dask.errors import InputError, SetupError
from ckt_dask.estimators.base import Estimator
from ckt_dask.execution.runner import Runner, sending_data
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.subsets import Subset
from ckt_dask.warning import silenced

# Scores lie between -1 and 0. dask-ml takes only numbers, and cannot rank NaN.
NO_FIT, NO_SCORE = -2.0, -3.0
# Up to this many rows in memory go whole to each worker.
_MOST_COPIED_ROWS = 500_000


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """What all trials share. dask-ml copies and hashes an estimator's parameters, but not this."""

    units: Units
    models: Sequence[Estimator]
    folds: Sequence[Subset]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __dask_tokenize__(self) -> str:
        return self.token

    def fit(self, candidate: int, fold: int) -> Estimator:
        model = clone(self.models[candidate]).set_params(adjust_for=self.units.dataset.adjust_for)
        # The last fit gives the warnings.
        with silenced(), already_checked():
            return model.fit(*self.units.inputs(self.folds[fold].complement()).arguments)

    def score(self, model: Estimator, fold: int) -> float:
        """On pairs that depend on the held-out rows alone, whatever the model's own are."""
        with silenced(), already_checked():
            return model.score(*self.units.inputs(self.folds[fold]).for_score)


@dataclass(eq=False, repr=False)
class _Trial(BaseEstimator):
    validation: CrossValidation
    candidate: int = 0

    def fit(self, folds: Array, y: None = None) -> Self:
        (held,) = set(range(len(self.validation.folds))) - set(folds.ravel().tolist())
        try:
            self.model_: Estimator | None = self.validation.fit(self.candidate, held)
        except InputError:
            self.model_ = None
        return self

    def score(self, folds: Array, y: None = None) -> float:
        if self.model_ is None:
            return NO_FIT
        try:
            return self.validation.score(self.model_, folds.item())
        except InputError:
            return NO_SCORE


def grid_search() -> type[BaseEstimator]:
    """dask-ml takes seconds to import, so only a search does."""
    try:
        from dask_ml.model_selection import GridSearchCV
    except ImportError as error:
        raise SetupError(
            f"A search needs dask-ml, which cannot be imported ({error}). Run 'pip install "
            "--upgrade dask-ml', here and on any workers."
        ) from error
    return GridSearchCV


def run_trials(validation: CrossValidation) -> Array:
    """The scores by (candidate, fold), with NO_FIT or NO_SCORE where the rows did not suffice."""
    n_folds, frame = len(validation.folds), validation.units.dataset.frame
    with Runner() as runner:
        is_small = not dask.is_dask_collection(frame) and len(frame) <= _MOST_COPIED_ROWS
        # Otherwise the trials take turns, and each has all the threads or workers. Given the
        # client itself, dask-ml would retry a failed task for ever.
        scheduler = partial(_get, runner.client) if runner.client and is_small else "synchronous"
        search = grid_search()(
            _Trial(validation),
            {"candidate": list(range(len(validation.models)))},
            cv=n_folds,
            iid=False,
            refit=False,
            scheduler=scheduler,
        )
        results = search.fit(np.arange(n_folds)[:, None]).cv_results_
    return np.column_stack([results[f"split{fold}_test_score"] for fold in range(n_folds)])


def _get(client: Any, *graph: Any, **options: Any) -> Any:
    with sending_data():
        return client.get(*graph, **options)


def failure_of(validation: CrossValidation, candidate: int, fold: int) -> str:
    """Run a trial that failed again, for its message."""
    try:
        validation.score(validation.fit(candidate, fold), fold)
    except InputError as error:
        return str(error)
    return "It failed on a worker, but not here."
