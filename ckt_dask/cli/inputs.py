"""From parsed flags to the data that they name."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial

from ckt_dask.analysis.dataset import Dataset, Roles, RowRoles, with_date_units
from ckt_dask.analysis.table import Places, values_frame
from ckt_dask.checks import as_names
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.lazy import changed
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.screening.new_rows import screened_places
from ckt_dask.files.sources import Source
from ckt_dask.model.fitted import Fitted
from ckt_dask.rows.columns import Table
from ckt_dask.rows.covariates import Covariates


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def as_is_of(args: Namespace) -> tuple[str, ...]:
    """The columns of --as-is, and those of the same parameter in --set."""
    stated = dict(getattr(args, "set", ())).get("as_is", ())
    return (*args.as_is, *as_names("as_is", stated))


def roles_of(args: Namespace, many: bool = False) -> Roles:
    survey = args.strata or None, _replicates_of(args)
    per_row = RowRoles(args.weights, args.groups or None, args.time, args.counts, *survey)
    events, detected = (dict(getattr(args, name, ())) for name in ("events", "detected"))
    columns = args.between, getattr(args, "given", ()), args.adjust_for, args.categorical
    of_cases = getattr(args, "measure", None) == "auc"
    return Roles(*columns, per_row, many, events, detected, as_is_of(args), of_cases=of_cases)


def _replicates_of(args: Namespace) -> tuple[list[str], list[float] | None] | None:
    if args.replicate_scale and not args.replicates:
        raise InputError("--replicate-scale needs --replicates, which names the columns.")
    return (args.replicates, args.replicate_scale) if args.replicates else None


def dataset_of(args: Namespace, many: bool = False) -> Dataset:
    searched = dict(getattr(args, "search", ())).get("bandwidth", ())
    bandwidth = args.bandwidth or [own for own in searched if not isinstance(own, str)] or None
    options = with_date_units(read_options(args), bandwidth, dict(args.cyclic))
    return roles_of(args, many).read(args.files, options)


def places_of(args: Namespace, dataset: Dataset, model: Estimator) -> Places:
    """What --at or --at-file asks for, read before the fit so that a mistake costs no time."""
    covariates = Covariates.describe(dataset.types, True, model.cyclic, dataset.adjust_for)
    if args.at is not None:
        return values_frame(covariates, args.at).iloc[:, 0]
    if args.at_file is None:
        return None
    options = side_file_options(args)
    return _read_covariates(args.at_file, covariates, options, dataset.as_is, keep_others=False)


def side_file_options(args: Namespace) -> ReadOptions:
    """For a second table: without the options that describe the layout of the data's own file."""
    return replace(read_options(args), delimiter=None, sheet=None, member=None, header_line=None)


def rows_to_predict(args: Namespace, fitted: Fitted, model: Estimator) -> Table:
    """The files' rows with all their columns. What the fit took as it is, is taken so again."""
    as_is = (*args.as_is, *as_names("as_is", model.as_is))
    options = read_options(args)
    rows = _read_covariates(args.files, fitted.covariates, options, as_is, keep_others=True)
    # Not the whole fit, since this goes to the workers with each partition.
    support = fitted.domain.support
    screened = partial(screened_places, covariates=fitted.covariates, support=support, as_is=as_is)
    return changed(rows, screened)


def _read_covariates(
    source: Source,
    covariates: Covariates,
    options: ReadOptions,
    as_is: Sequence[str],
    keep_others: bool,
) -> Table:
    """Read the covariates' columns with the kinds that they have in the model."""
    return read_table(
        source,
        [column.name for column in covariates.columns],
        numeric=[column.name for column in covariates.numeric],
        categorical=[column.name for column in covariates.categorical],
        keep_others=keep_others,
        options=options,
        as_is=as_is,
    )
