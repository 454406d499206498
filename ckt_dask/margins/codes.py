"""Warn of codes for missing values in the sample that the margins are studied on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ckt_dask.codes import describe_codes, is_checked, suspected_codes
from ckt_dask.margins.study import Policy, Setting, Study
from ckt_dask.rows.tables import Rows

Studying = Callable[..., Study]


def with_code_warnings(study: Studying) -> Studying:
    """Unless the caller has looked at every row already, as `estimate` has."""
    return study if is_checked() else partial(study_with_codes, study)


def study_with_codes(study: Studying, sample: Rows, setting: Setting, policy: Policy) -> Study:
    columns = [*zip(setting.variables, sample.y.T, strict=True)]
    covariates = zip(
        setting.covariates.numeric, sample.z.T[: setting.regressors.n_axes], strict=True
    )
    columns += [(own.name, values) for own, values in covariates if own.kind == "number"]
    messages = [
        f"{describe_codes(name, codes)} If it is one, replace it with NaN."
        for name, values in columns
        if (codes := suspected_codes(values))
    ]
    found = study(sample, setting=setting, policy=policy)
    return replace(found, warnings=(*messages, *found.warnings))
