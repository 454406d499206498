"""From parsed flags to the data that they name."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from ckt_dask.analysis.dataset import Dataset, keeping_units, read_dataset
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table
from ckt_dask.files.sources import Source
from ckt_dask.rows.covariates import Covariates


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def dataset_of(args: Namespace, many: bool = False) -> Dataset:
    columns = (args.between, args.given, args.weights, args.groups or None, args.categorical)
    searched = dict(getattr(args, "search", ())).get("bandwidth", ())
    bandwidth = args.bandwidth or [own for own in searched if not isinstance(own, str)] or None
    options = keeping_units(read_options(args), args.files, bandwidth, dict(args.cyclic))
    return read_dataset(args.files, *columns, options, args.time, args.adjust_for, many)


def read_covariates(
    source: Source, covariates: Covariates, options: ReadOptions, keep_others: bool
) -> Any:
    """Read the covariates' columns with the kinds that they have in the model."""
    return read_table(
        source,
        [column.name for column in covariates.columns],
        numeric=[column.name for column in covariates.numeric],
        categorical=[column.name for column in covariates.categorical],
        keep_others=keep_others,
        options=options,
    )
