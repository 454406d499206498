"""What all estimators share: the steps of a fit, and the scikit-learn interface."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ckt_dask.checks import check_choice, check_count, check_level
from ckt_dask.curves.bands import Band, Curve
from ckt_dask.errors import InputError
from ckt_dask.estimators.predicting import Predictor
from ckt_dask.execution.runner import Runner
from ckt_dask.inference.score_tests import ConstancyTest, score_test
from ckt_dask.pairs.layout import lay_out
from ckt_dask.pairs.modes import Mode, NearbyPairs, as_mode, as_seed
from ckt_dask.pooling.counting import PairSet
from ckt_dask.pooling.pool import Pool
from ckt_dask.pooling.ties import TIE_RULES
from ckt_dask.rows.subsets import Subset

_MANY_TIES = 0.05


# Dataclasses write the constructors that scikit-learn asks for: keywords stored unchanged.
@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(BaseEstimator):
    """The base of all estimators.

    Parameters
    ----------
    ties : "a", "b" or "drop"
        Tau-a, the local tau-b, or Goodman and Kruskal's gamma.
    max_cells : "auto", int or None
        The most cells that pairs are pooled into. None keeps every pair.
    cyclic : mapping, optional
        The period of each covariate that wraps around, by name or position.
    random_state : int
        Seeds the folds, the subsamples and the order of equal z.

    Attributes
    ----------
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.
    """

    ties: str = "a"
    max_cells: int | str | None = "auto"
    cyclic: Mapping[Any, float] | None = None
    random_state: int | None = 0

    # What a learner holds for each exact pair, and whether it needs them all in one process.
    _bytes_per_pair: ClassVar[int] = 200
    _in_one_place: ClassVar[bool] = True

    def fit(self, Z: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit tau of the two columns of `y` as a function of `Z`.

        All four may be NumPy, pandas or Dask collections. Rows with a missing value are dropped.
        `groups` marks rows that depend on each other, such as one patient's or one week's.
        """
        self._check()
        seed = as_seed(self.random_state)
        with Runner() as runner:
            layout = lay_out(runner, self._mode(), (Z, y, sample_weight, groups), self.cyclic, seed)
            pairs = PairSet(layout, self.ties, self.max_cells)
            listed = pairs.exact and self._bytes_per_pair > 0
            if listed:
                pairs.check_room(self._bytes_per_pair, self._in_one_place)
            layout.arrange(listed)
            pairs.count(self._subsets(seed))
            counts, ties = pairs.summarise()
            support, covariates = pairs.found.support, pairs.covariates
            about = {"support": support, "periods": covariates.periods}
            test = pairs.use(
                "Testing", score_test, n_units=counts.n_groups or counts.n_rows, **about
            )
            fitted = {"n_rows_": counts.n_rows, "n_pairs_": counts.n_pairs, **self._fit(pairs)}
        if self.ties == "a" and counts.tied_share > _MANY_TIES:
            warnings.warn(
                f"{counts.tied_share:.0%} of the pairs are tied, which pulls tau-a towards 0. For "
                "the tau-b that SciPy and R report, use ties='b' (--ties b).",
                stacklevel=2,
            )
        # Nothing is set before everything has worked, so a failed fit leaves the last one whole.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._curve_: Curve = fitted.pop("_curve_")
        self._band_: Band | None = fitted.pop("_band_")
        self._counts_, self._ties_, self._test_ = counts, ties, test
        self._covariates_, self._support_ = covariates, support
        self.n_features_in_ = len(covariates.columns)
        if covariates.named:
            self.feature_names_in_ = np.array([c.name for c in covariates.columns], object)
        for name, value in fitted.items():
            setattr(self, name, value)
        return self

    def predict(self, Z: Any) -> Any:
        """Tau at each row of `Z`, or NaN where a covariate is missing. Lazy for Dask input."""
        return self._predictor().apply(Z)[0]

    def predict_interval(
        self, Z: Any, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Any, Any]:
        """The (lower, upper) ends of a confidence interval at each row of `Z`.

        With `simultaneous`, the band holds the whole curve at once with probability `level`.
        """
        check_level(level)
        predictor = self._predictor(level, simultaneous)
        if self._band_ is None:
            raise InputError(
                f"This {type(self).__name__} was fitted without intervals. Fit it again with "
                "n_resamples=20 or more."
            )
        _, lower, upper = predictor.apply(Z)
        return lower, upper

    def score(self, Z: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Minus the Brier score of the tau-a fit on these rows' default pairs, with seed 0."""
        predictor, own = self._predictor(), self._covariates_
        with Runner() as runner:
            data = (own.select(Z), y, sample_weight, groups)
            cyclic = {j: column.period for j, column in enumerate(own.columns) if column.period}
            layout = lay_out(runner, NearbyPairs(), data, cyclic, 0, must_vary=False)
            pairs = PairSet(layout, "a", "auto")
            layout.arrange(listed=False)
            pairs.count(variance=False)
            pairs.summarise()
            records = pairs.use("Scoring", Pool.records)
        points = own.points(own.read(pairs.covariates.decode(records)))
        tau = self._ties_.tau_a(points, predictor.at(points)[0])
        return -float(1 + records.brier(tau) / records.weight.sum()) / 4

    def constancy_test(self) -> ConstancyTest:
        """Test whether tau is the same everywhere. The result has `statistic` and `pvalue`."""
        check_is_fitted(self)
        return self._test_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _predictor(self, level: float | None = None, simultaneous: bool = False) -> Predictor:
        check_is_fitted(self)
        return Predictor(self._covariates_, self._curve_, self._band_, level, simultaneous)

    def _mode(self) -> Mode:
        return NearbyPairs()

    def _check(self) -> None:
        """Raise ValueError for a wrong parameter, before any data is read."""
        check_choice("ties", self.ties, TIE_RULES)
        check_count("max_cells", self.max_cells, 1, ["auto", None])

    def _subsets(self, seed: int) -> list[Subset]:
        """The folds and subsamples whose pairs are to be counted along with everyone's."""
        return []

    def _fit(self, pairs: PairSet) -> dict[str, Any]:
        """The fitted attributes: `_curve_`, `_band_` and the method's own."""
        raise NotImplementedError

    def _details(self) -> dict[str, str]:
        """The method's own lines for a summary."""
        return {}

    def _portable_curve(self) -> Curve:
        """The curve in a form that holds no rows and needs no cluster."""
        return getattr(self._curve_, "grid", self._curve_)


@dataclass(kw_only=True, eq=False, repr=False)
class PairEstimator(Estimator):
    """An estimator that classifies pairs.

    Parameters
    ----------
    pairs : "nearby", "all", "consecutive", NearbyPairs, AllPairs or ConsecutivePairs
    """

    pairs: str | Mode = "nearby"

    def _mode(self) -> Mode:
        return as_mode(self.pairs)
