"""ckt independence: test whether two columns of the user's files are independent, given others."""

import sys
from argparse import Namespace
from functools import partial

from ckt_dask.analysis.dataset import Roles, RowRoles
from ckt_dask.analysis.independence import independence_of
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import as_is_of, read_options
from ckt_dask.cli.outputs import check_paths, write
from ckt_dask.files.writing.output import write_json


def run(args: Namespace) -> None:
    check_paths(args)
    per_row = RowRoles(groups=args.groups or None, time=args.time)
    roles = Roles(args.between, args.given, (), args.categorical, per_row, as_is=as_is_of(args))
    with connect(args.workers, args.scheduler):
        test = independence_of(roles.read(args.files, read_options(args)))
    print(test.summary(), file=sys.stderr if args.json == "-" else sys.stdout, flush=True)
    write("results", args.json, partial(write_json, test.to_dict()))
