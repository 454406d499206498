"""A fitted matrix with its labels: tables of its couples, correlations, the plot and the file."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.base import clone

from ckt_dask.analysis.censored.reading import labels_without
from ckt_dask.analysis.dataset import Names
from ckt_dask.analysis.matrix import forecasts, tables
from ckt_dask.analysis.matrix.couples import Couples
from ckt_dask.analysis.matrix.curve_means import couples_of_curves
from ckt_dask.analysis.matrix.later import LaterReader, required_forecaster
from ckt_dask.analysis.matrix.storage import save_fit
from ckt_dask.analysis.matrix.summary import summarise_matrix
from ckt_dask.analysis.result import LABELS, Result
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import Summary
from ckt_dask.analysis.table import Places
from ckt_dask.checks import check_level
from ckt_dask.engine.findings import fitted_couple
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, adopt
from ckt_dask.files.frames import column_name
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.rows.columns import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """What `estimate_matrix` returns. ``matrix["a", "b"]`` is that couple's `Result`.

    Examples
    --------
    >>> from ckt_dask import Matrix, datasets, estimate_matrix
    >>> days = datasets.load_weather().query("location == 'Seattle'")
    >>> matrix = estimate_matrix(days, ["temp_max", "temp_min", "wind"], time="date")
    >>> isinstance(matrix, Matrix), matrix["temp_max", "wind"].average()["tau"].round(2).item()
    (True, -0.09)
    """

    fitted: FittedMatrix
    model: Estimator
    labels: Json = field(default_factory=dict)
    forecaster: Forecaster | None = None

    @property
    def all_couples(self) -> Couples:
        """What the tables and figures of the couples' means are made from."""
        return couples_of_curves(self.fitted)

    @property
    def reader(self) -> LaterReader:
        """What reads later rows for it."""
        return LaterReader(self.fitted, self.forecaster, self.labels)

    def couples(self, level: float = 0.95) -> pd.DataFrame:
        """By couple: `first`, `second`, `tau`, `lower`, `upper`, `pvalue`, `qvalue` and `rows`.

        Tau is the couple's mean over the `rows` that have both variables: the plain one with no
        covariate, and else the adjusted one. `pvalue` tests a mean of 0, and `qvalue` is Benjamini
        and Hochberg's false-discovery rate over all the couples.

        Parameters
        ----------
        level
            The confidence of each interval by itself.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> matrix = estimate_matrix(days, ["temp_max", "temp_min", "wind"], time="date")
        >>> matrix.couples()["tau"].round(2).tolist()
        [0.72, -0.09, -0.04]
        """
        return self.all_couples.table(level)

    def differences(self, by: Names, level: float = 0.95, bins: Table = None) -> pd.DataFrame:
        """For each couple and every two subgroups: its mean in `subgroup` less that in `versus`.

        That is the `difference`, with `lower`, `upper`, `pvalue`, and the false-discovery rate over
        the whole table as `qvalue`. Each subgroup needs 8 rows.

        Parameters
        ----------
        by, level, bins
            As in `Result.average`. `by` names covariates in `given`.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(datasets.load_weather(), variables, "location", time="date")
        >>> matrix.differences("location").loc[0, "first":"versus"].tolist()
        ['temp_max', 'temp_min', 'New York', 'Seattle']
        """
        return self.all_couples.differences(by, level, bins)

    def tau(self, at: Places = None) -> pd.DataFrame:
        """Every couple's tau at one place, as a labelled square. NaN marks too few rows near it.

        Parameters
        ----------
        at
            The covariates' values, as a dict, a Series or a frame of one row. One that is left out
            is averaged over the rows. A place that no rows are near is refused: `table` has
            intervals for those.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> matrix.tau({"day_of_year": 200}).shape
        (3, 3)
        """
        return self._labelled(tables.taus_at(self.fitted, at))

    def correlation(self, at: Places = None, shrunk: bool | None = None) -> pd.DataFrame:
        """The correlations sin(pi tau / 2) of an elliptical law, shrunk and positive definite.

        Parameters
        ----------
        at
            As in `tau`.
        shrunk
            Whether to shrink them by as much as held-out rows say, as an optimiser needs. With a
            memory, they are then those of the next time after the last. By default they are
            shrunk, unless an earlier release saved the matrix, which then keeps its answer.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> import numpy as np
        >>> bool(np.linalg.eigvalsh(matrix.correlation({"day_of_year": 200})).min() > 0)
        True
        """
        return self._labelled(forecasts.correlation_at(self.fitted, self.forecaster, at, shrunk))

    def forecast(self, rows: Table) -> pd.DataFrame:
        """Each later row's shrunk correlations, laid out as by `rolling().corr()`.

        They follow from the row's covariates and, with a memory, the rows of earlier times. A
        row's own variables are never used, so tomorrow's may be missing.

        Parameters
        ----------
        rows
            A frame or files, with the covariates. A memory learns from their variables and their
            time. One that was asked for takes only rows in order, and later than all it has seen.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> matrix = estimate_matrix(
        ...     days[:400], ["temp_max", "wind"], "day_of_year", time="date", memory=99
        ... )
        >>> matrix.forecast(days[400:410]).shape
        (20, 2)
        """
        forecaster = required_forecaster(self.forecaster, "forecasts")
        later = self.reader.read(rows)
        return forecasts.forecast_table(self.fitted, forecaster, later)

    def update(self, rows: Table) -> "Matrix":
        """A new matrix, whose memory has seen these rows. The curves and the rates stay.

        Parameters
        ----------
        rows
            As in `forecast`, in order and later than all that it has seen.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> matrix = estimate_matrix(
        ...     days[:400], ["temp_max", "wind"], "day_of_year", time="date", memory=99
        ... )
        >>> matrix.update(days[400:410]).forecast(days[410:411]).shape
        (2, 2)
        """
        return replace(self, forecaster=self.reader.updated(rows)[0])

    def table(self, at: Places = None, level: float = 0.95) -> pd.DataFrame:
        """By couple and place: `first`, `second`, the covariates, `tau`, `lower`, `upper`.

        Parameters
        ----------
        at
            As in `Result.table`, or a dict that leaves out the covariates to average over. The
            default grid has 11 points for more than 1,000 couples.
        level
            The confidence of each interval by itself.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> matrix.table(at=[100, 200]).shape
        (6, 6)
        """
        return tables.couples_table(self.fitted, self.all_couples, at, level)

    def mean_curve(self, at: Places = None, level: float = 0.95) -> pd.DataFrame:
        """The mean of tau over the couples: the covariates, `tau`, `lower` and `upper`.

        Parameters
        ----------
        at, level
            As in `table`. The interval allows for couples that share variables and rows.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> list(matrix.mean_curve())
        ['day_of_year', 'tau', 'lower', 'upper']
        """
        return tables.mean_table(self.fitted, at, level)

    def tests(self, null: str | None = None) -> pd.DataFrame:
        """A test for each couple: `first`, `second`, `pvalue` and `qvalue`.

        Of the couples with a `qvalue` below 0.05, the null is expected to hold for at most 5%.

        Parameters
        ----------
        null
            That tau is "constant", or "zero" everywhere. By default it is the first, unless there
            is no `given` to vary along.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> list(matrix.tests())
        ['first', 'second', 'pvalue', 'qvalue']
        """
        return tables.tests_table(self.fitted, self.all_couples, null)

    def summary(self) -> Summary:
        """Text for a report: the rows, what the couples show, and the matrix if it is small.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> matrix.summary().lines["Couples"]
        '3'
        """
        return summarise_matrix(self.fitted, self.model, self.labels, self.forecaster)

    def plot(
        self,
        path: PathLike | None = None,
        level: float = 0.95,
        at: Places = None,
        storage_options: StorageOptions = None,
        by: Names = None,
        bins: Table = None,
    ) -> "Figure":
        """Draw heat maps, and return the figure.

        With no `given`, that is one map of `couples`. Otherwise the mean curve stands beside maps
        at some places. Up to 20 variables keep their order and show their numbers; more are
        clustered.

        Parameters
        ----------
        path, level
            As in `Result.plot`.
        at
            The heat maps' places: up to six dicts, or values of the only covariate. By default,
            the 10th, 50th and 90th percentile of the covariate that moves the mean most.
        storage_options
            For a URL: the store's options, as fsspec takes them.
        by, bins
            As in `differences`, to draw a map of those instead. Over 20 variables given only
            labels get that by default.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> figure = matrix.plot("matrix.png", at=[15, 200])
        """
        from ckt_dask.plots.canvas import save_figure
        from ckt_dask.plots.couples import plot_changes, plot_couples
        from ckt_dask.plots.matrix import plot_matrix

        check_level(level)
        couples = self.all_couples
        if at is not None and by is not None:
            raise InputError("at draws tau at places, and by its differences. Pass one of the two.")
        if at is None and by is None:
            by = self._default_by()
        if by is not None or bins is not None:
            figure = plot_changes(couples, couples.compared(by, bins), in_pyplot=path is None)
        elif at is not None or self._draws_curves():
            figure = plot_matrix(self.fitted, at, level, in_pyplot=path is None)
        else:
            figure = plot_couples(couples, in_pyplot=path is None)
        if path is not None:
            save_figure(figure, locate(path, storage_options))
        return figure

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one file that `load` reads back. It holds no pickle and no rows.

        Parameters
        ----------
        path
            The file's name.
        storage_options
            For a URL: the store's options, as fsspec takes them.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate_matrix
        >>> days = datasets.load_weather().query("location == 'Seattle'")
        >>> variables = "temp_max", "temp_min", "wind"
        >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
        >>> matrix.save("matrix.ckt")
        """
        place = locate(path, storage_options)
        save_fit(self.fitted, self.model, self.labels, self.forecaster, place)

    def __getitem__(self, couple: tuple[Hashable, Hashable]) -> Result:
        known = self.fitted.variables
        names = self._named(couple)
        number = (self.fitted.couples == sorted(map(known.index, names))).all(axis=1).argmax()
        if not self.fitted.has_curve(curve := int(self.fitted.curve_of[number])):
            raise InputError(
                f"{names[0]!r} and {names[1]!r} have too few rows in common for a curve. Pass more "
                "rows, or let them share one through blocks."
            )
        model = clone(self.model)
        adopt(model, fitted_couple(self.fitted, curve, (names[0], names[1])))
        labels = labels_without(self.labels, set(known) - set(names))
        return Result(model, *map(labels.get, LABELS))

    def _named(self, couple: tuple[Hashable, Hashable]) -> list[str]:
        known = self.all_couples.variables
        names = [column_name(name) for name in couple] if isinstance(couple, tuple) else []
        if len(names) != 2 or len(set(names) & set(known)) != 2:
            raise InputError(
                f"{couple!r} is not a couple of this matrix. Name two different variables, as in "
                f"matrix[{known[0]!r}, {known[1]!r}]."
            )
        return names

    def _default_by(self) -> str | None:
        """The category whose labels a plot compares, if it is told nothing."""
        return None

    def _draws_curves(self) -> bool:
        return bool(self.fitted.mean.covariates.columns)

    def _labelled(self, square: Array) -> pd.DataFrame:
        names = list(self.all_couples.variables)
        return pd.DataFrame(square, names, names, copy=False)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
