"""From a dict of covariates' values to points, and whether any rows lie near those.

A covariate that is left out is averaged over. Far from the rows a curve is a guess, so there an
answer needs an interval, and one that has none is refused.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ckt_dask.analysis.summary import show_value
from ckt_dask.analysis.table import Places, typed
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.rows.tables import Points
from ckt_dask.warning import warn

# Rows count as near within this share of the middle 98% of a covariate's values. Less would refuse
# the round ends of a range, or next month's date, and more would let a steep curve go far astray.
_NEAR = 0.1


def values_of(fitted: Fitted, at: Places, others: Sequence[str] = ()) -> dict[str, object]:
    """`at` as one value for each of some covariates, or of the `others`."""
    names = [column.name for column in fitted.covariates.columns]
    if isinstance(at, pd.DataFrame) and len(at) == 1:
        at = pd.Series({name: column.iloc[0] for name, column in at.items()}, dtype=object)
    if isinstance(at, pd.Series):
        # A row of the table also has the variables, and more. One with no covariate is a slip.
        row = {column_name(name): value for name, value in at.items()}
        at = {name: row[name] for name in (*names, *others) if name in row} or (
            row if names else {}
        )
    if not isinstance(at, Mapping | None) and len(names) == 1:
        at = {names[0]: at}
    if not isinstance(at, Mapping | None) or any(
        np.ndim(v) or pd.isna(v) for v in (at or {}).values()
    ):
        raise InputError(
            f"at={_brief(at)} is not valid. Pass a dict or one row, with one value for each of "
            f"some of {names}."
        )
    values = {column_name(name): value for name, value in (at or {}).items()}
    if strays := [name for name in values if name not in (*names, *others)]:
        raise InputError(
            f"at names {strays[0]!r}, which tau does not vary with. Use some of {names}."
        )
    return values


def _brief(at: Places) -> str:
    return f"<{len(at):,} rows>" if isinstance(at, pd.DataFrame) else repr(at)


def locate(fitted: Fitted, values: dict[str, object], most: int) -> tuple[Points, Array]:
    """The point with these values; or up to `most` points where the rows are, and their shares."""
    covariates, histogram = fitted.covariates, required(fitted.domain.histogram, "averages")
    bins, share = np.zeros(1, np.int64), np.ones(1)
    if any(column.name not in values for column in covariates.columns):
        share = histogram.weight / histogram.weight.sum(dtype=float)
        bins = np.arange(len(share))
        if len(bins) > most:
            # In the order of the free covariates alone, so that those are spread evenly.
            free = [j for j, column in enumerate(covariates.numeric) if column.name not in values]
            keys = [histogram.codes[:, j] for j in reversed(free)]
            if any(column.name not in values for column in covariates.categorical):
                keys.append(histogram.level)
            order = np.lexsort(keys)
            picked = np.searchsorted(np.cumsum(share[order]), (np.arange(most) + 0.5) / most)
            bins, counts = np.unique(order[picked], return_counts=True)
            share = counts / most
    frame = covariates.decode(histogram.points.take(bins))
    for column in covariates.columns:
        if column.name in values:
            frame[column.name] = typed(pd.Series([values[column.name]]), column).iloc[0]
    return covariates.points(covariates.read(frame)), share / share.sum()


def require_rows(
    matrix: FittedMatrix,
    values: dict[str, object],
    points: Points,
    share: Array,
    way_out: str,
    of_every_couple: bool = True,
) -> None:
    """Decline an answer without an interval, at `values` that no rows are near."""
    place = ", ".join(f"{name} = {show_value(value)}" for name, value in values.items())
    if is_far(matrix, values, points, share):
        left_out = [c.name for c in matrix.mean.covariates.columns if c.name not in values]
        if left_out:
            way_out = f"name {left_out[0]!r} too, which is now averaged over, or {way_out}"
        decline(
            matrix,
            f"No rows lie near {place}, so tau there would be extrapolated. Ask about values that "
            f"the data have, or {way_out}.",
        )
    elif of_every_couple and (lacking := curves_without_rows(matrix, values, points, share)).any():
        decline(
            matrix,
            f"{_some_couples(matrix, lacking)} have no rows near {place}, so their tau there would "
            "be extrapolated. Leave out the variable with the gap, let it share a curve through "
            f"blocks, or {way_out}.",
        )


def decline(matrix: FittedMatrix, reason: str) -> None:
    """Refuse. A fit that an earlier release saved keeps its answer, and only gives the reason."""
    if matrix.strict:
        raise InputError(reason)
    warn(reason)


def is_far(matrix: FittedMatrix, values: dict[str, object], points: Points, share: Array) -> bool:
    """Whether the `values` put most of the points where no rows are near."""
    if not _names_a_covariate(matrix, values):
        return False
    percentiles = matrix.mean.domain.support.percentiles[points.level]
    inside = np.clip(points.z, percentiles[:, :, 0], percentiles[:, :, -1])
    just_outside = np.abs(points.z - inside) <= _near_distances(matrix)
    nudged = Points(points.level, np.where(just_outside, inside, points.z))
    return bool(matrix.mean.extrapolated(nudged) @ share > 0.5)


def curves_without_rows(
    matrix: FittedMatrix, values: dict[str, object], points: Points, share: Array
) -> Array:
    """By curve, whether the `values` put most of the points where only other couples have rows."""
    if not _names_a_covariate(matrix, values):
        return np.zeros(len(matrix.curves), bool)
    lacking = matrix.lacks_rows(points) & _are_clumped(matrix.curves.rows)[:, None]
    for probes in _around(matrix, points):
        if not lacking.any():
            break
        lacking &= matrix.lacks_rows(probes)
    return lacking @ share > 0.5


def note_extrapolation(
    matrix: FittedMatrix, points: Points, share: Array | None = None, asked: bool = True
) -> None:
    """Say why an interval is wide.

    With a `share` the points are averaged over. Unless `asked` for, they may lie anywhere.
    """
    far, lacking = matrix.mean.extrapolated(points), matrix.lacks_rows(points)
    if share is not None:
        far, lacking = far @ share[:, None] > 0.5, lacking @ share[:, None] > 0.25
    if asked and far.any():
        warn(
            "No rows lie at some of these values of the covariates. Tau there is extrapolated, and "
            "its interval widens with the distance."
        )
    elif lacking.any():
        couples = _some_couples(matrix, lacking.sum(axis=1) > 0)
        warn(
            f"{couples} have no rows at some of these values of the covariates. Their tau there "
            "is extrapolated from their other rows."
        )


def _are_clumped(rows: Array) -> Array:
    """From rows by (curve, region): whether a curve misses more regions than chance explains.

    A couple whose few rows lie anywhere misses some. Only rows with a pair are counted, so they
    come in twos.
    """
    everyone = rows.max(axis=0)
    rows = rows[:, everyone > 0]
    region_share = everyone[everyone > 0] / everyone.sum()
    chance_empty = np.exp(-np.outer(rows.sum(axis=1) / 2, region_share))
    expected = chance_empty.sum(axis=1)
    deviation = np.sqrt(np.sum(chance_empty * (1 - chance_empty), axis=1))
    return np.sum(rows == 0, axis=1) > expected + 3 * deviation


def _names_a_covariate(matrix: FittedMatrix, values: dict[str, object]) -> bool:
    return any(column.name in values for column in matrix.mean.covariates.columns)


def _near_distances(matrix: FittedMatrix) -> Array:
    """By axis."""
    percentiles = matrix.mean.domain.support.overall
    return _NEAR * (percentiles[:, -2] - percentiles[:, 1])


def _around(matrix: FittedMatrix, points: Points) -> Iterator[Points]:
    """The points, moved a little each way along each axis."""
    for step in np.diag(_near_distances(matrix)):
        for share in (-1, -0.5, 0.5, 1):
            yield Points(points.level, points.z + share * step)


def _some_couples(matrix: FittedMatrix, by_curve: Array) -> str:
    couples = by_curve[matrix.curve_of]
    first, second = (matrix.variables[j] for j in matrix.couples[couples.argmax()])
    return f"{couples.sum():,} couple(s), such as {first!r} and {second!r},"
