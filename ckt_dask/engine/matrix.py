"""A fit of many variables: read, adjust and sort the rows once, then fit the couples as a batch."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from ckt_dask.engine.adjusting import adjust_variables
from ckt_dask.engine.batch import CurveFitter, with_curve
from ckt_dask.engine.findings import domain_of
from ckt_dask.engine.matching import matched
from ckt_dask.engine.means import fit_blocks_and_mean
from ckt_dask.engine.order import with_order
from ckt_dask.engine.smoothing import SplineSettings, runs_along_time
from ckt_dask.engine.stages import Method, fit_couple
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import N_SUMS
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.measures.ties import TieRule, rule_weights
from ckt_dask.model.curves.anchors import pick_anchors
from ckt_dask.model.curves.shapes import ByLevel
from ckt_dask.model.fitted import ConstancyTest, Counts, Fitted, Tests, Ties
from ckt_dask.model.jumps.finder import FEW_CURVES
from ckt_dask.model.matrix import CurveSet, FittedMatrix, list_couples
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import Mode, NearbyPairs
from ckt_dask.pairs.pooling.compared import ComparedPairs
from ckt_dask.pairs.pooling.counting import automatic_cells
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

# A block's values. Its masks take three times as much, and its rows' partners 64 values a row.
_BLOCK_VALUES = 2_560_000
# The fewest cells along time, where the mean curve follows crises.
_TIME_CELLS = 512


def runner_for(n_variables: int) -> Runner:
    return Runner() if n_variables == 2 else Runner(_BLOCK_VALUES // max(n_variables, 64))


def fit_matrix(
    read: PreparedRows, method: Method, blocks: Sequence[str] = ()
) -> tuple[FittedMatrix, list[str]]:
    """The fit and its warnings. Three or more variables get the spline, whatever the method."""
    names, mode = read.reading.variables, _nearby(method.mode)
    overlap, couples = _rows_in_common(read), list_couples(len(names))
    if len(names) == 2:
        return replace(_of_one(fit_couple(read, method), tuple(blocks)), strict=True), []
    read = with_order(matched(read) if method.matches else read)
    policy = method.policy(pair_up(mode, read))
    margins = (
        "auto" if isinstance(policy.margins, str) and policy.margins == "allow" else policy.margins
    )
    rows, plan, removal = adjust_variables(read, replace(policy, margins=margins, screen=False))
    n_cells = method.max_cells if isinstance(method.max_cells, int) else _cells(rows, len(couples))
    pairs = ComparedPairs(pair_up(mode, rows), policy.rule, n_cells, removal.tied, plan.doubt)
    curves, share = CurveFitter.of(pairs, method.spline, len(couples)).fit_couples(pairs)
    if not curves.known.any():
        raise InputError(
            f"No couple has pairs to count under ties={policy.rule!r}: a variable is constant "
            "wherever the covariates are, or the rows are too few. Choose other covariates, or "
            "pass more rows."
        )
    curves.counts[:, 0] = overlap[*couples.T]
    warnings = _missing_couples(curves, names)
    curve_of = _curve_of(couples, blocks)
    curves, mean = fit_blocks_and_mean(pairs, method.spline, curves, share, curve_of, bool(blocks))
    whole = with_curve(_common(pairs, method.spline, plan.note), mean, 0, pairs.grid.points)
    assert whole.domain.histogram is not None
    # The cells' own points would show single rows.
    anchors = pick_anchors(whole.domain.histogram.points, len(pairs.grid.points))
    matrix = FittedMatrix(names, tuple(blocks), curve_of, curves, whole, anchors)
    return replace(matrix, strict=True), warnings


def fit_as_they_are(rows: PreparedRows, mode: Mode, rule: str) -> CurveSet:
    """Only the couples' smooth curves, for rows whose margins are already removed."""
    n_couples = len(list_couples(len(rows.reading.variables)))
    pairing, none = pair_up(_nearby(mode), rows), np.empty(0, np.int64)
    pairs = ComparedPairs(pairing, rule, _cells(rows, n_couples), none, 0.0)
    return CurveFitter.of(pairs, SplineSettings(jumps=False), n_couples).fit_couples(pairs)[0]


def fit_plain_matrix(rows: PreparedRows, mode: Mode, blocks: Sequence[str]) -> FittedMatrix:
    """Likewise with the blocks' curves and the mean."""
    names, settings = rows.reading.variables, SplineSettings(jumps=False)
    couples, none = list_couples(len(names)), np.empty(0, np.int64)
    pairs = ComparedPairs(pair_up(_nearby(mode), rows), "a", _cells(rows, len(couples)), none, 0.0)
    curves, share = CurveFitter.of(pairs, settings, len(couples)).fit_couples(pairs)
    if not curves.known.any():
        raise InputError("Too few rows pair to hold some out. Pass more rows.")
    curve_of = _curve_of(couples, blocks)
    curves, mean = fit_blocks_and_mean(pairs, settings, curves, share, curve_of, bool(blocks))
    whole = with_curve(_common(pairs, settings, ""), mean, 0, pairs.grid.points)
    return FittedMatrix(names, tuple(blocks), curve_of, curves, whole, pairs.grid.points)


def _of_one(fitted: Fitted, blocks: tuple[str, ...]) -> FittedMatrix:
    fitted, counts, tests, domain = fitted.portable(), fitted.counts, fitted.tests, fitted.domain
    assert tests.independence is not None
    assert domain.histogram is not None
    levels, untied = np.arange(len(domain.support.rows)), counts.n_pairs * (1 - counts.tied_share)
    curves = CurveSet(
        (),
        Cells(np.full(len(levels), -1), np.zeros(len(levels)), levels, levels),
        1.0 * domain.support.rows[None],
        np.array([fitted.band.degrees_of_freedom if fitted.band else np.inf]),
        np.array([[astuple(tests.constancy), astuple(tests.independence)]]),
        np.array([tests.importance]),
        np.array([[counts.n_rows, counts.n_pairs, untied, counts.mean_tau, 1.0]]),
    )
    anchors = domain.histogram.points.take(
        slice(None, None, 1 + len(domain.histogram.level) // 400)
    )
    return FittedMatrix(
        counts.variables, blocks, np.zeros(1, np.int64), curves, fitted, anchors, (fitted,)
    )


def _nearby(mode: Mode) -> NearbyPairs:
    return (
        mode if isinstance(mode, NearbyPairs) else NearbyPairs(min_lag=getattr(mode, "min_lag", 0))
    )


def _cells(rows: PreparedRows, n_couples: int) -> float:
    """Every couple holds them all, so many couples get only a few for each column of the basis."""
    n_axes = len(rows.periods)
    fewest = {1: 96, 2: 320}.get(n_axes, 768) * np.clip((rows.n_rows / 20_000) ** 0.2, 1, 3)
    fewest = max(fewest * np.sqrt(len(rows.support.rows)), _TIME_CELLS * runs_along_time(rows))
    return max(min(fewest, rows.n_rows / 4), automatic_cells(rows) * min(FEW_CURVES / n_couples, 1))


def _common(pairs: ComparedPairs, settings: SplineSettings, margins: str) -> Fitted:
    """What all the curves were fitted on, with no curve yet."""
    rows, rule, regions = pairs.rows, pairs.layout.rule, pairs.grid.regions
    reading, covariates = rows.reading, rows.covariates.completed()
    n_input, n_rows = reading.row_counts(rows.n_rows)
    numbers = n_input, n_rows, reading.n_weightless, rows.n_groups
    about = pairs.pairing.description, pairs.grid.n_waves
    weights = rule_weights(rule, np.ones((len(regions), N_SUMS)))
    domain = domain_of(rows, covariates, np.ones(len(covariates.levels), bool), True, listed=False)
    pooled = settings.levels == "pooled"
    return Fitted(
        covariates=covariates,
        domain=replace(domain, unknown=(), borrowed=domain.borrowed if pooled else None),
        curve=ByLevel(()),
        band=None,
        ties=Ties(rule, TieRule(regions, weights, np.ones(len(regions)))),
        counts=Counts(
            reading.variables[:2], *numbers, 0, 0.0, np.nan, np.nan, *about, reading.handling
        ),
        tests=Tests(ConstancyTest(0.0, 1.0, 0)),
        attributes={"n_rows_": n_rows},
        margins=margins,
    )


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


def _missing_couples(curves: CurveSet, names: Sequence[str]) -> list[str]:
    """A note on the couples that have no curve, if there are any."""
    missing = ~curves.known
    if not missing.any():
        return []
    first, second = list_couples(len(names))[missing.argmax()]
    return [
        f"{missing.sum():,} couple(s), such as {names[first]!r} and {names[second]!r}, have too "
        "few rows or pairs in common, so their own tau is missing, and the mean leaves them out."
    ]
