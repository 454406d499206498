"""Regressors that can learn a row by heart, so each row is predicted by a fit that never saw it."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import clone
from threadpoolctl import ThreadpoolController

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.tables import Rows

_N_FOLDS = 5
# Boosted trees are fitted if a short trial explains this share of what both variables have left.
_WORTH_BOOSTING = 0.012
FEWEST_BOOSTED_ROWS = 400
# A typical error of this many standard deviations is three times that of a constant.
_WILD, _CHECKED_ROWS = 2, 2000

_controller = cache(ThreadpoolController)


def fold_of(rows: Rows, seed: int) -> Array:
    """Whole groups and runs of time share a fold, so that no fit learns a row from its kin."""
    return (uniforms(rows.units(), salt_for(seed, "margins")) * _N_FOLDS).astype(np.int64)


@dataclass(frozen=True)
class OutOfFold:
    """`factor` times the prediction of `fits[f]`, which has not seen the rows of fold f."""

    fits: tuple[Any, ...]
    factor: float = 1.0

    @classmethod
    def of(
        cls, regressor: Any, matrix: Array, y: Array, fold: Array, check: bool = True
    ) -> "OutOfFold":
        # With very few groups, one fold can hold them all.
        trained = (fold != f if np.sum(fold != f) > 1 else fold >= 0 for f in range(_N_FOLDS))
        with _one_thread():
            fits = cls(tuple(_fit(regressor, matrix[own], y[own]) for own in trained))
        if check:
            some = slice(None, None, 1 + len(y) // _CHECKED_ROWS)
            fits._check(matrix[some], y[some], fold[some], y.std())
        return fits

    def _check(self, matrix: Array, y: Array, fold: Array, spread: float) -> None:
        """Wild predictions would be in both variables, and pass for their dependence."""
        if spread and not np.median(np.abs(y - self(matrix, fold))) <= _WILD * spread:
            raise ValueError(
                "it predicts far worse than a constant; if it needs scaled columns, put a "
                "StandardScaler before it in a pipeline"
            )

    def __call__(self, matrix: Array, fold: Array) -> Array:
        out = np.empty(len(matrix))
        with _one_thread():
            for f in np.unique(fold):
                out[fold == f] = np.ravel(self.fits[f].predict(matrix[fold == f]))
        return self.factor * out


def _fit(regressor: Any, matrix: Array, y: Array) -> Any:
    fit = clone(regressor)
    if any(kind.__module__.startswith("dask_ml.ensemble") for kind in type(fit).__mro__):
        # These fit a model to each block, and take only Dask arrays.
        import dask.array as da

        matrix, y = da.from_array(matrix, chunks=-1), da.from_array(y, chunks=-1)
    # Not all of dask-ml's regressors return themselves.
    fit.fit(matrix, y)
    return fit


def boosting_pays(matrix: Array, residual: Array, fold: Array, n_labels: Array) -> bool:
    held = fold < 2
    if min(held.sum(), (~held).sum()) < FEWEST_BOOSTED_ROWS / 4:
        return False
    trial = _trees(n_labels, max_iter=15, learning_rate=0.25, early_stopping=False)
    with _one_thread():
        predicted = trial.fit(matrix[~held], residual[~held]).predict(matrix[held])
    overlap = np.mean((predicted - predicted.mean()) * residual[held])
    explained = overlap * abs(overlap) / max(predicted.var() * residual[held].var(), 1e-300)
    return bool(explained > max(_WORTH_BOOSTING, 4 / held.sum()))


def boost(matrix: Array, residual: Array, fold: Array, n_labels: Array) -> OutOfFold:
    """Boosted trees, scaled by how well they do on the rows that they have not seen."""
    trees = _trees(n_labels, max_iter=200, learning_rate=0.15, early_stopping=True)
    fitted = OutOfFold.of(trees, matrix, residual, fold, check=False)
    predicted = fitted(matrix, fold)
    return replace(fitted, factor=max(float(predicted @ residual / (predicted @ predicted)), 0.0))


def _trees(n_labels: Array, **settings: Any) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    categories = np.flatnonzero((n_labels > 0) & (n_labels < 255))
    return HistGradientBoostingRegressor(
        max_leaf_nodes=12,
        min_samples_leaf=15,
        categorical_features=categories if len(categories) else None,
        random_state=0,
        **settings,
    )


def _one_thread() -> Any:
    """Dask runs the tasks side by side, and OpenMP's own threads would fight it."""
    import sklearn.ensemble  # noqa: F401 - loads OpenMP, which the controller must find

    return _controller().limit(limits=1, user_api="openmp")
