"""Fit an estimator to many variables: all couples as a batch if it can, or else one by one."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np
from sklearn.base import clone

from ckt_dask.checks import as_seed
from ckt_dask.engine.findings import fitted_couple
from ckt_dask.engine.matching import matched
from ckt_dask.engine.matrix import fit_matrix
from ckt_dask.engine.sizes import MOST_TABLE_VALUES, fits_couples_alone, takes_any_partners
from ckt_dask.engine.stages import nearby_mode
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, check_parameters, fitted_of, method_for, read_for
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.execution.runner import Runner
from ckt_dask.margins.removal import Removal
from ckt_dask.model.curves.anchors import Anchored, AnchoredSpread
from ckt_dask.model.curves.bands import Band, Hull
from ckt_dask.model.fitted import Fitted
from ckt_dask.model.matrix import FittedMatrix, points_of
from ckt_dask.pairs.dispatch import check_order
from ckt_dask.pairs.modes import NearbyPairs, as_mode
from ckt_dask.rows.prepared import PreparedRows, prepare_rows
from ckt_dask.rows.reading import Inputs

_LEVEL = 0.95


def read_variables(runner: Runner, model: Estimator, inputs: Inputs) -> PreparedRows:
    check_parameters(model)
    seed, width = as_seed(model.random_state), len(inputs.y.columns)
    if width == 2:
        return read_for(model, runner, inputs)
    check_order(method_for(model).mode, inputs)
    return prepare_rows(
        runner, inputs, model.cyclic, seed, 1, True, model.adjust_for, width, keep_gaps=True
    )


def check_symmetric(model: Estimator, of_copula: bool = False) -> None:
    if model.measure not in ("kendall", "spearman") or (of_copula and model.measure != "kendall"):
        raise InputError(
            f"measure={model.measure!r} is not for this fit: a copula follows Kendall's tau, and a "
            "matrix needs a symmetric measure, 'kendall' or 'spearman'. Leave it out, or use "
            "estimate for each couple."
        )


def own_method(model: Estimator) -> str:
    """What the user has asked of the curves, in a few words. It is empty for the default."""
    if type(model) is not SplineCKT:
        return "another method"
    if as_mode(model.pairs) != NearbyPairs():
        return "other pairs"
    return "margins=None" if model.margins is None else ""


def beyond_means(read: PreparedRows, model: Estimator) -> str:
    """What keeps these rows from a table of means, in a few words. It is empty if nothing does."""
    if read.n_rows * len(read.reading.variables) > MOST_TABLE_VALUES:
        return f"over {MOST_TABLE_VALUES:,} values in all"
    if read.reading.most_per_copy > 1:
        return "counts of so many rows"
    if model.measure == "spearman" and _may_match(read):
        # Ranks among a label's few rows would give something between rho and tau.
        return "rho within the labels of a column to adjust for"
    return ""


def fit_variables(
    read: PreparedRows,
    model: Estimator,
    inputs: Inputs,
    blocks: Sequence[str],
    margins: Removal | None = None,
) -> tuple[FittedMatrix, list[str]]:
    """The fit and its warnings. The rows lose their blocks. A copula brings its `margins`."""
    check_symmetric(model, of_copula=margins is not None)
    default = _default_like(model)
    n_variables = len(read.reading.variables)
    mode = as_mode(default.pairs)
    is_batched = n_variables == 2 or (isinstance(mode, NearbyPairs) and model.max_cells is not None)
    is_batched &= margins is not None or bool(blocks) or not fits_couples_alone(read)
    in_pairs = not takes_any_partners(read, nearby_mode(mode), "spearman", removes_margins=True)
    if model.measure == "spearman" and n_variables > 2 and (in_pairs or _may_match(read)):
        # Only signs are counted in pairs as a batch, so that fit gives no more than the layout.
        layout = method_for(default.set_params(measure="kendall"))
        matrix, messages = _with_separate_fits(fit_matrix(read, layout, blocks)[0], model, inputs)
        return _of_rho(matrix), messages
    matrix, messages = fit_matrix(read, method_for(default, margins), blocks)
    if type(model) is SplineCKT and is_batched:
        return matrix, messages
    matrix, more = _with_separate_fits(matrix, model, inputs)
    return matrix, messages + more


def _default_like(model: Estimator) -> SplineCKT:
    """The default, with the parameters that this model shares with it."""
    own = model.get_params(deep=False)
    return SplineCKT(**{name: own[name] for name in SplineCKT().get_params() if name in own})


def _may_match(read: PreparedRows) -> bool:
    return matched(read.copy()).matching is not None


def _with_separate_fits(
    matrix: FittedMatrix, model: Estimator, inputs: Inputs
) -> tuple[FittedMatrix, list[str]]:
    """The matrix with the model's own curves, and the warnings of their fits."""
    fits: list[list[Fitted]] = [[] for _ in range(len(matrix.curves))]
    messages = []
    for couple, curve in zip(matrix.couples, matrix.curve_of, strict=True):
        if matrix.curves.known[curve]:
            names = [matrix.variables[j] for j in couple]
            try:
                own = clone(model).fit(inputs.Z, inputs.y[names], *inputs.arguments[2:])
            except InputError as error:
                messages.append(f"The couple {names[0]!r} and {names[1]!r} has no fit. {error}")
            else:
                fits[curve].append(fitted_of(own).portable())
    if not any(fits):
        raise InputError(messages[0])
    separate = tuple(_joined(matrix, curve, own) for curve, own in enumerate(fits))
    # The mean over one couple is that couple.
    mean = fits[0][0] if len(matrix.variables) == 2 else matrix.mean
    return replace(matrix, separate=separate, mean=mean), messages


def _of_rho(matrix: FittedMatrix) -> FittedMatrix:
    """With the mean of the separate fits, and each one's own tests unless couples share it."""
    tests = matrix.curves.tests.copy()
    for table, fit in zip(tests, matrix.separate, strict=True):
        if fit is not None and fit.tests.independence is not None:
            table[:] = astuple(fit.tests.constancy), astuple(fit.tests.independence)
    fits = [fit for curve in matrix.curve_of if (fit := matrix.separate[curve]) is not None]
    mean = replace(_mean(matrix, matrix.mean, fits), margins=fits[0].margins)
    return replace(matrix, mean=mean, curves=replace(matrix.curves, tests=tests))


def _joined(matrix: FittedMatrix, curve: int, fits: list[Fitted]) -> Fitted | None:
    """A block's curve is the mean of its couples'."""
    if len(fits) < 2:
        return fits[0] if fits else None
    return _mean(matrix, fitted_couple(matrix, curve, ("", "")), fits)


def _mean(matrix: FittedMatrix, common: Fitted, fits: list[Fitted]) -> Fitted:
    """Their mean curve. The default's fit, `common`, lends its band if it is of their measure."""
    frame = common.covariates.decode(matrix.anchors)
    with np.errstate(all="ignore"):
        each = np.array([f.evaluate(points_of(f, frame), _LEVEL) for f in fits])
        # np.nanmean would warn where no fit has a value.
        tau, lower, upper = np.nansum(each, 0) / np.sum(~np.isnan(each), 0)
    shape = Anchored(matrix.anchors, tau, common.domain.support, common.covariates.periods)
    is_alike = fits[0].ties.rule == common.ties.rule
    band = None
    if is_alike and common.band is not None:
        band = replace(common.band, spread=Hull(common.band.spread))
    elif (own := fits[0].band) is not None:
        # The fits' mean error bounds that of their mean from above.
        error = np.maximum(upper - tau, tau - lower) / own.critical(_LEVEL)
        spread = AnchoredSpread(replace(shape, values=error), cancel=False)
        band = Band(spread, own.maxima, own.degrees_of_freedom)
    sizes = {name: common.attributes[name] for name in ("n_rows_", "n_pairs_")}
    ties = replace(common.ties, rule=fits[0].ties.rule)
    return replace(
        common,
        curve=shape,
        band=band,
        ties=ties,
        attributes=common.attributes | fits[0].attributes | sizes,
        jumps=(),
        residuals=common.residuals if is_alike else None,
    )
