"""A fitted regression with its labels: the table of coefficients, the summary and the plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.analysis.censored.lines import up_to
from ckt_dask.analysis.plain import facts_of, plain_values
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import (
    Summary,
    data_lines,
    listed,
    show_pvalue,
    subject_of,
    tied_line,
)
from ckt_dask.checks import check_level
from ckt_dask.engine.regression import Coefficients
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.files.writing.output import atomic_write
from ckt_dask.measures.definitions import Measure, measure_of
from ckt_dask.model.inversion import student_critical
from ckt_dask.rows.covariates import Covariates
from ckt_dask.saving.parts import SavedParts, write_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A summary says so if the line leaves the range of tau at more than this share of the rows.
_NOTABLY_BEYOND = 0.05
INTERCEPT = "Intercept"
# These names are the saved format: of a regression's own fields, and of its `Coefficients`.
_STORED = "formula", "terms", "rule", "covariates"
_STORED_OF_FIT = "coef", "error", "degrees_of_freedom", "counts", "margins", "attributes", "beyond"


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """What `regress` returns.

    Examples
    --------
    >>> from ckt_dask import Regression, datasets, regress
    >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
    >>> isinstance(fit, Regression)
    True
    """

    formula: str
    terms: list[str]
    fit: Coefficients
    rule: str
    covariates: Covariates
    labels: Json

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """By term: the `estimate`, its `se`, `lower` and `upper`, and the `pvalue` of 0.

        The intercept of an AUC is tested against 0.5.

        Parameters
        ----------
        level
            The confidence of each interval by itself.

        Examples
        --------
        >>> from ckt_dask import datasets, regress
        >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
        >>> list(fit.coefficients())
        ['estimate', 'se', 'lower', 'upper', 'pvalue']
        """
        check_level(level)
        unit = self._measure.unit
        change, error = unit * self.fit.coef, unit * self.fit.error
        estimate = change + self._measure.null * np.equal(self.terms, INTERCEPT)
        freedom = np.minimum(self.fit.degrees_of_freedom, 1e9)
        half = student_critical(level, freedom) * error
        pvalue = 2 * special.stdtr(freedom, -np.abs(change) / np.maximum(error, 1e-300))
        columns = {"estimate": estimate, "se": error, "lower": estimate - half}
        columns |= {"upper": estimate + half, "pvalue": pvalue}
        return pd.DataFrame(columns, pd.Index(self.terms, name="term"))

    def summary(self, level: float = 0.95) -> Summary:
        """Text for a report: the rows and margins, and a line for each term.

        Parameters
        ----------
        level
            As in `coefficients`.

        Examples
        --------
        >>> from ckt_dask import datasets, regress
        >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
        >>> fit.summary().lines["Formula"]
        'wind'
        """
        fit, counts = self.fit, self.fit.counts
        units = ["groups"] * bool(counts.n_groups) + ["time"] * bool(counts.n_waves)
        units = ["the survey's design"] if counts.sampling else units
        allowing = f"allowing for {listed(units)}" if units else "with rows taken as independent"
        lines = {
            "Formula": self.formula,
            **data_lines(counts, self.covariates, self.rule, fit.attributes, self.labels),
            "Margins": fit.margins,
            "Pairs": f"{counts.n_pairs:,} ({counts.pairing})",
            **tied_line(counts, self._measure),
            "Line": _beyond(fit.beyond, self._measure),
            "Intervals": f"{100 * level:g}%, from a sandwich variance, {allowing}",
        }
        for term, (estimate, _, lower, upper, pvalue) in self.coefficients(level).iterrows():
            name = f"{term} " if term in lines else str(term)
            lines[name] = f"{estimate:+#.3g} ({lower:#.3g} to {upper:#.3g}), {show_pvalue(pvalue)}"
        return Summary.of(self._title(), {name: text for name, text in lines.items() if text})

    def to_dict(self, level: float = 0.95) -> Json:
        """The counts and the `coefficients` as plain values, which `json.dumps` takes.

        Parameters
        ----------
        level
            As in `coefficients`.

        Examples
        --------
        >>> from ckt_dask import datasets, regress
        >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
        >>> [row["term"] for row in fit.to_dict()["coefficients"]]
        ['Intercept', 'wind']
        """
        fit, table = self.fit, self.coefficients(level).reset_index()
        facts = facts_of(fit.counts, self.covariates, self.rule, fit.margins, fit.attributes)
        own = {"formula": self.formula, "level": level, "coefficients": table}
        return plain_values(facts | self.labels | own)

    def plot(
        self,
        path: PathLike | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
        storage_options: StorageOptions = None,
    ) -> "Figure":
        """Draw a forest plot of the terms, and return the Matplotlib figure.

        Parameters
        ----------
        path, level, ax, storage_options
            As in `Result.plot`.

        Examples
        --------
        >>> from ckt_dask import datasets, regress
        >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
        >>> figure = fit.plot("terms.png")
        """
        from ckt_dask.plots.canvas import save_figure
        from ckt_dask.plots.forest import plot_forest

        label, table = self._measure.label, self.coefficients(level)
        figure = plot_forest(table, self._title(), label, level, ax, in_pyplot=path is None)
        if path is not None:
            save_figure(figure, locate(path, storage_options))
        return figure

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        """Write one file that `load` reads back. It holds no rows, and the formula only as text.

        Parameters
        ----------
        path, storage_options
            As in `Result.save`.

        Examples
        --------
        >>> from ckt_dask import datasets, load, regress
        >>> fit = regress(datasets.load_weather(), ("temp_max", "temp_min"), "wind", time="date")
        >>> fit.save("terms.ckt")
        >>> load("terms.ckt").coefficients().equals(fit.coefficients())
        True
        """
        parts = {name: getattr(self, name) for name in _STORED}
        parts |= {name: getattr(self.fit, name) for name in _STORED_OF_FIT}
        with atomic_write(locate(path, storage_options)) as temporary:
            write_parts(SavedParts("regression", "", {}, self.labels, parts), temporary)

    @property
    def _measure(self) -> Measure:
        return measure_of(self.rule, self.fit.attributes)

    def _title(self) -> str:
        adjusted = [column.name for _, column in self.covariates.adjusted]
        title = f"Regression of {subject_of(self._measure, self.fit.counts)}"
        title += up_to(self.fit.attributes)
        return f"{title}, adjusted for {listed(adjusted)}" if adjusted else title

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load_regression(saved: SavedParts) -> Regression:
    fit = Coefficients(**{name: saved.fit[name] for name in _STORED_OF_FIT})
    own = {name: saved.fit[name] for name in _STORED}
    regression = Regression(**own, fit=fit, labels=saved.labels)
    # Parts that do not fit together should fail here, not at some later question.
    regression.summary()
    return regression


def _beyond(share: float, measure: Measure) -> str:
    if share <= _NOTABLY_BEYOND:
        return ""
    return (
        f"the closest one leaves the range from {measure.shown(-1):g} to 1 for {share:.0%} of the "
        "rows; estimate() shows the curve that it is closest to"
    )
