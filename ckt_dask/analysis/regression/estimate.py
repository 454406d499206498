"""One call from a table and a formula to a table of coefficients."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ckt_dask.analysis.dataset import Dataset, Names, Roles, RowRoles, located, names_in
from ckt_dask.analysis.regression.design import design_of
from ckt_dask.analysis.regression.formula import Terms
from ckt_dask.analysis.regression.result import INTERCEPT, Regression
from ckt_dask.engine.regression import fit_regression
from ckt_dask.engine.stages import settled_rows
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, read_for, vetted_for
from ckt_dask.estimators.measure_checks import check_censorable
from ckt_dask.estimators.methods import did_you_mean, make_model
from ckt_dask.execution.runner import Runner
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions
from ckt_dask.measures.definitions import rule_of
from ckt_dask.pairs.modes import NearbyPairs, as_mode
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.columns import Table

_PARAMETERS = "ties", "margins", "pairs", "cyclic", "random_state", "measure", "as_is"


def regress(
    data: Table,
    between: Sequence[Hashable],
    formula: str,
    *,
    adjust_for: Names = (),
    sample_weight: Table = None,
    groups: Table = None,
    time: Table = None,
    counts: Table = None,
    measure: str = "kendall",
    events: Mapping[Hashable, Hashable] | None = None,
    detected: Mapping[Hashable, Hashable] | None = None,
    categorical: Names = (),
    read_options: ReadOptions | None = None,
    storage_options: StorageOptions = None,
    strata: Table = None,
    replicates: Table = None,
    **parameters: object,
) -> Regression:
    """Fit tau between two columns, on its own scale, as a linear function of a formula's terms.

    The margins are removed on the formula's columns, as flexibly as in `estimate`. If tau is not
    linear in the terms, the coefficients are those of the closest line over the rows.

    Parameters
    ----------
    data, between, adjust_for, sample_weight, groups, time, counts, measure, events, detected
        As in `estimate`.
    formula
        The terms, as formulaic reads them: "age + sex + age:sex", "I(age / 10) + C(site)". It is
        run as Python, so take it only from someone you trust. A date counts in days since 1970.
        `center`, `bs`, `age.min()` and the like learn from all the rows that the fit uses.
    categorical, read_options, storage_options, strata, replicates
        As in `estimate`.
    **parameters
        `ties`, `margins`, `cyclic`, `as_is` and `random_state` as in an estimator, and `pairs` if
        nearby.

    Examples
    --------
    >>> from ckt_dask import datasets, regress
    >>> weather = datasets.load_weather()
    >>> fit = regress(weather, ("temp_max", "precipitation"), "location", time="date")
    >>> bool(fit.coefficients().loc["location[T.Seattle]", "upper"] < 0)
    True
    """
    terms, model = Terms.of(formula), model_for(parameters | {"measure": measure})
    per_row = RowRoles(sample_weight, groups, time, counts, strata, replicates)
    roles = Roles(between, (), adjust_for, categorical, per_row, events=events, detected=detected)
    roles = roles.for_model(model)
    data = located(data, storage_options)
    return regression_of(model, read_terms(terms, roles, data, read_options), terms)


def model_for(parameters: dict[str, object]) -> Estimator:
    """The default, which holds and checks the parameters that a regression shares with it."""
    if unknown := [name for name in parameters if name not in _PARAMETERS]:
        raise InputError(
            f"regress has no parameter {unknown[0]!r}. {did_you_mean(unknown[0], _PARAMETERS)}"
            f"Beside its own, it takes {', '.join(_PARAMETERS)}."
        )
    if not isinstance(as_mode(parameters.get("pairs", "nearby")), NearbyPairs):  # type: ignore[arg-type]
        raise InputError("regress works on nearby pairs. Leave out pairs, or pass NearbyPairs.")
    return make_model("spline", parameters)


def read_terms(terms: Terms, roles: Roles, data: Table, options: ReadOptions | None) -> Dataset:
    if inside := [name for name in names_in(roles.between, data) if name in terms.columns]:
        raise InputError(
            f"{inside[0]!r} is one of the two variables, and cannot vary while it is held fixed. "
            "Leave it out of the formula."
        )
    others = [name for name in names_in(roles.adjust_for, data) if name not in terms.columns]
    categories = [*names_in(roles.categorical, data), *terms.categories]
    roles = replace(roles, given=terms.columns, adjust_for=others, categorical=categories)
    return roles.read(data, options)


def regression_of(model: Estimator, dataset: Dataset, terms: Terms) -> Regression:
    known = model.set_params(adjust_for=dataset.adjust_for).get_params(deep=False)
    if dataset.events:
        check_censorable(model)
    rule, mode = rule_of(model.measure, model.ties), as_mode(known["pairs"])
    assert isinstance(mode, NearbyPairs)
    with already_checked(), Runner() as runner:
        read = vetted_for(model, read_for(model, runner, dataset.inputs()))
        read = settled_rows(read, mode, matches=True, canonical=True)
        covariates = read.covariates
        design = design_of(read, terms.with_types(dataset.types))
        if model.measure == "auc" and INTERCEPT not in design.names:
            raise InputError(
                "An AUC is 0.5 where there is no effect, so its formula needs the intercept. Leave "
                "out the 0 or the - 1."
            )
        columns = replace(design, sample=None)
        fit = fit_regression(read, columns, design.transform, rule, model.margins, mode)
    beyond = float(np.mean(np.abs(design.sample @ fit.coef) > 1.01))
    fit = replace(fit, beyond=beyond)
    return Regression(terms.text, design.names, fit, rule, covariates, dataset.labels())
