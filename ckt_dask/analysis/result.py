"""A fitted curve with its labels: the table, the summary, the plot and the saved file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import dask
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ckt_dask.analysis import answers
from ckt_dask.analysis.breaks import breaks
from ckt_dask.analysis.dataset import Names
from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.plain import as_dict
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.storage import save_model
from ckt_dask.analysis.summary import Summary, summarise
from ckt_dask.analysis.table import Places, Tabulator, beside, places
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.rows.columns import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = "weights", "groups", "time", "search", "counts", "limits", "non_answers"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `estimate` and `load` return: the paper's curve tau(z), with its labels.

    Parameters
    ----------
    model
        Any fitted estimator.
    weights, groups, time
        The names of those columns, for the summary.
    search
        What a search found: the `chosen` values, and the `candidates` with their scores.
    counts
        The name of that column, for the summary.
    limits
        For each variable with detection limits: the `limit` that it was cut at, and the shares.
    non_answers
        For each column with labels such as "Refused": how many rows of each were read as missing.

    Examples
    --------
    >>> from ckt_dask import Result, SplineCKT, datasets
    >>> Result(SplineCKT().fit(*datasets.simulate(n=300))).table().shape
    (100, 5)
    """

    model: Estimator
    weights: str | None = None
    groups: str | None = None
    time: str | None = None
    search: Json | None = None
    counts: str | None = None
    limits: Json | None = None
    non_answers: Json | None = None

    def __post_init__(self) -> None:
        check_is_fitted(self.model)

    def table(self, at: Places = None, level: float = 0.95, simultaneous: bool = False) -> Table:
        """A DataFrame of the covariates, `tau`, `lower`, `upper` and `extrapolated`.

        Parameters
        ----------
        at
            A DataFrame of the covariates, or the values of the only numeric one. A Dask frame
            gives a lazy table. By default, for each level: 100 points from the 1st to the 99th
            percentile, or if there are at most 50 values, those that five rows share; a coarser
            grid for several numeric covariates.
        level, simultaneous
            As in `predict_interval`.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> result = estimate(weather, ("temp_max", "precipitation"), "location", time="date")
        >>> list(result.table(at=["Seattle"]))
        ['location', 'tau', 'lower', 'upper', 'extrapolated']
        """
        fitted = fitted_of(self.model)
        tabulator, covariates = Tabulator(fitted, level, simultaneous), fitted.covariates
        if at is not None:
            return tabulator.extend(places(fitted, at))
        points = default_points(fitted)
        return beside(covariates.decode(points), tabulator.named(points))

    def average(self, by: Names = None, level: float = 0.95, bins: Table = None) -> pd.DataFrame:
        """The mean of tau over the rows: `tau`, `lower`, `upper`, and the `pvalue` of a mean of 0.

        Each subgroup has the mean of its own rows' scores, whatever the method, and borrows nothing
        from the others. Rows count by their weights. With no `given`, this is the adjusted tau.

        Parameters
        ----------
        by
            A categorical covariate or one with few values, or a list of them: a row for each value.
        level
            The interval's confidence.
        bins
            For a numeric covariate in `by`: a number of bins or their edges, as in `pandas.cut`, or
            a dict of those for several. The table then also has each subgroup's `rows`.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> given = ["day_of_year", "location"]
        >>> result = estimate(weather, ("temp_max", "precipitation"), given, time="date")
        >>> result.average(by="location")["tau"].round(2).tolist()
        [-0.02, -0.16]
        """
        return answers.average(fitted_of(self.model), by, level, bins)

    def differences(self, by: Names, level: float = 0.95, bins: Table = None) -> pd.DataFrame:
        """For every two subgroups, `first` and `second`: the first's average less the second's.

        That is the `difference`, with `lower`, `upper`, `pvalue` and Benjamini and Hochberg's
        `qvalue`. Each subgroup keeps its own mix of the other covariates; `contrast` equates it.

        Parameters
        ----------
        by, level, bins
            As in `average`.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> variables = "temp_max", "precipitation"
        >>> result = estimate(weather, variables, "location", time="date")
        >>> result.differences("location")[["first", "second"]].to_numpy().tolist()
        [['New York', 'Seattle']]
        """
        return answers.differences(fitted_of(self.model), by, level, bins)

    def contrast(self, at: Places, versus: Places, level: float = 0.95) -> pd.DataFrame:
        """Tau at one place less tau at another: `difference`, `lower`, `upper` and `pvalue`.

        It is the default curve's difference, plus what the curve has shrunk away of it. So where
        an effect is faint, it is larger than the one that `table` shows.

        Parameters
        ----------
        at, versus
            Dicts of covariates' values. One that is left out is averaged over, as the rows have it.
        level
            The interval's confidence.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> given = ["day_of_year", "location"]
        >>> result = estimate(weather, ("temp_max", "precipitation"), given, time="date")
        >>> bool(result.contrast({"day_of_year": 135}, {"day_of_year": 320})["upper"][0] < 0)
        True
        """
        return answers.contrast(fitted_of(self.model), at, versus, level)

    def importance(self) -> pd.DataFrame:
        """For each covariate: its `share` of the variance of tau, and the `pvalue` of no effect.

        The share is that of the variance of the default's fitted tau, whatever the method: Sobol's
        total effect, scaled so that the shares add up to 1. The test is given the other
        covariates, and is also the same for every method.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> given = ["day_of_year", "location"]
        >>> result = estimate(weather, ("temp_max", "precipitation"), given, time="date")
        >>> result.importance()["share"].idxmax()
        'day_of_year'
        """
        return answers.importance(fitted_of(self.model))

    def breaks(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each jump in tau: where it is `at`, from `lower` to `upper`, and its `size`.

        The size is tau after the jump less tau before it. With several numeric covariates,
        `covariate` names the one that it is along; with categories, `level` names where it holds,
        or is "all". On a cyclic covariate, `lower` exceeds `upper` if the interval wraps around.
        The spline and Auto give jumps. For other methods there are no rows.

        Parameters
        ----------
        level
            The confidence of the interval for the place.

        Examples
        --------
        >>> from ckt_dask import Result, SplineCKT, datasets
        >>> result = Result(SplineCKT().fit(*datasets.simulate("f1")))  # 0.9 up to 0.5, then 0.1
        >>> result.breaks()[["at", "size"]].round(1).to_numpy().tolist()
        [[0.5, -0.8]]
        """
        return breaks(fitted_of(self.model), level)

    def summary(self) -> Summary:
        """Text for a report: the rows, pairs and ties, the curve's range and the constancy test.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> result = estimate(weather, ("temp_max", "precipitation"), "location", time="date")
        >>> result.summary().lines["Rows"]
        '2,922 used, none dropped'
        """
        return summarise(self.model, self._labels())

    def to_dict(self, at: Places = None, level: float = 0.95, simultaneous: bool = False) -> Json:
        """The counts, tests, answers and `table` as plain values, which `json.dumps` takes.

        A table is a list of rows, a date is ISO text, and a missing value is None.

        Parameters
        ----------
        at, level, simultaneous
            As in `table`.

        Examples
        --------
        >>> from ckt_dask import Result, SplineCKT, datasets
        >>> plain = Result(SplineCKT().fit(*datasets.simulate(n=300))).to_dict()
        >>> plain["n_rows"], list(plain["average"])
        (300, ['tau', 'lower', 'upper', 'pvalue'])
        """
        (table,) = dask.compute(self.table(at, level, simultaneous))
        return as_dict(self.model, self._labels(), table, level, simultaneous)

    def plot(
        self,
        path: PathLike | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
        at: Places = None,
        storage_options: StorageOptions = None,
    ) -> "Figure":
        """Draw the curve with its band, and return the Matplotlib figure.

        One numeric covariate gets a curve for each of up to four levels, and two get a heat map.
        Beyond that, each covariate has a panel: a numeric one's own effect, averaged over the
        others, and a category's labels as dots, which are those of `average`.

        Parameters
        ----------
        path
            Where to save the figure. Without one it is pyplot's, and `plt.show()` shows it.
        level, simultaneous
            As in `predict_interval`.
        ax
            A Matplotlib Axes of your own to draw one panel in. Of several, it is that of the
            numeric covariate that matters most, or else of the category that does.
        at
            A dict of a value, or of several, for some covariates. Tau is drawn along the others,
            once for each combination. If it names them all, tau is drawn at just those values.
        storage_options
            For a URL: the store's options, as fsspec takes them.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> result = estimate(weather, ("temp_max", "precipitation"), "location", time="date")
        >>> len(result.plot("tau.png").axes)
        1
        """
        from ckt_dask.plots.canvas import save_figure
        from ckt_dask.plots.fit import plot_fit, plot_into

        tabulator = Tabulator(fitted_of(self.model), level, simultaneous)
        figure = (
            plot_fit(tabulator, at, path is None) if ax is None else plot_into(ax, tabulator, at)
        )
        if path is not None:
            save_figure(figure, locate(path, storage_options))
        return figure

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one file that `load` reads back. It holds no pickle, and no rare value of a row.

        Parameters
        ----------
        path
            The file's name. An older file there is replaced only once the new one is whole.
        storage_options
            For a URL: the store's options, as fsspec takes them.

        Examples
        --------
        >>> from ckt_dask import datasets, estimate
        >>> weather = datasets.load_weather()
        >>> result = estimate(weather, ("temp_max", "precipitation"), "location", time="date")
        >>> result.save("weather.ckt")
        """
        save_model(self.model, self._labels(), locate(path, storage_options))

    def _labels(self) -> Json:
        return {name: getattr(self, name) for name in LABELS}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
