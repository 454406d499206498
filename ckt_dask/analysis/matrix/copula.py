"""A fitted conditional copula with its labels: probabilities, samples, ranks and the plot."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.matrix import shapes
from ckt_dask.analysis.matrix.backtest import Backtest
from ckt_dask.analysis.matrix.copula_summary import summarise_copula
from ckt_dask.analysis.matrix.draws import Sampler, fixed_values
from ckt_dask.analysis.matrix.forecasts import stacked
from ckt_dask.analysis.matrix.holdings import check_q, check_tails, daily_portfolio, portfolio_of
from ckt_dask.analysis.matrix.later import LaterReader
from ckt_dask.analysis.matrix.places import (
    decline,
    locate,
    note_extrapolation,
    require_rows,
    values_of,
)
from ckt_dask.analysis.matrix.portfolio import (
    Days,
    check_outside_masses,
    taus_at,
    unbound_if_wild,
)
from ckt_dask.analysis.matrix.ranks import rows_given, to_ranks
from ckt_dask.analysis.matrix.storage import save_fit
from ckt_dask.analysis.summary import Summary
from ckt_dask.checks import as_seed, check_choice, check_count, check_level, check_number
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.law import Law
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.frames import column_name
from ckt_dask.files.remote import address
from ckt_dask.files.remote.address import PathLike, StorageOptions
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.doubts import Doubt, JointTail
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.risk import risk_figures
from ckt_dask.risk.volatility.model import Scales, Volatility
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.warning import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The places that a mixture over the rows visits: for two variables and for more, and for a risk.
_MOST_PLACES, _RISK_PLACES = (512, 32), 128
# Rows of covariates get their draws in batches, with about so many taus in all.
_DRAWN_VALUES = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Copula:
    """What `fit_copula` returns. In `at`, a covariate that is left out is averaged over.

    `at` is a dict, a Series or a frame of one row. With a memory or a volatility, every answer
    is for the next time. At a place that no rows are near, only an answer with an interval is
    given, unless a memory was asked for.

    Examples
    --------
    >>> import pandas as pd
    >>> from ckt_dask import Copula, datasets, fit_copula
    >>> z, y = datasets.simulate(n=400)
    >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
    >>> isinstance(fit_copula(rows, ["a", "b"], "z", family="gaussian"), Copula)
    True
    """

    fitted: FittedCopula
    model: Estimator
    labels: dict[str, Any] = field(default_factory=dict)
    forecaster: Forecaster | None = None
    volatility: Volatility | None = None

    @property
    def family(self) -> str:
        """The family's name, or "mixture" if it changes along the covariates."""
        return self.fitted.name

    @property
    def scores(self) -> pd.DataFrame:
        """By family, best first: the held-out `score`, its `gap` to the best, and its `error`."""
        return shapes.scores_table(self.fitted)

    def parameters(self, at: Any = None) -> pd.DataFrame:
        """A row for each couple: `first`, `second`, `tau`, `parameter`, `rotation` and `df`.

        The parameter is the correlation, or the family's theta. Student's has a `df`, and the
        skewed family a `df` and a further column, `skew`. A mixture has these rows for each
        `family`, with its `weight`. A vine's parameters belong to its `edges`.

        Parameters
        ----------
        at
            A dict of covariates' values.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> bool(copula.parameters({"z": 0.5})["parameter"][0] > 1)
        True
        """
        return shapes.parameters_table(self.fitted, self._law(at)[0])

    def edges(self, at: Any = None) -> pd.DataFrame:
        """A vine's: `tree`, `first`, `second`, `conditioning`, `family`, `tau`, `varies`, `pvalue`.

        `pvalue` tests the simplifying assumption: that the edge's dependence changes neither with
        its conditioning variables nor with the covariates. It is NaN where there are neither.

        Parameters
        ----------
        at
            A dict of covariates' values. By default, `tau` is the mean over the rows.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> fit_copula(rows, ["a", "b"], "z", family="vine").edges()["varies"].tolist()
        [True]
        """
        return shapes.edges_table(self.fitted, None if at is None else self._law(at)[0])

    def cdf(self, u: Any, at: Any = None) -> Any:
        """The chance that every variable's rank is at most its `u`.

        Parameters
        ----------
        u
            One share for each variable, which gives a number; or rows of them, which give an array.
        at
            A dict of covariates' values.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> round(copula.cdf([0.3, 1.0], {"z": 0.5}), 6)
        0.3
        """
        names = list(self.fitted.matrix.variables)
        if isinstance(u, pd.DataFrame) and {*map(column_name, u.columns)} >= {*names}:
            u = u.rename(columns=column_name)[names]
        shares = np.asarray(u)
        shaped = (
            shares.dtype.kind in "iuf" and shares.shape[-1:] == (len(names),) and shares.ndim < 3
        )
        if not (shaped and ((shares >= 0) & (shares <= 1)).all()):
            raise InputError(
                f"u is not valid. Pass {len(names)} shares from 0 to 1, one for each variable, or "
                "rows of them."
            )
        chances = self._law(at)[0].cdf(np.atleast_2d(shares).astype(float))
        return chances if shares.ndim == 2 else float(chances[0])

    def joint_tail(
        self,
        q: float,
        at: Any = None,
        tail: str = "lower",
        at_least: int | None = None,
        level: float | None = None,
    ) -> Any:
        """The chance that all the variables, or some, are beyond their own quantiles at `at`.

        Parameters
        ----------
        q
            The quantile, such as 0.05. In the upper tail, 0.05 and 0.95 both mean the top 5%.
        at
            A dict of covariates' values.
        tail
            "lower" or "upper".
        at_least
            How many of the variables. By default, all.
        level
            With a confidence such as 0.95, the answer is (estimate, lower, upper).

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.joint_tail(0.05, {"z": 0.5}) > 2 * copula.joint_tail(0.05, {"z": 0.5}, "upper")
        True
        """
        check_tail(q, tail, at_least, width := len(self.fitted.matrix.variables))
        share = min(q, 1 - q) if tail == "upper" else q
        law, points, values = self._law(at, has_interval=level is not None)
        check_outside_masses(self.fitted, points, law.share, values, share, tail == "upper")
        event = JointTail(self.fitted, points, law, share, tail == "upper", at_least or width)
        if level is None:
            return event.estimate
        check_level(level)
        check_tails(self.fitted, "an interval")
        return event.estimate, *event.interval(self._doubt(law, points, values), level)

    def risk(
        self, weights: Any, q: float = 0.01, at: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A portfolio's `value_at_risk` and `expected_shortfall`: `estimate`, `lower`, `upper`.

        The loss is minus the sum of each holding times its variable, so losses are positive.
        Where a held tail may have no mean, the shortfall's `upper` is infinite. For rows in time,
        these are the figures of the next time.

        Parameters
        ----------
        weights
            A mapping from variable to holding. One that is left out is not held, and one that is
            named twice is added up.
        q
            The chance of a loss beyond the value at risk.
        at
            The covariates' values, and those of the columns of `adjust_for`.
        level
            The intervals' confidence.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.risk({"a": 0.5, "b": 0.5}, at={"z": 0.5}).shape
        (2, 3)
        """
        check_q(self.fitted, q)
        portfolio = portfolio_of(self.fitted, weights)
        check_level(level)
        law, points, values = self._law(at, _RISK_PLACES, has_interval=True)
        rows, doubt = rows_given(self.fitted, points, values), self._doubt(law, points, values)
        figures = risk_figures(portfolio, law, rows, self._scales(rows), doubt, q, level)
        names = ["value_at_risk", "expected_shortfall"], ["estimate", "lower", "upper"]
        return unbound_if_wild(portfolio, pd.DataFrame(figures, *names))

    def backtest(self, rows: Any, weights: Any, q: float = 0.01) -> Backtest:
        """Each later row's value at risk against its loss: `table()`, `summary()` and `plot()`.

        A value at risk follows from the row's covariates and the rows of earlier times.

        Parameters
        ----------
        rows
            A frame or files, with the variables, the covariates, and the time if the fit has one.
        weights
            As in `risk`; or a frame with a column for each held variable, and a row for each time.
        q
            As in `risk`.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> list(copula.backtest(rows[:50], {"a": 0.5, "b": 0.5}).table())
        ['loss', 'value_at_risk', 'exceeded', 'expected_shortfall']
        """
        check_q(self.fitted, q)
        days, time = self._days(rows), self.labels.get("time")
        if hasattr(weights, "columns"):
            portfolio = daily_portfolio(self.fitted, weights, days.later.frame, time)
        else:
            portfolio = portfolio_of(self.fitted, weights)
        if not days.later.rows.complete.any():
            raise InputError(
                "No row has all the covariates, so none has a value at risk. Pass rows with those."
            )
        return days.backtest(portfolio, q, time)

    def log_density(self, rows: Any) -> pd.Series:
        """The copula's log density at each row's ranks. Independence would give 0.

        A row with gaps gets that of the variables that it has, and NaN if they are fewer than two.

        Parameters
        ----------
        rows
            As in `backtest`.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> bool(copula.log_density(rows).mean() > 0)
        True
        """
        return self._days(rows).log_density()

    def forecast(self, rows: Any) -> pd.DataFrame:
        """The copula's correlations for later rows, laid out as by `Matrix.forecast`.

        For a family of two variables they are sin(pi tau / 2).

        Parameters
        ----------
        rows
            As in `Matrix.forecast`.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.forecast(rows[:10]).shape
        (20, 2)
        """
        days = self._days(rows, whole=False)
        names = list(self.fitted.matrix.variables)
        return stacked(days.correlations(), days.later.frame.index, names, np.arange(len(names)))

    def update(self, rows: Any) -> "Copula":
        """A new copula, whose memory and volatility have seen these rows. All else stays.

        Parameters
        ----------
        rows
            As in `backtest`, in order and later than all that it has seen.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z, day=range(800))
        >>> copula = fit_copula(rows[:400], ["a", "b"], "z", time="day", memory=100)
        >>> copula.update(rows[400:]).summary().lines["Memory"].endswith("799")
        True
        """
        forecaster, volatility = self.reader.updated(rows)
        return replace(self, forecaster=forecaster, volatility=volatility)

    def sample(
        self,
        n: int | None = None,
        at: Any = None,
        scale: str = "data",
        random_state: Any = 0,
        fixed: Any = None,
    ) -> pd.DataFrame:
        """Draw rows of the variables, or of the others given that some are `fixed`.

        Parameters
        ----------
        n
            How many. It may be left out if `at` is a frame.
        at
            A dict of covariates' values; or a frame, which gets one draw for each row, with its
            index. The data's scale also needs the columns of `adjust_for`.
        scale
            "data", with tails beyond the range that was seen, or "uniform" for ranks.
        random_state
            The seed.
        fixed
            A stress scenario: a mapping from some variables to their values, on that scale.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.sample(1000, {"z": 0.5}).shape
        (1000, 2)
        >>> bool(copula.sample(1000, {"z": 0.5}, fixed={"a": -2})["b"].mean() < -1)
        True
        """
        check_choice("scale", scale, ["data", "uniform"])
        names = list(self.fitted.matrix.variables)
        generator = np.random.default_rng(as_seed(random_state))
        given = fixed_values(self.fitted, fixed, are_ranks=scale == "uniform")
        if isinstance(at, pd.DataFrame) and (len(at) != 1 or n is None):
            drawn = self._draws_along(n, at, scale == "data", given, generator)
            return pd.DataFrame(drawn, at.index, names)
        check_count("n", n, 1)
        assert n is not None
        law, points, values = self._law(at)
        rows, scales = None, Scales.usual(len(points), len(names))
        if scale == "data":
            rows = rows_given(self.fitted, points, values, ", or use scale='uniform'")
            scales = self._scales(rows)
        drawn = Sampler(self.fitted, law, rows, scales, given, generator).anywhere(n)
        return pd.DataFrame(drawn, columns=names)

    def ranks(self, data: Any) -> Any:
        """Each row's ranks given its covariates and its volatility. They should be uniform.

        Parameters
        ----------
        data
            A frame or files, as in `fit_copula`. A Dask frame or a large file gives a lazy frame.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.ranks(rows).mean().round(1).tolist()
        [0.5, 0.5]
        """
        return to_ranks(self.fitted, replace(self.reader, forecaster=None), data)

    def summary(self) -> Summary:
        """Text for a report: the family, the comparison, the rows, and tau.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.summary().heading
        'Clayton copula of a and b, given z'
        """
        return summarise_copula(
            self.fitted, self.model, self.labels, self.forecaster, self.volatility
        )

    def plot(
        self,
        path: PathLike | None = None,
        level: float = 0.95,
        storage_options: StorageOptions = None,
    ) -> "Figure":
        """Draw the held-out rows' joint tails against each family's, and return the figure.

        A vine gets its edges instead, with the curves of those that vary.

        Parameters
        ----------
        path, level
            As in `Result.plot`.
        storage_options
            For a URL: the store's options, as fsspec takes them.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> figure = copula.plot("copula.png")
        """
        from ckt_dask.plots.canvas import save_figure
        from ckt_dask.plots.copula import plot_copula
        from ckt_dask.plots.vine import plot_vine

        check_level(level)
        if self.fitted.vine is None:
            figure = plot_copula(self.fitted, level, in_pyplot=path is None)
        else:
            figure = plot_vine(self.fitted, in_pyplot=path is None)
        if path is not None:
            save_figure(figure, address.locate(path, storage_options))
        return figure

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one file that `load` reads back. It holds quantiles, and no pickle and no rows.

        Parameters
        ----------
        path
            The file's name.
        storage_options
            For a URL: the store's options, as fsspec takes them.

        Examples
        --------
        >>> from ckt_dask import datasets, fit_copula
        >>> import pandas as pd
        >>> z, y = datasets.simulate("clayton", n=800)
        >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
        >>> copula = fit_copula(rows, ["a", "b"], "z")
        >>> copula.save("copula.ckt")
        """
        place = address.locate(path, storage_options)
        fit = self.fitted, self.model, self.labels, self.forecaster
        save_fit(*fit, place, volatility=self.volatility)

    @property
    def reader(self) -> LaterReader:
        """What reads later rows for it."""
        known = self.forecaster, self.labels, self.fitted.nuisance, self.volatility
        return LaterReader(self.fitted.matrix, *known)

    def _days(self, rows: Any, whole: bool = True) -> Days:
        return Days(self.fitted, self.forecaster, self.reader.read(rows, whole))

    def _scales(self, rows: Rows) -> Scales:
        """For the next time."""
        if self.volatility is None:
            return Scales.usual(len(rows), len(self.fitted.margins))
        return self.volatility.at(rows)

    def _doubt(self, law: Law, points: Points, values: dict[str, Any]) -> Doubt:
        return Doubt.of(self.fitted, self.forecaster, self.volatility, points, law, bool(values))

    def _draws_along(
        self,
        n: int | None,
        at: pd.DataFrame,
        as_values: bool,
        fixed: dict[int, float],
        generator: np.random.Generator,
    ) -> Array:
        """One for each row, at the next time. A row that lacks a covariate gets NaN."""
        if n not in (None, 1, len(at)):
            raise InputError(
                f"n={n!r} does not fit the {len(at):,} rows of at, which get one draw each. Leave "
                "n out. For more draws, repeat the rows, as in at.loc[at.index.repeat(100)]."
            )
        adjusted = self.fitted.nuisance if as_values or self.fitted.latent else None
        later = LaterReader(self.fitted.matrix, None, self.labels, adjusted).read(at)
        out, complete = np.full(later.rows.y.shape, np.nan), np.flatnonzero(later.rows.complete)
        step = max(_DRAWN_VALUES // len(self.fitted.margins) ** 2, 1)
        for own in (complete[i : i + step] for i in range(0, len(complete), step)):
            rows, points = later.rows.take(own), later.series.points.take(own)
            tau = self.fitted.own_taus(taus_at(self.fitted, self.forecaster, points), rows)
            scales = self._scales(rows) if as_values else later.scales.take(own)
            known = self.fitted.law(points, tau), rows if as_values else None, scales
            out[own] = Sampler(self.fitted, *known, fixed, generator).at_each()
        if len(unreached := complete[np.isnan(out[complete, 0])]):
            warn(
                f"At {len(unreached):,} of the rows, such as {at.index[unreached[0]]}, the fixed "
                "values lie far beyond what such rows had. Those get NaN."
            )
        return out

    def _law(
        self, at: Any, most: int = 0, has_interval: bool = False
    ) -> tuple[Law, Points, dict[str, Any]]:
        matrix = self.fitted.matrix
        values = values_of(matrix.mean, at, [own.columns[0].name for own in self.fitted.nuisance])
        points, share = locate(matrix.mean, values, most or _MOST_PLACES[len(matrix.variables) > 2])
        tau = matrix.tau(points)
        if np.isnan(tau).all(axis=0).any():
            raise InputError(f"No rows have the labels in {values}. Ask about ones that occur.")
        is_forecast = self.forecaster is not None and self.forecaster.only_forecasts
        if has_interval:
            note_extrapolation(matrix, points, share)
        elif not is_forecast:
            way_out = "use joint_tail with a level, which gives an interval"
            require_rows(matrix, values, points, share, way_out)
        squares = taus_at(self.fitted, self.forecaster, points)
        if self.fitted.latent:
            squares = self.fitted.own_taus(squares, rows_given(self.fitted, points, values))
        return self.fitted.law(points, squares, share, partial(decline, matrix)), points, values

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def check_tail(q: float, tail: str, at_least: int | None, n_variables: int) -> None:
    check_number("q", q, 0, 1 - 1e-12)
    check_choice("tail", tail, ["lower", "upper"])
    check_count("at_least", at_least, 1, [None])
    if (at_least or 0) > n_variables:
        raise InputError(f"at_least={at_least} is more than the {n_variables} variables. Lower it.")
