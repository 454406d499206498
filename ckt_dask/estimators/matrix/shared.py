"""The shared path: read the rows, fit the margins and sort once, then fit all couples together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ckt_dask.checks import as_seed
from ckt_dask.curves.allowance import Allowance
from ckt_dask.curves.fitted import ConstancyTest, Counts, Fitted
from ckt_dask.curves.histogram import Histogram
from ckt_dask.curves.matrix import CurveSet, FittedMatrix, list_couples
from ckt_dask.curves.shapes import ByLevel
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.matrix.counting import ComparedPairs
from ckt_dask.estimators.matrix.single import with_curve
from ckt_dask.estimators.matrix.smoothing import Smoother, Terms, fit_couples, fit_means
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.execution.runner import Runner, combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import N_SUMS
from ckt_dask.margins.many import FEWEST_ROWS, Verdict, remove_all_margins
from ckt_dask.margins.study import Policy
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import NearbyPairs, as_mode
from ckt_dask.pooling.ties import TieRule, rule_weights
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.prepared import PreparedRows, prepare_rows
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.tables import Rows

# A block's values. Its masks take three times as much, and its rows' partners 64 values a row.
_BLOCK_VALUES = 2_560_000
_MANY_TIES = 0.05
# The spline's parameters that the shared path allows. With any other one set, couples fit alone.
_FOLLOWED = {
    "pairs",
    "ties",
    "max_cells",
    "cyclic",
    "random_state",
    "margins",
    "adjust_for",
    "levels",
    "jumps",
}


def runner_for(n_variables: int) -> Runner:
    return Runner(_BLOCK_VALUES // max(n_variables, 64))


def shares_all(model: Estimator) -> bool:
    """Whether the shared path gives this model's curves, and not only the mean and the tests."""
    if type(model) is not SplineCKT or model.max_cells is None:
        return False
    own, usual = model.get_params(deep=False), SplineCKT().get_params()
    changed = [n for n in own.keys() - _FOLLOWED if own[n] != usual[n]]
    return isinstance(as_mode(model.pairs), NearbyPairs) and not changed


def read_variables(runner: Runner, model: Estimator, inputs: Inputs) -> PreparedRows:
    seed, width = as_seed(model.random_state), len(inputs.y.columns)
    return prepare_rows(runner, inputs, model.cyclic, seed, 1, True, model.adjust_for, width)


def fit_shared(
    read: PreparedRows, model: Estimator, blocks: Sequence[str] = ()
) -> tuple[FittedMatrix, list[str]]:
    """The fit and its warnings. The rows lose their blocks."""
    names, mode = read.reading.variables, _nearby(model)
    overlap = _rows_in_common(read)
    margins = "never" if model.margins is None else model.margins
    policy = Policy(margins, model.ties, pair_up(mode, read).reach)
    rows, removal, verdict = remove_all_margins(read, policy)
    pairs = ComparedPairs(pair_up(mode, rows), model.ties, model.max_cells, removal.tied)
    covariates, couples = read.covariates.completed(), list_couples(len(names))
    smoother = Smoother.of(
        pairs, covariates, getattr(model, "levels", "pooled"), verdict.allowance.factor
    )
    curves, share = fit_couples(pairs, smoother)
    if not curves.known.any():
        raise InputError(
            f"No couple has pairs to count under ties={model.ties!r}: a variable is constant "
            "wherever the covariates are, or the rows are too few. Choose other covariates, or "
            "pass more rows."
        )
    curves.counts[:, 0] = overlap[*couples.T]
    warnings = [*verdict.warnings, *_warnings(curves, names, model.ties)]
    curve_of = _curve_of(couples, blocks)
    curves, mean = _blocks_and_mean(pairs, smoother, curves, share, curve_of, bool(blocks))
    whole = with_curve(_common(pairs, covariates, verdict), mean, 0, pairs.grid.points)
    return FittedMatrix(names, tuple(blocks), curve_of, curves, whole, pairs.grid.points), warnings


def _blocks_and_mean(
    pairs: ComparedPairs,
    smoother: Smoother,
    own: CurveSet,
    share: Array,
    curve_of: Array,
    blocks: bool,
) -> tuple[CurveSet, CurveSet]:
    """The curves that `curve_of` numbers, and the mean, from the couples' `own` curves."""
    curves, points, known = own, pairs.grid.points, np.flatnonzero(own.known)
    if blocks:
        ends = np.cumsum(np.bincount(curve_of[known], minlength=curve_of.max() + 1))
        members = np.split(known[np.argsort(curve_of[known], kind="stable")], ends[:-1])
        curves = fit_means(pairs, smoother, own, Terms.pooled(own, members, share, points), members)
    terms = Terms.of(curves, curve_of, share, points)
    return curves, fit_means(pairs, smoother, own, terms, [known])


def fit_as_they_are(rows: PreparedRows, model: Estimator) -> CurveSet:
    """Only the couples' curves, for rows whose margins are already removed."""
    pairs = ComparedPairs(pair_up(_nearby(model), rows), model.ties, "auto", np.empty(0, np.int64))
    smoother = Smoother.of(pairs, rows.covariates.completed(), "pooled", 1.0)
    return fit_couples(pairs, smoother)[0]


def _nearby(model: Estimator) -> NearbyPairs:
    mode: Any = as_mode(getattr(model, "pairs", "nearby"))
    return (
        mode if isinstance(mode, NearbyPairs) else NearbyPairs(min_lag=getattr(mode, "min_lag", 0))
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
    return overlap


def _overlaps(rows: Rows) -> Array:
    known = (~np.isnan(rows.y)).astype(np.float32)
    return (known.T @ known).astype(np.int64)


def _curve_of(couples: Array, blocks: Sequence[str]) -> Array:
    if not blocks:
        return np.arange(len(couples))
    ends = np.sort(np.unique(np.array(blocks, object), return_inverse=True)[1][couples], axis=1)
    return np.unique(ends[:, 0] * len(blocks) + ends[:, 1], return_inverse=True)[1]


def _common(pairs: ComparedPairs, covariates: Covariates, verdict: Verdict) -> Fitted:
    """What all the curves were fitted on, with no curve yet."""
    rows, rule, regions = pairs.rows, pairs.layout.rule, pairs.regions
    reading, sample = rows.reading, rows.survey.sample
    support = rows.support.padded(len(covariates.levels))
    numbers = reading.n_input, rows.n_rows, reading.n_weightless, rows.n_groups
    about = pairs.pairing.description, pairs.n_frequencies
    return Fitted(
        covariates,
        support,
        ByLevel(()),
        None,
        rule,
        TieRule(
            regions, rule_weights(rule, np.ones((len(regions), N_SUMS))), np.ones(len(regions))
        ),
        Counts(reading.variables[:2], *numbers, 0, 0.0, np.nan, np.nan, *about),
        ConstancyTest(0.0, 1.0, 0),
        {"n_rows_": rows.n_rows},
        allowance=Allowance(
            verdict.allowance.factor, float(np.hypot(verdict.allowance.bias, pairs.bias))
        ),
        histogram=Histogram.of(sample, sample.weights, support, rows.periods),
        margins=verdict.note,
    )


def _warnings(curves: CurveSet, names: Sequence[str], rule: str) -> list[str]:
    def some(which: Array) -> str:
        first, second = list_couples(len(names))[which.argmax()]
        return f"{which.sum():,} couple(s), such as {names[first]!r} and {names[second]!r},"

    messages, (n_pairs, untied) = [], curves.counts[:, 1:3].T
    if not curves.known.all():
        messages.append(
            f"{some(~curves.known)} have too few rows or pairs in common, so their own tau is "
            "missing, and the mean leaves them out."
        )
    if rule == "a" and (tied := curves.known & (untied < (1 - _MANY_TIES) * n_pairs)).any():
        messages.append(
            f"In {some(tied)} over {_MANY_TIES:.0%} of the pairs are tied, which pulls tau-a "
            "towards 0. For the tau-b that SciPy and R report, use ties='b' (--ties b)."
        )
    return messages
