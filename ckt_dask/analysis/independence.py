"""One call from a table to a test of conditional independence."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ckt_dask.analysis.dataset import Dataset, Names, Roles, RowRoles, located
from ckt_dask.analysis.plain import plain_values
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import Summary, listed, rows_lines, show_pvalue
from ckt_dask.checks import as_names
from ckt_dask.engine.independence.scoring import SEED
from ckt_dask.engine.independence.stages import run_test
from ckt_dask.execution.runner import Runner
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions
from ckt_dask.measures.forms import FORMS
from ckt_dask.model.fitted import Counts
from ckt_dask.model.independence import PValues
from ckt_dask.rows.checks.vetting import vetted
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.columns import Table, kind_of
from ckt_dask.rows.covariates import Covariate
from ckt_dask.rows.prepared import prepare_rows
from ckt_dask.rows.reading import Inputs

_LEVEL = 0.05
_MEANINGS = {
    "rising": "does {second} rise or fall with {first}?",
    "changing": "does that change with the covariates?",
    "bent": "is it bent, as a U is?",
    "spread": "does the spread of {second} change with {first}?",
}


def independence(
    data: Table,
    between: Sequence[Hashable],
    given: Names = (),
    *,
    groups: Table = None,
    time: Table = None,
    categorical: Names = (),
    as_is: Names = (),
    read_options: ReadOptions | None = None,
    storage_options: StorageOptions = None,
) -> "Independence":
    """Test whether two columns are independent given others, against any form of dependence.

    Parameters
    ----------
    data, between, groups, time, categorical, read_options, storage_options
        As in `estimate`. The variables may be continuous, ordinal, binary or mostly zeros.
    given
        The name of the covariate to hold fixed, or a list of names: numbers, dates or labels. With
        none, it is a test of plain independence.
    as_is
        The columns whose values are data although they look like codes or non-answers.

    Examples
    --------
    >>> from ckt_dask import datasets, independence
    >>> weather = datasets.load_weather()
    >>> test = independence(weather, ("wind", "precipitation"), ["temp_max", "location"])
    >>> test.pvalue < 0.001, test.parts.idxmin()
    (True, 'rising')
    """
    per_row = RowRoles(groups=groups, time=time)
    roles = Roles(between, given, (), categorical, per_row, as_is=as_names("as_is", as_is))
    return independence_of(roles.read(located(data, storage_options), read_options))


def independence_of(dataset: Dataset) -> "Independence":
    Z, y, *per_row = dataset.inputs()
    inputs = Inputs(Z, _with_two_labels_ordered(y), *per_row)
    # Each is then read alone, so that their combinations need not be listed.
    labels = [name for name, dtype in Z.dtypes.items() if kind_of(dtype) == "category"]
    with already_checked(), Runner() as runner:
        read = prepare_rows(
            runner, inputs, None, SEED, must_vary=False, adjust_for=labels, as_is=dataset.as_is
        )
        read = vetted(read, dataset.as_is)
        pvalues, margins, order = run_test(read)

    reading = read.reading
    clock = order.clock.words if order and order.clock else ""
    counts = Counts(
        variables=reading.variables,
        n_input=reading.n_input,
        n_rows=read.n_rows,
        n_weightless=0,
        n_groups=read.n_groups,
        n_pairs=0,
        tied_share=0.0,
        overall_tau=float("nan"),
        mean_tau=float("nan"),
        pairing="",
        n_waves=order.stretches.n_frequencies if order else 0,
        handling=replace(reading.handling, clock=clock),
    )
    described = {column.name: column for column in reading.covariate_columns}
    covariates = tuple(described[name] for name in dataset.given)
    return Independence(pvalues, counts, covariates, margins, dataset.labels())


def _with_two_labels_ordered(variables: Table) -> Table:
    """A variable such as sex has no order, but either would give the same test."""
    if not isinstance(variables, pd.DataFrame):
        return variables
    for name, dtype in variables.dtypes.items():
        if kind_of(dtype) == "category" and not getattr(dtype, "ordered", False):
            labels = variables[name].dropna().unique()
            if len(labels) == 2:
                variables = variables.astype(
                    {name: pd.CategoricalDtype(list(labels), ordered=True)}
                )
    return variables


@dataclass(frozen=True, repr=False)
class Independence:
    """The result of `independence`.

    Attributes
    ----------
    pvalue
        For the hypothesis that the two variables are independent given the covariates.
    parts
        A p-value for each form of dependence: "rising", "changing", "bent" and "spread". The
        smallest names the main one, as a strong form also shows in the others. A form that cannot
        occur, such as a change with no covariate, has 1.

    Examples
    --------
    >>> from ckt_dask import datasets, independence
    >>> test = independence(datasets.load_weather(), ("wind", "precipitation"), "location")
    >>> list(test.parts.index)
    ['rising', 'changing', 'bent', 'spread']
    """

    pvalues: PValues
    counts: Counts
    covariates: tuple[Covariate, ...]
    margins: str
    labels: Json

    @property
    def pvalue(self) -> float:
        return self.pvalues.overall

    @property
    def parts(self) -> pd.Series:
        return pd.Series(self.pvalues.by_form, pd.Index(FORMS, name="form"), name="pvalue")

    def summary(self) -> Summary:
        """What was tested, on which rows, and the p-values.

        Examples
        --------
        >>> from ckt_dask import datasets, independence
        >>> test = independence(datasets.load_weather(), ("wind", "precipitation"), "location")
        >>> test.summary().lines["Independence"]
        'rejected, p < 0.0001'
        """
        first, second = self.counts.variables
        verdict = "rejected" if self.pvalue < _LEVEL else "not rejected"
        kinds = {"date": "a date", "category": "a category"}
        described = [f"{c.name} is {kinds[c.kind]}" for c in self.covariates if c.kind in kinds]
        lines = {
            **rows_lines(self.counts, self.labels),
            "Covariates": "; ".join(described),
            "Margins": self.margins,
            "Independence": f"{verdict}, {show_pvalue(self.pvalue)}",
        }
        for form, pvalue in zip(FORMS, self.pvalues.by_form, strict=True):
            if form != "changing" or self.covariates:
                meaning = _MEANINGS[form].format(first=first, second=second)
                lines[form.capitalize()] = f"{show_pvalue(pvalue)}: {meaning}"
        title = f"Test of independence between {first} and {second}"
        if self.covariates:
            title += f", given {listed([own.name for own in self.covariates])}"
        return Summary.of(title, {name: text for name, text in lines.items() if text})

    def to_dict(self) -> Json:
        """The counts and the p-values as plain values, which `json.dumps` takes.

        Examples
        --------
        >>> from ckt_dask import datasets, independence
        >>> test = independence(datasets.load_weather(), ("wind", "precipitation"), "location")
        >>> test.to_dict()["given"]
        ['location']
        """
        counts = self.counts
        facts = {
            "between": counts.variables,
            "given": [own.name for own in self.covariates],
            "pvalue": self.pvalue,
            "parts": dict(zip(FORMS, self.pvalues.by_form, strict=True)),
            "margins": self.margins or None,
            "n_rows": counts.n_rows,
            "n_dropped": counts.n_input - counts.n_rows,
            "missing": dict(counts.handling.dropped),
            "copies_in": counts.handling.copies,
            "time_taken": counts.handling.clock or None,
        }
        labels = {name: self.labels[name] for name in ("groups", "time", "limits", "non_answers")}
        return plain_values(facts | labels)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
