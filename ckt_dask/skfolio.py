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
from ckt_dask.risk.volatility.fitting import scales_of_series
from ckt_dask.rows.columns import kind_of

try:
    from skfolio.moments import BaseCovariance
except ImportError as error:
    raise ImportError(
        "ckt_dask.skfolio needs the package skfolio, which is an extra. Install it with "
        "pip install 'ckt-dask[skfolio]'."
    ) from error

# An asset with fewer returns is warming up, as under skfolio's `EWCovariance` by default.
_FEWEST_RETURNS = 40
# With a given half-life, a variance keeps this share of its long-run value, so that a quiet spell
# never takes it to 0. The default covariate has that too, and this half-life.
_LONG_RUN, _STRESS_HALF_LIFE = 0.05, 30.0
# A return counts as at most so many times the size that one in fifty has, or about ten deviations.
_MOST_SIZE = 4
# Fewer rows cannot choose a memory's rates, and get a half-life of their own number.
_FEWEST_TUNED = 100
_STRESS = "stress"


class ConditionalCovariance(BaseCovariance):
    """The covariance of the time after the last: shrunk, remembered, and given covariates.

    Each return is divided by its own volatility, as in `fit_copula`. `estimate_matrix` forecasts
    the correlations of those, and the next volatilities scale them back. An asset with under 40
    returns is still warming up: its entries are NaN, and skfolio's optimisers leave it out.

    Parameters
    ----------
    covariates : DataFrame, optional
        Indexed like the returns, and each row known before that row's returns. It may span all
        the folds of a validation: a fit uses the rows of its own times, and the next one for the
        forecast. Returns in an array have no index, and take only their own rows, and perhaps the
        next. By default the covariate is the recent volatility of the mean return.
    memory : "auto", float, False or None
        As in `estimate_matrix`, but None also means none.
    volatility_half_life : float, optional
        In rows, for exponentially weighted variances in place of the fitted ones.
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
        volatility_half_life: float | None = None,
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
        if self.volatility_half_life is not None:
            check_number("volatility_half_life", self.volatility_half_life, 0)
        index = X.index if isinstance(X, pd.DataFrame) else None
        values = validate_data(self, X, ensure_all_finite="allow-nan", ensure_min_features=2)
        is_dated = index is not None and kind_of(index.dtype) == "date"
        if is_dated and not X.index.is_monotonic_increasing:
            raise InputError("The returns are out of order. Sort them by date, oldest first.")
        if len(values) < _FEWEST_RETURNS:
            raise InputError(
                f"There are {len(values)} returns, and a forecast needs {_FEWEST_RETURNS}. Pass a "
                "longer window."
            )
        names = np.array(getattr(self, "feature_names_in_", range(values.shape[1])), str)
        ready = np.flatnonzero(np.sum(~np.isnan(values), axis=0) >= _FEWEST_RETURNS)
        returns = values[:, ready].astype(float)
        given = self._given(index, returns, names.tolist())
        usual, volatility = self._at_usual_volatility(returns)
        correlation = self._correlation(pd.DataFrame(usual, columns=names[ready].tolist()), given)

        covariance = np.full((len(names), len(names)), np.nan)
        covariance[np.ix_(ready, ready)] = correlation * np.outer(volatility, volatility)
        self.location_ = pd.DataFrame(values).mean().to_numpy()
        self._set_covariance(covariance)
        return self

    def _at_usual_volatility(self, returns: Array) -> tuple[Array, Array]:
        """The returns without their changes in volatility, and each asset's next volatility."""
        if self.volatility_half_life is None:
            scales = scales_of_series(returns)
            usual = scales.take(slice(-1)).removed(returns)
            return usual, _deviations(usual) * scales.factor[-1]
        volatility = _smoothed(returns, self.volatility_half_life)
        return returns / np.where(volatility > 0, volatility, np.nan)[:-1], volatility[-1]

    def _correlation(self, usual: pd.DataFrame, given: pd.DataFrame) -> Array:
        """For the time after the last."""
        if usual.shape[1] < 2:
            return np.eye(usual.shape[1])
        is_short = self.memory == "auto" and len(usual) < _FEWEST_TUNED
        memory = len(usual) if is_short else False if self.memory is None else self.memory
        rows, time = usual.join(given), np.arange(len(usual))
        self.matrix_ = estimate_matrix(rows, list(usual), list(given), time=time, memory=memory)
        return self.matrix_.forecast(given[-1:].reindex(columns=rows.columns)).to_numpy()

    def _given(self, index: pd.Index | None, returns: Array, names: list[str]) -> pd.DataFrame:
        """The covariates of each row, and of the next."""
        if self.covariates is None:
            market = pd.DataFrame(returns).mean(axis=1).to_numpy()[:, None]
            stress = _smoothed(market, self.volatility_half_life or _STRESS_HALF_LIFE)[:, 0]
            given = pd.DataFrame({_STRESS: np.log(stress + 1e-300)})
        else:
            given = _aligned(self.covariates, index, len(returns))
        taken: set[Hashable] = set(names)
        return given.rename(columns=lambda name: f"{name}{' (covariate)' * (str(name) in taken)}")


def _deviations(returns: Array) -> Array:
    """Standard deviations, in which no misprint counts as much more than the largest returns."""
    centred = returns - np.nanmedian(returns, axis=0)
    reach = _MOST_SIZE * np.nanquantile(np.abs(centred), 0.98, axis=0, method="lower")
    reach[reach == 0] = np.inf
    return np.nanstd(centred.clip(-reach, reach), axis=0, ddof=1)


def _smoothed(returns: Array, half_life: float) -> Array:
    """Exponentially weighted volatilities before each row, and after the last."""
    squares = pd.DataFrame(returns**2)
    # The long-run value also starts them.
    started = pd.DataFrame(np.vstack([squares.mean(), squares]))
    recent = started.ewm(halflife=half_life, adjust=False, ignore_na=True).mean()
    return np.sqrt((1 - _LONG_RUN) * recent + _LONG_RUN * squares.mean()).to_numpy()


def _aligned(covariates: object, index: pd.Index | None, n_rows: int) -> pd.DataFrame:
    """Where they end with the returns, their last row stands for the next."""
    if not isinstance(covariates, pd.DataFrame | pd.Series) or not covariates.index.is_unique:
        raise InputError(
            "covariates is not a frame with one row for each time. Index it like the returns."
        )
    frame = pd.DataFrame(covariates).sort_index()
    if index is None and len(frame) not in (n_rows, n_rows + 1):
        raise InputError(
            f"The {n_rows:,} returns are an array, so nothing says which of the {len(frame):,} "
            "rows of covariates are theirs. Pass them as a frame, indexed like the covariates."
        )
    index = frame.index[:n_rows] if index is None else index
    places = frame.index.get_indexer(index)
    if (places < 0).any():
        raise InputError(
            f"covariates has no row for {index[places.argmin()]}. Index it like the returns, with "
            "NaN for a value that is not known."
        )
    return frame.iloc[np.append(places, min(places[-1] + 1, len(frame) - 1))].reset_index(drop=True)
