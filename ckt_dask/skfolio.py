"""A covariance estimator for skfolio's optimisers. It needs the extra `skfolio`."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from ckt_dask.analysis.matrix.estimate import estimate_matrix
from ckt_dask.checks import check_number
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import kind_of

try:
    from skfolio.moments import BaseCovariance
except ImportError as error:
    raise ImportError(
        "ckt_dask.skfolio needs the package skfolio, which is an extra. Install it with "
        "pip install 'ckt-dask[skfolio]'."
    ) from error

# A variance keeps this share of its long-run value, so that a quiet spell never takes it to 0.
_LONG_RUN = 0.05
# The first returns only start the variances.
_WARM_UP = 20
# Fewer rows cannot choose a memory's rates, and get a half-life of their own number.
_FEWEST_TUNED = 100
_STRESS = "stress"


class ConditionalCovariance(BaseCovariance):
    """The covariance of the time after the last: shrunk, remembered, and given covariates.

    Each return is divided by its own recent volatility. `estimate_matrix` forecasts the
    correlations of those, and the latest volatilities scale them back.

    Parameters
    ----------
    covariates : DataFrame, optional
        Indexed like the returns, and each row known before that row's returns. It may span all
        the folds of a validation: a fit uses the rows of its own times, and the next one for the
        forecast. By default the covariate is the recent volatility of the mean return.
    memory : "auto", float or None
        As in `estimate_matrix`.
    volatility_half_life : float
        That of the exponentially weighted variances, in rows.
    nearest, higham, higham_max_iteration
        As in skfolio's own estimators.

    Attributes
    ----------
    covariance_, location_ : ndarray
        The forecast, and the mean returns.
    matrix_ : Matrix
        The fit behind the correlations.

    Examples
    --------
    >>> from skfolio.datasets import load_sp500_dataset
    >>> from ckt_dask.skfolio import ConditionalCovariance
    >>> returns = load_sp500_dataset().iloc[-400:, :3].pct_change().dropna()
    >>> ConditionalCovariance().fit(returns).covariance_.shape
    (3, 3)
    """

    def __init__(
        self,
        covariates: pd.DataFrame | pd.Series | None = None,
        memory: float | str | None = "auto",
        volatility_half_life: float = 30.0,
        nearest: bool = True,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.covariates = covariates
        self.memory = memory
        self.volatility_half_life = volatility_half_life

    def fit(self, X: Any, y: Any = None, **fit_params: Any) -> Self:
        """Fit returns by (time, asset), oldest first. Gaps are NaN, and `y` is ignored."""
        check_number("volatility_half_life", self.volatility_half_life, 0)
        index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(X))
        values = validate_data(self, X, ensure_all_finite="allow-nan", ensure_min_features=2)
        if kind_of(index.dtype) == "date" and not index.is_monotonic_increasing:
            raise InputError("The returns are out of order. Sort them by date, oldest first.")
        if len(values) < 2 * _WARM_UP:
            raise InputError(
                f"There are {len(values)} returns, and a forecast needs {2 * _WARM_UP}. Pass a "
                "longer window."
            )
        names = [str(name) for name in getattr(self, "feature_names_in_", range(values.shape[1]))]
        volatility, given = self._volatility(values), self._given(index, values, names)
        rows = pd.DataFrame(values / np.where(volatility > 0, volatility, np.nan)[:-1], None, names)
        rows = rows.join(given)[_WARM_UP:]
        short = self.memory == "auto" and len(rows) < _FEWEST_TUNED
        memory = len(rows) if short else self.memory
        self.matrix_ = estimate_matrix(
            rows, names, list(given), time=rows.index.to_numpy(), memory=memory
        )
        tomorrow = given[-1:].reindex(columns=[*given.columns, *names])
        correlation = self.matrix_.forecast(tomorrow).to_numpy()
        self.location_ = pd.DataFrame(values).mean().to_numpy()
        self._set_covariance(correlation * np.outer(volatility[-1], volatility[-1]))
        return self

    def _volatility(self, returns: Array) -> Array:
        """Before each row, and after the last."""
        squares = pd.DataFrame(returns**2)
        recent = squares.ewm(halflife=self.volatility_half_life, ignore_na=True).mean()
        variance = (1 - _LONG_RUN) * recent + _LONG_RUN * squares.mean()
        return np.sqrt(np.vstack([squares.mean(), variance.fillna(squares.mean())]))

    def _given(self, index: pd.Index, returns: Array, names: list[str]) -> pd.DataFrame:
        """The covariates of each row, and of the next."""
        if self.covariates is None:
            market = pd.DataFrame(returns).mean(axis=1).to_numpy()[:, None]
            given = pd.DataFrame({_STRESS: np.log(self._volatility(market)[:, 0] + 1e-300)})
        else:
            given = _aligned(self.covariates, index)
        taken: set[Hashable] = set(names)
        return given.rename(columns=lambda name: f"{name}{' (covariate)' * (str(name) in taken)}")


def _aligned(covariates: object, index: pd.Index) -> pd.DataFrame:
    """Where they end with the returns, their last row stands for the next."""
    if not isinstance(covariates, pd.DataFrame | pd.Series) or not covariates.index.is_unique:
        raise InputError(
            "covariates is not a frame with one row for each time. Index it like the returns."
        )
    frame = pd.DataFrame(covariates).sort_index()
    places = frame.index.get_indexer(index)
    if (places < 0).any():
        raise InputError(
            f"covariates has no row for {index[places.argmin()]}. Index it like the returns, with "
            "NaN for a value that is not known."
        )
    return frame.iloc[np.append(places, min(places[-1] + 1, len(frame) - 1))].reset_index(drop=True)
