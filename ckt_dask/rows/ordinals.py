"""One scale for an ordered categorical variable whose partitions list different categories."""

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import Columns

# A user's categories, lowest first. They may or may not be comparable.
Order = tuple[Any, ...]


def common_order(name: str, partition_orders: Sequence[Order]) -> Order:
    """The order that holds each partition's own; empty if their codes already agree."""
    orders = {order for order in partition_orders if order}
    if len(orders) < 2:
        return ()
    with suppress(TypeError):
        if all(list(order) == sorted(order) for order in orders):
            return tuple(sorted(set().union(*orders)))
    steps = {step for order in orders for step in pairwise(order)}
    sorter = TopologicalSorter[object]({label: () for order in orders for label in order})
    for lower, higher in steps:
        sorter.add(higher, lower)
    with suppress(CycleError):
        merged = tuple(sorter.static_order())
        # Only then is it the one order that fits.
        if steps.issuperset(pairwise(merged)):
            return merged
    raise InputError(
        f"The partitions of {name!r} list categories that do not fit into one order. Give them "
        "the same with .astype(pandas.CategoricalDtype([...], ordered=True))."
    )


def on_common_scale(piece: Columns, orders: Sequence[Order]) -> Array:
    """A piece of y, with its own codes turned into places in the common orders."""
    values = piece.values.copy() if any(orders) else piece.values
    for column, own, order in zip(values.T, piece.labels, orders, strict=False):
        if own and order:
            place = {label: index for index, label in enumerate(order)}
            known = ~np.isnan(column)
            column[known] = np.array([place[label] for label in own])[column[known].astype(int)]
    return values
