"""A matrix: the curves of all couples, those that blocks share, and their mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ckt_dask.engine.adjusting import Margined
from ckt_dask.engine.findings import Ground, anchors_of, with_counts, with_curve
from ckt_dask.engine.fitter import SplineSettings
from ckt_dask.engine.sizes import takes_any_partners
from ckt_dask.engine.stages import CoupleFits, Method, fit_couples, fit_scored, nearby_mode
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.model.matrix import CurveSet, FittedMatrix, list_couples
from ckt_dask.pairs.modes import Mode
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

# A block's values. Its masks take three times as much, and its rows' partners 64 values a row.
_BLOCK_VALUES = 2_560_000


def runner_for(n_variables: int, here: bool = False) -> Runner:
    """`here` is as in `Runner`."""
    if n_variables == 2:
        return Runner(here=here)
    return Runner(_BLOCK_VALUES // max(n_variables, 64), here)


def fit_matrix(
    read: PreparedRows, method: Method, blocks: Sequence[str] = ()
) -> tuple[FittedMatrix, list[str]]:
    """The default's fit, whatever the method, and its warnings. The rows lose their blocks."""
    names = read.reading.variables
    rows_in_common = _rows_in_common(read)
    fits = fit_couples(read, method)
    if not fits.curves.known.any():
        raise InputError(
            f"No couple has pairs to count under ties={fits.common.ties.rule!r}: a variable is "
            "constant wherever the covariates are, or the rows are too few. Choose other "
            "covariates, or pass more rows."
        )
    fits.curves.counts[:, 0] = rows_in_common[*list_couples(len(names)).T]
    matrix = _with_means(fits, names, blocks)
    return replace(matrix, strict=True), missing_couples(~fits.curves.known, names, names)


def fit_as_they_are(rows: PreparedRows, mode: Mode, rule: str) -> CoupleFits:
    """Only the couples' smooth curves, for rows whose margins are already removed."""
    mode = nearby_mode(mode)
    margined = Margined.as_they_are(len(rows.reading.variables))
    among_any = takes_any_partners(rows, mode, rule, removes_margins=True)
    settings = SplineSettings(jumps=False)
    ground = Ground.of(rows, listed=False)
    return fit_scored(rows, ground, margined, mode, rule, settings, "auto", among_any)


def fit_plain_matrix(rows: PreparedRows, mode: Mode, blocks: Sequence[str]) -> FittedMatrix:
    """Likewise with the blocks' curves and the mean."""
    fits = fit_as_they_are(rows, mode, "a")
    if not fits.curves.known.any():
        raise InputError("Too few rows pair to hold some out. Pass more rows.")
    return _with_means(fits, rows.reading.variables, blocks)


def _with_means(fits: CoupleFits, names: tuple[str, ...], blocks: Sequence[str]) -> FittedMatrix:
    own = fits.curves
    curve_of = _curve_of(list_couples(len(names)), blocks)
    anchors = anchors_of(fits.common)
    if len(own) == 1:
        common = fits.common if fits.common.counts.n_pairs else with_counts(fits.common, own, 0)
        mean = with_curve(common, own, 0, anchors)
        return FittedMatrix(names, tuple(blocks), curve_of, own, mean, anchors)

    known = np.flatnonzero(own.known)
    curves = own
    if blocks:
        ends = np.cumsum(np.bincount(curve_of[known], minlength=curve_of.max() + 1))
        members = np.split(known[np.argsort(curve_of[known], kind="stable")], ends[:-1])
        curves = _fit_means(fits, own, np.arange(len(own)), members, pooled=True)
    means = _fit_means(fits, curves, curve_of, [known], pooled=False)

    counts = replace(fits.common.counts, overall_tau=np.nan)
    # Each couple says for itself in which levels it has no pairs.
    common = replace(fits.common, counts=counts, domain=replace(fits.common.domain, unknown=()))
    mean = with_counts(with_curve(common, means, 0, anchors), means, 0)
    return FittedMatrix(names, tuple(blocks), curve_of, curves, mean, anchors)


def _fit_means(
    fits: CoupleFits, curves: CurveSet, curve_of: Array, members: list[Array], pooled: bool
) -> CurveSet:
    """As the source fits them, with the counts of their members."""
    assert fits.source is not None
    means = fits.source.fit_means(curves, curve_of, members, pooled)
    for curve, own in enumerate(members):
        counts = fits.curves.counts[own]
        means.rows[curve] = fits.curves.rows[own].max(axis=0, initial=0)
        means.counts[curve, 0] = counts[:, 0].max(initial=0)
        means.counts[curve, 1:3] = counts[:, 1:3].sum(axis=0)
        if len(own):
            means.counts[curve, 3:] = counts[:, 3:].mean(axis=0)
        else:
            means.counts[curve, 3] = means.tests[curve, :, 1] = np.nan
    return means


def _rows_in_common(rows: PreparedRows) -> Array:
    """By two variables."""
    each = [task(_overlaps, block) for block in rows.reading.blocks]
    (overlap,) = rows.runner.compute("Surveying", [combine(sum, each)])
    if np.triu(overlap, 1).max() < FEWEST_ROWS:
        raise InputError(
            f"There are too few rows: no two variables have values on the same {FEWEST_ROWS} rows. "
            "Pass more rows, or check the columns for missing values."
        )
    return np.rint(overlap)


def _overlaps(rows: Rows) -> Array:
    known = (~np.isnan(rows.y)).astype(np.float32)
    if rows.multiplicity is not None:
        return (known.T * rows.multiplicity) @ known
    return (known.T @ known).astype(np.int64)


def _curve_of(couples: Array, blocks: Sequence[str]) -> Array:
    if not blocks:
        return np.arange(len(couples))
    ends = np.sort(np.unique(np.array(blocks, object), return_inverse=True)[1][couples], axis=1)
    return np.unique(ends[:, 0] * len(blocks) + ends[:, 1], return_inverse=True)[1]


def missing_couples(missing: Array, names: Sequence[str], live: Sequence[str]) -> list[str]:
    """A note on the couples of `live` variables that are `missing`, if there are any."""
    is_live = np.isin(names, live)
    missing = missing & np.outer(is_live, is_live)[np.triu(np.ones((len(names),) * 2, bool), 1)]
    if not missing.any():
        return []
    first, second = list_couples(len(names))[missing.argmax()]
    return [
        f"{missing.sum():,} couple(s), such as {names[first]!r} and {names[second]!r}, have too "
        "few rows or pairs in common, so their own tau is missing, and any mean leaves them out."
    ]
