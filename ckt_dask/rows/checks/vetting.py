"""The checks that every fit makes of its rows, once they are read."""

from collections.abc import Collection

from ckt_dask.rows.checks.copies import with_copies_grouped
from ckt_dask.rows.checks.identifiers import with_identifiers
from ckt_dask.rows.checks.values import check_values
from ckt_dask.rows.prepared import PreparedRows


def vetted(
    rows: PreparedRows, as_is: Collection[str], for_later_rows: bool = False
) -> PreparedRows:
    """The rows, with the groups and labels that their values show. These may lose their blocks.

    Raise InputError for values that look like something else, in columns not to be taken `as_is`.
    `for_later_rows` is as in `with_identifiers`.
    """
    check_values(rows, as_is)
    return with_identifiers(with_copies_grouped(rows, as_is), for_later_rows)
