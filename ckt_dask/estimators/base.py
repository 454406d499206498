"""What all estimators share: their steps in a fit, and the scikit-learn interface."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ckt_dask.checks import as_names, as_seed, check_choice, check_count, check_level
from ckt_dask.engine.cases import with_cases
from ckt_dask.engine.fitter import SplineSettings
from ckt_dask.engine.scoring import brier_score
from ckt_dask.engine.stages import Learned, Method, fit_couple
from ckt_dask.engine.study import Policy
from ckt_dask.errors import InputError
from ckt_dask.estimators import pickling
from ckt_dask.estimators.measure_checks import check_censorable, check_measure
from ckt_dask.execution.partitions import map_to_columns
from ckt_dask.execution.runner import Runner
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import Removal
from ckt_dask.measures.definitions import Labels, rule_of
from ckt_dask.measures.ties import TIE_RULES
from ckt_dask.model.fitted import ConstancyTest, Fitted, required
from ckt_dask.pairs.dispatch import prepare_for
from ckt_dask.pairs.modes import Mode, NearbyPairs, as_mode
from ckt_dask.pairs.pairing import Pairing, Reach
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.rows.checks.vetting import vetted
from ckt_dask.rows.columns import is_lazy
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.subsets import Subset


# Dataclasses write the constructors that scikit-learn asks for: keywords stored unchanged.
@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(BaseEstimator):
    """The base of all estimators. A subclass writes `_learn`.

    In a subclass's docstring, "{shared}" becomes the text on the parameters that it inherits.
    """

    ties: str = "b"
    max_cells: int | str | None = "auto"
    cyclic: Mapping[Any, float] | None = None
    random_state: int | None = 0
    margins: Any = "auto"
    adjust_for: Any = ()
    measure: str = "kendall"
    as_is: str | Sequence[str] = ()

    _parameter_docs: ClassVar[str] = """
    ties : "b", "a" or "drop"
        Tau-b, as SciPy and R report; the paper's tau-a; or Goodman and Kruskal's gamma.
    max_cells : "auto", int or None
        The most cells that pairs are pooled into. None keeps every pair.
    cyclic : mapping, optional
        The period of each covariate that wraps around, by name or position.
    random_state : int
        Seeds the folds, the subsamples and the order of equal z. Up to 20,000 rows, the spline's
        answer does not depend on it.
    margins : "auto", None, or a scikit-learn or dask-ml regressor
        What removes each variable's own dependence on the covariates, which would pass for
        dependence between the two. None leaves it in, as the paper's algorithms do.
    adjust_for : names or positions in Z
        Columns that are removed from the margins, but that tau does not vary with.
    measure : "kendall", "spearman", "somers" or "auc"
        Kendall's tau, Spearman's rho of the conditional ranks, Somers' D over the pairs that the
        first variable orders, or the AUC of the second variable as a marker of the first. Only tau
        has a rule for `ties`.
    as_is : names of columns
        Columns whose values are data although they look like something else, such as a code for a
        missing value, zeros that fill a gap, or weights that count rows. A fit refuses those.
        With all the variables named, equal rows are not taken for copies."""
    # What a learner holds for each exact pair, or 0 if it never takes them, and whether it needs
    # them all in one process.
    _bytes_per_pair: ClassVar[int] = 200
    _in_one_place: ClassVar[bool] = True
    # Whether it is done with the rows once their pairs are pooled.
    _pool_is_enough: ClassVar[bool] = False
    # Whether the default's jumps are its own too.
    _reports_jumps: ClassVar[bool] = False
    # The default needs no learner, and gives the plain measure where there is no covariate.
    _is_default: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:
            shared = "".join(vars(base).get("_parameter_docs", "") for base in cls.__mro__)
            # From Python 3.13 on, docstrings lose their indentation.
            shared = shared if "\n    {shared}" in cls.__doc__ else textwrap.dedent(shared)
            cls.__doc__ = cls.__doc__.replace("{shared}", shared.strip())

    def fit(
        self,
        Z: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
        events: Any = None,
        strata: Any = None,
        replicates: Any = None,
    ) -> Self:
        """Fit tau of the two columns of `y` as a function of `Z`.

        Each argument may be NumPy, pandas or Dask. Rows with a missing value are dropped, unless
        they lack only covariates that hardly matter.

        Parameters
        ----------
        Z : (n,) or (n, p)
            The covariates: numbers, dates or categories.
        y : (n, 2)
            The two variables, the paper's X1 and X2.
        sample_weight : (n,), optional
            A pair's weight is multiplied by those of its two rows.
        groups : (n,), optional
            Marks rows that depend on each other, such as one patient's.
        time : (n,), optional
            Each row's date or number. Rows near in time may depend on each other.
        counts : (n,), optional
            How many rows each row stands for. The fit is that of the table with so many copies.
        events : (n, 2), optional
            For censored times: 1 where a value of `y` was seen, and 0 where it is only known to be
            later.
        strata : (n,), optional
            A survey's strata. Its units are the `groups` within each, or else the rows.
        replicates : ((n, r), scale), optional
            A survey's replicate weights, with one scale for all or one for each.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> Z, y = datasets.simulate("reference")
        >>> SplineCKT().fit(Z, y).n_rows_
        3000
        """
        check_parameters(self)
        if events is not None:
            check_censorable(self)
        inputs = Inputs(Z, y, sample_weight, groups, time, counts, events, strata, replicates)
        with Runner() as runner:
            read = read_for(self, runner, inputs)
            if read.covariates.is_empty and not self._is_default:
                raise InputError(
                    f"With no covariate there is no curve for {type(self).__name__} to fit, only "
                    "one number. Name a covariate (--given), or leave out the method."
                )
            read = vetted_for(self, read)
            fitted = fit_couple(read, method_for(self))
        # Nothing is set before everything has worked, so a failed fit leaves the last one whole.
        adopt(self, fitted)
        return self

    def predict(self, Z: Any) -> Any:
        """Tau at each row of `Z`: the paper's 2 p(z) - 1, for the chance p of a concordant pair.

        Parameters
        ----------
        Z : (m,) or (m, p)
            The covariates. A missing one gives NaN, and a Dask collection a lazy array.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> Z, y = datasets.simulate("reference")
        >>> SplineCKT().fit(Z, y).predict([0.1, 0.2]).round(1)
        array([0.3, 0.5])
        """
        return _predict(fitted_of(self), Z, None, False)[0]

    def predict_interval(
        self, Z: Any, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Any, Any]:
        """The (lower, upper) ends of a confidence interval at each row of `Z`.

        The variance counts rows as independent, where the paper's Theorem 2 counts pairs.

        Parameters
        ----------
        Z : as in `predict`
        level : float
            The chance that an interval holds the true tau.
        simultaneous : bool
            Whether that is the chance of holding the whole curve at once.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> Z, y = datasets.simulate("reference")
        >>> lower, upper = SplineCKT().fit(Z, y).predict_interval([0.2])
        >>> bool(lower[0] < datasets.true_tau("reference", 0.2)[0] < upper[0])
        True
        """
        check_level(level)
        if (fitted := fitted_of(self)).band is None:
            raise InputError(
                f"This {type(self).__name__} was saved without intervals by an earlier release. "
                "Refit it to get them."
            )
        _, lower, upper = _predict(fitted, Z, level, simultaneous)
        return lower, upper

    def score(
        self,
        Z: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        counts: Any = None,
    ) -> float:
        """Minus the Brier score of the tau-a fit on these rows' default pairs, with seed 0.

        Those rows' own margins are removed where they matter, whatever this model's `margins`, so
        that all models are scored on the same pairs.

        Parameters
        ----------
        Z, y, sample_weight, groups, time, counts : as in `fit`, but other rows.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> Z, y = datasets.simulate("reference")
        >>> round(SplineCKT().fit(Z[:2000], y[:2000]).score(Z[2000:], y[2000:]), 1)
        -0.2
        """
        if self.measure == "spearman" or hasattr(self, "censoring_"):
            raise InputError(
                "score judges the chance that a pair is concordant, which neither rho nor a fit of "
                "censored times gives for the pairs as they are. Score a fit of tau instead."
            )
        inputs = Inputs(Z, y, sample_weight, groups, time, counts)
        return brier_score(fitted_of(self), inputs, as_names("as_is", self.as_is))

    def constancy_test(self) -> ConstancyTest:
        """Test whether tau is the same everywhere.

        The result has `statistic`, `pvalue`, `df` and `df_denominator`: `statistic / df` has the F
        law with those two, or if the second is infinite, `statistic` has the chi-square law.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> Z, y = datasets.simulate("reference")
        >>> SplineCKT().fit(Z, y).constancy_test().pvalue < 0.001
        True
        """
        return fitted_of(self).tests.constancy

    def independence_test(self) -> ConstancyTest:
        """Test whether tau is 0 everywhere. The result is as that of `constancy_test`.

        Examples
        --------
        >>> from ckt_dask import SplineCKT, datasets
        >>> SplineCKT().fit(*datasets.simulate("reference")).independence_test().pvalue < 0.001
        True
        """
        return required(fitted_of(self).tests.independence, "a test of independence")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def __reduce__(self) -> tuple[Any, ...]:
        return *pickling.constructor(type(self)), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        fitted = vars(self).get("_fitted_")
        derived = set(_attributes_of(fitted)) if fitted else set()
        return pickling.encode({k: v for k, v in vars(self).items() if k not in derived}, fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        members, fitted = pickling.decode(state)
        # A pickle from an earlier release lacks the newer parameters, which keep their defaults.
        self.__dict__.update({f.name: f.default for f in fields(self)} | members)
        self.__dict__.update(_attributes_of(fitted) if fitted else {})

    def _policy(self, pairing: Pairing) -> Policy:
        margins = "never" if self.margins is None else self.margins
        return Policy(margins, self._rule, self._reach(pairing))

    @property
    def _rule(self) -> str:
        return rule_of(self.measure, self.ties)

    def _spline(self) -> SplineSettings:
        """The default's settings, for the tests and perhaps the band."""
        return SplineSettings()

    def _reach(self, pairing: Pairing) -> Reach:
        return pairing.reach

    def _count(self, pairing: Pairing, doubt: float, labels: Labels) -> CountedPairs:
        exact = self.max_cells is None and self._bytes_per_pair > 0
        pairs = CountedPairs(pairing, self._rule, self.max_cells, exact, doubt, labels)
        if exact:
            pairs.check_room(self._bytes_per_pair, self._in_one_place)
        pairing.arrange(listed=exact)
        pairs.count(self._subsets(pairing.rows.seed), last=self._pool_is_enough and not exact)
        return pairs

    def _mode(self) -> Mode:
        return NearbyPairs()

    def _check(self) -> None:
        """Raise ValueError for a wrong parameter, before any data is read."""
        check_choice("ties", self.ties, TIE_RULES)
        check_count("max_cells", self.max_cells, 1, ["auto", None])
        as_names("as_is", self.as_is)
        if not (self.margins is None or hasattr(self.margins, "predict") or self.margins == "auto"):
            raise InputError(
                f"margins={self.margins!r} is not valid. Pass 'auto', None, or a scikit-learn or "
                "dask-ml regressor."
            )
        if self.margins is None and np.size(self.adjust_for):
            raise InputError(
                "adjust_for removes columns from the margins, which margins=None leaves as they "
                "are. Leave out one of the two."
            )

    def _subsets(self, seed: int) -> dict[str, Subset]:
        """The folds and subsamples whose pairs are to be counted along with everyone's."""
        return {}

    def _learn(self, pairs: CountedPairs, default: Learned) -> Learned:
        raise NotImplementedError

    def _as_default(self) -> dict[str, Any] | None:
        """Its attributes with many covariates, if it is then the default itself."""
        return None

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        """The method's own lines for a summary, from its fitted attributes."""
        return {}


@dataclass(kw_only=True, eq=False, repr=False)
class PairEstimator(Estimator):
    """An estimator that classifies pairs."""

    pairs: str | Mode = "nearby"

    _parameter_docs = """
    pairs : "nearby", "blockwise", "all", "consecutive", or an object such as NearbyPairs
        Which rows are compared."""

    def _mode(self) -> Mode:
        return as_mode(self.pairs)


def check_parameters(model: Estimator) -> None:
    """Refuse a wrong parameter before any data is read. This also loads the method's library."""
    model._check()
    model._mode()
    check_measure(model)


def read_for(model: Estimator, runner: Runner, inputs: Inputs) -> PreparedRows:
    """The rows of two variables, as this model's pairs need them."""
    seed = as_seed(model.random_state)
    as_is = as_names("as_is", model.as_is)
    return prepare_for(
        model._mode(),
        runner,
        inputs,
        model.cyclic,
        seed,
        True,
        model.adjust_for,
        as_is,
        keep_gaps=True,
    )


def vetted_for(model: Estimator, read: PreparedRows, for_later_rows: bool = False) -> PreparedRows:
    """As `vetted`, with the columns that this model takes as they are, and an AUC's cases."""
    read = vetted(read, as_names("as_is", model.as_is), for_later_rows)
    return with_cases(read) if model.measure == "auc" else read


def method_for(model: Estimator, margins: Removal | None = None) -> Method:
    """A copula brings the `margins` that it has fitted."""

    def policy(pairing: Pairing) -> Policy:
        return replace(model._policy(pairing), fitted=margins)

    return Method(
        mode=model._mode(),
        max_cells=model.max_cells,
        spline=model._spline(),
        policy=policy,
        count=model._count,
        learn=None if model._is_default else model._learn,
        reports_jumps=model._reports_jumps,
        as_default=model._as_default(),
        matches=margins is None,
    )


def fitted_of(model: Estimator) -> Fitted:
    check_is_fitted(model)
    return vars(model)["_fitted_"]


def describe_method(model: Estimator) -> dict[str, str]:
    """The method's own lines for a summary."""
    return model._describe(fitted_of(model).attributes)


def adopt(model: Estimator, fitted: Fitted) -> None:
    """Make this the model's fit, in place of any earlier one."""
    for name in [name for name in vars(model) if name.endswith("_")]:
        delattr(model, name)
    model.__dict__.update(_attributes_of(fitted))


def _attributes_of(fitted: Fitted) -> dict[str, Any]:
    columns = fitted.covariates.whole().columns
    attributes = fitted.attributes | {"_fitted_": fitted, "n_features_in_": len(columns)}
    if fitted.covariates.named:
        attributes["feature_names_in_"] = np.array([column.name for column in columns], object)
    return attributes


def _predict(fitted: Fitted, Z: Any, level: float | None, simultaneous: bool) -> list[Any]:
    """Tau and the two ends of its interval, lazily for a Dask collection."""
    evaluate = partial(_evaluate, level=level, simultaneous=simultaneous)
    if is_lazy(Z):
        return map_to_columns(evaluate, fitted, fitted.covariates.select(Z), 3)
    return list(evaluate(fitted, Z).T)


def _evaluate(fitted: Fitted, Z: Any, level: float | None, simultaneous: bool) -> Array:
    return fitted.measure.shown(fitted.evaluate(fitted.covariates.encode(Z), level, simultaneous).T)
