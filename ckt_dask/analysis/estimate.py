"""One call from a table to a labelled result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from ckt_dask.analysis.dataset import Dataset, Names, Roles, RowRoles, located, with_date_units
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.search.candidates import Candidate, candidates_of
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.methods import make_model
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.columns import Table


def estimate(
    data: Table,
    between: Sequence[Hashable],
    given: Names = (),
    method: str | Estimator = "spline",
    sample_weight: Table = None,
    groups: Table = None,
    *,
    categorical: Names = (),
    read_options: ReadOptions | None = None,
    adjust_for: Names = (),
    time: Table = None,
    search: Mapping[str, Sequence[object]] | None = None,
    storage_options: StorageOptions = None,
    counts: Table = None,
    measure: str = "kendall",
    events: Mapping[Hashable, Hashable] | None = None,
    detected: Mapping[Hashable, Hashable] | None = None,
    strata: Table = None,
    replicates: Table = None,
    **estimator_parameters: object,
) -> Result:
    """Estimate Kendall's tau between two columns as a function of others.

    Parameters
    ----------
    data
        A pandas, Dask or polars DataFrame or an Arrow table; or a path or a URL, a folder, a
        pattern or a list of those.
    between
        The names of the two variables.
    given
        The name of the covariate that tau may vary with, or a list of names. With none, and
        nothing to adjust for, the result is the plain measure, with its interval and test.
    method
        "spline", "auto", "logit", "probit", "tree", "forest", "knn", "network", "xgboost" or
        "kernel"; or an estimator, which is cloned.
    sample_weight, groups
        A column's name, or one value per row. `groups` marks rows that depend on each other, and
        may be several names: each combination of their values is then a group.
    categorical
        Covariates to treat as categories although they hold numbers.
    read_options
        What settles an ambiguous file. Its `missing` also drops a code such as -999 from a frame.
    adjust_for
        Columns that are only removed from the two variables. With no `given`, tau is one number.
    time
        A column's name, or each row's date or number. Rows near in time may depend on each other.
    search
        Values to try for some of the method's parameters, as in ``{"smoothing": [1e-5, 1e-3]}``.
        The combination that does best on held-out rows is then fitted to them all.
    storage_options
        For URLs: the store's options, as fsspec takes them, such as ``{"anon": True}``.
    counts
        A column's name, or one whole number per row: how many rows it stands for, as in a table
        of frequencies. The result is that of the table with so many copies of each row.
    measure
        "kendall"; "spearman" for rho of the conditional ranks; "somers" for D over the pairs that
        the first variable orders; or "auc" for the chance that a case has the higher marker. The
        marker is the second variable, and the case is the first one's higher value or, with
        `events`, its earlier event. Tables then have the column `rho`, `d` or `auc` for `tau`.
    events
        For censored times: maps a variable to a column that is 1, Yes or True where its time was
        seen, and 0, No or False where it is only known to be later.
    detected
        For detection limits: maps a variable to a column that is 1 where it was measured, and 0
        where it is only known to be below its value. A cell such as "<0.5" says the same.
    strata
        For a survey: its strata, given as `groups` are. The units that were sampled are the
        `groups` within each stratum, or else the rows. A stratum with a single unit is set against
        the estimate itself, which errs on the wide side.
    replicates
        For a survey, in place of `strata` and `groups`: ``(columns, scale)``, or a mapping from
        each column of replicate weights to its scale. The variance is the sum of the scale times
        each replicate's squared difference from the estimate. It needs `sample_weight`.
    **estimator_parameters
        The method's parameters, such as ``jumps=False`` or ``cyclic={"hour": 24}``. `as_is` names
        the columns whose values are data although they look like codes or non-answers.

    Notes
    -----
    The quantity is defined in section 1 of Derumigny and Fermanian (2019), the paper
    that all these docstrings cite.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate
    >>> weather = datasets.load_weather()
    >>> variables = "temp_max", "precipitation"
    >>> result = estimate(weather, variables, "location", time="date")
    >>> result.table()[["location", "tau"]].round(2)
       location   tau
    0  New York -0.06
    1   Seattle -0.29
    """
    per_row = RowRoles(sample_weight, groups, time, counts, strata, replicates)
    roles = Roles(between, given, adjust_for, categorical, per_row, False, events, detected)
    if measure != "kendall":
        estimator_parameters["measure"] = measure
    return fit_dataset(
        *set_up(data, roles, method, estimator_parameters, read_options, storage_options, search)
    )


def set_up(
    data: Table,
    roles: Roles,
    method: str | Estimator,
    parameters: dict[str, object],
    options: ReadOptions | None,
    storage_options: StorageOptions,
    search: Mapping[str, Sequence[object]] | None = None,
) -> tuple[Estimator, Dataset, list[Candidate]]:
    """Check the model and a search's candidates, and only then read the data that they need."""
    model = make_model(method, parameters)
    candidates = [] if search is None else candidates_of(model, search, parameters)
    data = located(data, storage_options)
    for own in [candidate.model for candidate in candidates] or [model]:
        bandwidth = getattr(getattr(own, "pairs", own), "bandwidth", None)
        options = with_date_units(options, bandwidth, own.cyclic)
    if isinstance(roles.adjust_for, tuple) and not roles.adjust_for:
        roles = replace(roles, adjust_for=model.adjust_for)
    return model, roles.for_model(model).read(data, options), candidates


def fit_dataset(model: Estimator, dataset: Dataset, candidates: list[Candidate]) -> Result:
    """Fit the best of the candidates, or `model` if there are none."""
    record = None
    if candidates:
        from ckt_dask.analysis.search.choice import choose

        model, dataset, record = choose(candidates, dataset)
    with already_checked():
        model.set_params(adjust_for=dataset.adjust_for).fit(*dataset.inputs().arguments)
    return Result(model, **dataset.labels(), search=record)
