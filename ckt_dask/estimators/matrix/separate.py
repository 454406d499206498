"""Methods without the shared path: one fit for each couple."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ckt_dask.curves.anchors import Anchored, AnchoredSpread
from ckt_dask.curves.bands import Band
from ckt_dask.curves.fitted import Fitted
from ckt_dask.curves.matrix import FittedMatrix, points_of
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, fitted_of
from ckt_dask.estimators.matrix.single import fitted_couple
from ckt_dask.rows.reading import Inputs

_LEVEL = 0.95


def with_separate_fits(
    matrix: FittedMatrix, model: Estimator, inputs: Inputs
) -> tuple[FittedMatrix, list[str]]:
    """The matrix with the model's own curves, and the warnings of their fits."""
    fits: list[list[Fitted]] = [[] for _ in range(len(matrix.curves))]
    messages = []
    for couple, curve in zip(matrix.couples, matrix.curve_of, strict=True):
        if matrix.curves.known[curve]:
            names = [matrix.variables[j] for j in couple]
            try:
                own = clone(model).fit(inputs.Z, inputs.y[names], *inputs[2:])
            except InputError as error:
                messages.append(f"The couple {names[0]!r} and {names[1]!r} has no fit. {error}")
            else:
                fits[curve].append(fitted_of(own).portable())
    if not any(fits):
        raise InputError(messages[0])
    separate = tuple(_joined(matrix, curve, own) for curve, own in enumerate(fits))
    return replace(matrix, separate=separate), messages


def _joined(matrix: FittedMatrix, curve: int, fits: list[Fitted]) -> Fitted | None:
    """A block's curve is the mean of its couples'. Their mean error bounds its own from above."""
    if len(fits) < 2:
        return fits[0] if fits else None
    common = fitted_couple(matrix, curve, ("", ""))
    frame = common.covariates.decode(matrix.anchors)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        tau, lower, upper = np.nanmean([f.evaluate(points_of(f, frame), _LEVEL) for f in fits], 0)
    shape = Anchored(matrix.anchors, tau, common.support, common.covariates.periods)
    band = None
    if (own := fits[0].band) is not None:
        error = (upper - lower) / 2 / own.critical(_LEVEL)
        centre, errors = replace(shape, values=(lower + upper) / 2), replace(shape, values=error)
        band = Band(AnchoredSpread(errors, centre, error[:, None]), own.maxima, own.freedom)
    attributes = fits[0].attributes | {n: common.attributes[n] for n in ("n_rows_", "n_pairs_")}
    return replace(common, curve=shape, band=band, attributes=attributes)
