"""Refuse a covariate that settles a variable, which then cannot vary beside it."""

from collections.abc import Sequence

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.margins.basis import Regressors
from ckt_dask.rows.tables import Rows

_FEWEST_ROWS = 12


def check_not_settled(sample: Rows, regressors: Regressors, variables: Sequence[str]) -> None:
    """Raise InputError if one column of Z settles a variable."""
    for name, x, n_labels in zip(
        regressors.names, regressors(sample).T, regressors.n_labels, strict=True
    ):
        # A few rows nearly always show that a number settles nothing.
        few = sample.y[:64][np.argsort(x[:64])]
        if (
            not n_labels
            and ((few[1:] > few[:-1]).any(axis=0) & (few[1:] < few[:-1]).any(axis=0)).all()
        ):
            continue
        order = np.argsort(x)
        same = np.diff(x[order]) == 0
        for variable, y in zip(variables, sample.y[order].T, strict=True):
            up, down = y[1:] > y[:-1], y[1:] < y[:-1]
            settled = not (up | down)[same].any()
            settled &= (
                bool(same.sum() >= _FEWEST_ROWS) if n_labels else not (up.any() and down.any())
            )
            if settled and len(y) >= _FEWEST_ROWS and (up | down).any():
                raise InputError(
                    f"The column {name!r} is a copy of the variable {variable!r}, or settles it: "
                    f"with {name!r} held fixed, {variable!r} cannot vary, and tau has no meaning. "
                    f"Leave {name!r} out."
                )
