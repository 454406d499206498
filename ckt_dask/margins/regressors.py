"""A user's regressor can learn a row by heart, so each row gets a fit that never saw it."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import clone
from threadpoolctl import ThreadpoolController

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.subsets import N_FOLDS

# A typical error of this many standard deviations is three times that of a constant.
_WILD, _CHECKED_ROWS = 2, 2000

_controller = cache(ThreadpoolController)


@dataclass(frozen=True)
class OutOfFold:
    """`factor` times the prediction of `fits[f]`, which has not seen the rows of fold f."""

    fits: tuple[Any, ...]
    factor: float = 1.0

    @classmethod
    def of(cls, regressor: Any, matrix: Array, y: Array, fold: Array) -> "OutOfFold":
        # With very few groups, one fold can hold them all.
        trained = (fold != f if np.sum(fold != f) > 1 else fold >= 0 for f in range(N_FOLDS))
        with _one_thread():
            fits = cls(tuple(_fit(regressor, matrix[own], y[own]) for own in trained))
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


def _one_thread() -> Any:
    """Dask runs the tasks side by side, and OpenMP's own threads would fight it."""
    import sklearn.ensemble  # noqa: F401 - loads OpenMP, which the controller must find

    return _controller().select(user_api="openmp").limit(limits=1)
