"""What a learner will cost, in seconds of one core, so that a slow fit can say so at its start.

The constants were measured on 20,000 rows, with up to 1,000 levels and 20 covariates. They are good
to a factor of two or three.
"""

from ckt_dask.learners.network import blocked_dummies
from ckt_dask.model.curves.features import Features

# The default's splines, which give the band.
BAND_PER_LEVEL = 0.02
_SLOW = 45.0


def network_seconds(features: Features, n_records: float, n_hidden: int) -> float:
    """For one network. A step builds and solves the Hessian of the weights that are in no block."""
    n_weights = n_hidden * (2 + len(features.names) - len(blocked_dummies(features)))
    per_record = 180 + 6 * n_weights + n_weights**2 / 40
    return 2e-7 * (n_records * per_record + n_weights**3 / 40)


def blend_seconds(n_levels: int, n_axes: int, n_cells: int) -> float:
    """For one fit of the candidates, but for the networks. A fold takes about half as long."""
    return 0.07 * n_levels + 1e-4 * n_cells * (n_axes - 1)


def lasso_seconds(n_columns: int, n_cells: int) -> float:
    """For the paths of all folds, on so many columns that all levels share."""
    return 2e-8 * n_columns**2 * (n_cells + 10 * n_columns)


def kernel_seconds(n_rows: float, n_axes: int, n_windows: float) -> float:
    """For windows that each look at so many rows."""
    return 1e-9 * n_windows * n_rows * (60 + 18 * n_axes)


def notice(method: str, seconds: float, cause: str, remedy: str) -> str | None:
    """What to tell the user, or None if the fit is quick enough."""
    if seconds < _SLOW:
        return None
    minutes = float(f"{max(round(seconds / 60), 1):.2g}")
    time = "a minute" if minutes == 1 else f"{minutes:,.0f} minutes"
    return (
        f"With {cause}, {method} will need roughly {time} of processor time. The spline, which is "
        f"the default, is much faster. To keep this method, {remedy}."
    )
