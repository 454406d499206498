"""ckt simulate: a sample from one of the paper's settings, of any size."""

from argparse import Namespace

import dask.array as da

from ckt_dask.datasets import simulate
from ckt_dask.errors import InputError
from ckt_dask.files.writing.output import check_outputs, check_table_path, write_table

_CHUNK_ROWS = 250_000


def run(args: Namespace) -> None:
    check_outputs([args.out])
    check_table_path(args.out)
    if args.rows == 0:
        raise InputError("--rows is 0. Ask for 1 or more.")
    Z, y = simulate(args.setting, args.rows, args.seed, chunks=_CHUNK_ROWS)
    names = ["z", "x1", "x2"] if Z.ndim == 1 else ["z1", "z2", "x1", "x2"]
    rows = da.concatenate([Z[:, None] if Z.ndim == 1 else Z, y], axis=1).rechunk({1: -1})
    write_table(rows.to_dask_dataframe(columns=names), args.out)
