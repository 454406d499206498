"""From parsed flags to the data that they name."""

from argparse import Namespace
from dataclasses import fields

from ckt_dask.analysis.dataset import Dataset, Roles, RowRoles, with_date_units
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.sources import Source
from ckt_dask.rows.columns import Table
from ckt_dask.rows.covariates import Covariates


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def dataset_of(args: Namespace, many: bool = False) -> Dataset:
    per_row = RowRoles(args.weights, args.groups or None, args.time)
    roles = Roles(args.between, args.given, args.adjust_for, args.categorical, per_row, many)
    searched = dict(getattr(args, "search", ())).get("bandwidth", ())
    bandwidth = args.bandwidth or [own for own in searched if not isinstance(own, str)] or None
    options = with_date_units(read_options(args), args.files, bandwidth, dict(args.cyclic))
    return roles.read(args.files, options)


def read_covariates(
    source: Source, covariates: Covariates, options: ReadOptions, keep_others: bool
) -> Table:
    """Read the covariates' columns with the kinds that they have in the model."""
    return read_table(
        source,
        [column.name for column in covariates.columns],
        numeric=[column.name for column in covariates.numeric],
        categorical=[column.name for column in covariates.categorical],
        keep_others=keep_others,
        options=options,
    )
