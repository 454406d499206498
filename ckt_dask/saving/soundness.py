"""Check the parts of a loaded fit whose arrays are indexed by each other, or by compiled loops.

What a model's curve and band lack shows when it is loaded, which evaluates them at a few points.
"""

from math import comb
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis, Regressors, Smooth
from ckt_dask.margins.model import Margin
from ckt_dask.margins.network import Network
from ckt_dask.margins.noise import MOST_COSINES, Scale, Shape
from ckt_dask.margins.quantiles import Distribution
from ckt_dask.margins.whole.masses import Masses
from ckt_dask.margins.whole.scaled import LocationScale
from ckt_dask.margins.whole.standard import Standardiser
from ckt_dask.model.couple_means import CoupleMeans
from ckt_dask.model.couple_table import FittedTable, kept_categories, subgroups_of
from ckt_dask.model.curves.anchors import Anchored
from ckt_dask.model.curves.features import Standardised
from ckt_dask.model.curves.indexed import IndexedBasis
from ckt_dask.model.curves.shapes import Blend, LinearCurve, NeighborCurve, NetworkCurve
from ckt_dask.model.curves.spline_basis import SplineBasis
from ckt_dask.model.curves.trees import Nodes
from ckt_dask.model.dependence import QUARTERS
from ckt_dask.model.domain import Domain
from ckt_dask.model.fitted import Fitted, Tests
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.matrix import CurveSet, FittedMatrix, Splines
from ckt_dask.model.subgroups import CellSums
from ckt_dask.model.tables import LEVELS, Table
from ckt_dask.pairs.scores import DesignEffects
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.covariates import MAX_LEVELS, Projection
from ckt_dask.rows.sampling.contrasts import DesignFacts
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points, Records
from ckt_dask.saving.screened import ImpliedBasis, RemainingWaves
from ckt_dask.saving.two_spreads import TwoSpreadSplines

_MOST_KNOTS = 1000
# Each array's contents, and a letter or a digit for each of its axes. Within a part, one letter is
# one length. "index" is whole and not negative, "whole" may be negative, and "real" is never NaN.
_ARRAYS = {
    Points: "level:index:n z:real:na",
    Records: "level:index:n z:real:na weight:real:n signed:real:n count:real:n",
    Support: "rows:real:l percentiles:real:lap overall:real:ap",
    Projection: "level:index:l",
    Cells: "axis:whole:n threshold:any:n child:whole:n level:index:c",
    Histogram: "level:index:n codes:index:na count:real:n weight:real:n squares:real:n "
    "outermost:real:2a slack:real:s",
    Standardised: "mean:real:k factor:real:k",
    LinearCurve: "coef:real:k",
    NeighborCurve: "sizes:real:n",
    NetworkCurve: "hidden:real:hk output:real:o",
    Anchored: "periods:real:a",
    Blend: "weights:real:n",
    Nodes: "feature:whole:n threshold:real:n children:whole:n2 value:real:n",
    Tests: "importance:any:2c",
    Domain: "tails:real:3a borrowed:real:l",
    RemainingWaves: "means:real:f factors:index:k2 removed:real:fk",
    Splines: "levels:index:l coef:any:ck root:any:ct n_units:any:c edf:any:c",
    TwoSpreadSplines: "levels:index:l coef:any:ck centre:any:ck root:any:ct n_units:any:c "
    "edf:any:c unshrunk:any:ct",
    Table: "cell:whole:ab",
    CellSums: "sums:any:c7n doubt:any:c",
    DesignEffects: "ratio:any:cp shared:any:cp degrees_of_freedom:any:cp",
    CurveSet: "rows:real:cr degrees_of_freedom:any:c tests:any:c2f importance:any:c2v "
    "counts:any:c5",
    CoupleMeans: "tau:any:c rows:real:c shared:any:c single:any:c observed:any:c cross:any:c "
    "spread:any:c common:any:c degrees_of_freedom:any:c",
    FittedMatrix: "curve_of:index:n",
    Distribution: "anchors:real:a scores:real:s residuals:real:as",
    LocationScale: "coef:real:k scale_coef:real:j root:real:jj scores:real:s residuals:real:s",
    Masses: "values:real:m coef:real:km",
    Standardiser: "values:any:vs coef:real:2kv residuals:any:vs",
    Margin: "values:real:n response:real:n coef:real:k",
    Scale: "coef:real:k shift:real:k",
    Shape: "knots:real:n ranks:real:n coef:real:klc",
    ImpliedBasis: "typical:real:n grids:real:2g table:real:gg removed:real:f",
    SplineBasis: "boxes:real:n2a",
    IndexedBasis: "indexes:real:kv",
    Network: "coef:real:kv",
    Smooth: "values:real:n ranks:real:n counts:index:n",
    Regressors: "n_labels:index:n periods:real:n codes:index:lc",
}


def check_part(part: object) -> None:
    """Raise ValueError unless it is sound. Trees check their own links."""
    lengths: dict[str, int] = {}
    for name, contents, axes in (one.split(":") for one in _ARRAYS.get(type(part), "").split()):
        if (array := getattr(part, name)) is not None:
            shape = [
                int(axis) if axis.isdigit() else lengths.setdefault(axis, length)
                for axis, length in zip(axes, array.shape, strict=False)
            ]
            fits = array.ndim == len(axes) and list(array.shape) == shape
            _require(fits and _holds(array, contents), f"the array {name!r}")
    match part:
        case Points():
            _check_indices(part.level, 0, MAX_LEVELS, "level")
        case Support():
            _require(part.rows.sum() > 0, "the rows' number")
        case Cells():
            _check_cells(part)
        case SplineBasis():
            _require(all(np.isfinite(modes).all() for modes in part.modes), "a spline")
        case Histogram():
            for codes, centres in zip(part.codes.T, part.centres, strict=True):
                _check_indices(codes, 0, len(centres), "bin")
            _require(part.slack is None or len(part.slack) >= part.n_checks, "the array 'slack'")
        case Smooth():
            _require(0 < part.n_knots <= _MOST_KNOTS, "the knots' number")
            _require(0 < part.n_pieces <= _MOST_KNOTS, "the pieces' number")
            _require(len(part.values) > 0, "a covariate's values")
        case MarginBasis():
            _require(0 < part.rank <= _MOST_KNOTS, "the products' rank")
        case Regressors():
            for column, _, stand_in in part.merged:
                _check_indices(np.array(column), 0, len(part.n_labels), "column")
                _check_indices(np.array(stand_in), 0, part.n_labels[column], "label")
        case Labels():
            _require(0 < part.n_labels <= MAX_LEVELS, "the labels' number")
        case RemainingWaves():
            _require(0 < part.most <= _MOST_KNOTS, "the waves' number")
        case DesignFacts():
            _require(part.degrees_of_freedom > 0 and len(part.columns) > 0, "a survey's design")
        case Fitted():
            _check_fit(part)
        case FittedMatrix():
            _check_matrix(part)
        case FittedTable():
            _check_table(part)
        case Distribution():
            _check_distribution(part)
        case LocationScale():
            _require(part.basis.roughness().shape[1] == len(part.coef), "a margin")
            _require(part.scale_basis.roughness().shape[1] == len(part.root), "a margin")
        case Masses() | Standardiser():
            _require(part.basis.roughness().shape[1] == part.coef.shape[-2], "a margin")


def _holds(array: Array, contents: str) -> bool:
    if contents in ("index", "whole"):
        whole = array.dtype.kind == "i" or array.dtype == np.uint8
        return whole and (contents == "whole" or not (array < 0).any())
    return contents == "any" or not np.isnan(array).any()


def _check_cells(cells: Cells) -> None:
    _check_indices(cells.axis, -1, np.inf, "axis")
    inner = cells.axis >= 0
    # Children come after their parent, so that every walk ends.
    _check_indices(cells.child[inner], np.flatnonzero(inner) + 1, len(inner) - 1, "node")
    _check_indices(cells.child[~inner], 0, len(cells), "cell")
    _check_indices(cells.level, 0, len(inner), "level")


def _check_fit(fit: Fitted) -> None:
    n_levels, n_axes = len(fit.covariates.levels), len(fit.covariates.periods)
    domain, projection, importance = fit.domain, fit.ties.projection, fit.tests.importance
    _require(len(domain.support.rows) >= n_levels, "the levels' number")
    for jump in fit.jumps:
        _check_indices(np.array(jump.step.axis), 0, n_axes, "axis")
        _check_indices(jump.step.levels, 0, n_levels, "level")
    if projection is not None:
        _check_indices(projection.level, 0, n_levels, "level")
        n_axes = max(len(projection.axes), 1)
    _check_indices(fit.ties.weights.regions.axis, -1, n_axes, "axis")
    if domain.histogram is not None:
        _check_indices(domain.histogram.level, 0, n_levels, "level")
        if any(column.kind == "date" for column in fit.covariates.numeric):
            fit.covariates.decode(domain.histogram.points)
    if fit.residuals is not None:
        _check_cell_sums(fit.residuals.cells, fit, 1)
    if importance is not None:
        _require(importance.shape[1] == len(fit.covariates.columns), "the array 'importance'")


def _check_cell_sums(cells: CellSums, fit: Fitted, n_curves: int) -> None:
    histogram = fit.domain.histogram
    assert histogram is not None
    labels = fit.covariates.level_codes()
    n_codes = {LEVELS: len(labels)} | dict(enumerate(map(len, histogram.centres)))
    _require(len(cells.sums) == n_curves, "the curves' number")
    for table in cells.tables:
        _check_indices(table.cell, -1, cells.sums.shape[2], "cell")
        for side, part, n_parts in zip(table.sides, table.parts, table.cell.shape, strict=True):
            _require(_holds(part, "index") and len(part) >= n_codes[side], "a table")
            _require(part.ndim == 1 and part.max() + 1 == n_parts, "a table")
    if cells.design is not None:
        n_parts = 1 + QUARTERS * len(fit.covariates.numeric) + np.sum(labels.max(axis=0) + 1)
        _require(cells.design.ratio.shape == (n_curves, n_parts), "the design effects")


def _check_matrix(matrix: FittedMatrix) -> None:
    curves, mean, n_variables = matrix.curves, matrix.mean, len(matrix.variables)
    _require(len(matrix.curve_of) == n_variables * (n_variables - 1) // 2, "the couples' number")
    _check_indices(matrix.curve_of, 0, len(curves), "curve")
    _check_indices(curves.regions.axis, -1, len(mean.covariates.periods), "axis")
    assert mean.domain.histogram is not None
    _check_indices(mean.domain.histogram.level, 0, len(curves.regions.axis), "level")
    known = curves.known
    _require(
        (curves.counts[known, 1] > 0).all()
        and np.isfinite(curves.tests[known, :, 2]).all()
        and curves.tests.shape[2] in (3, 4)
        and curves.rows.shape[1] == len(curves.regions)
        and curves.importance.shape[2] == len(mean.covariates.columns),
        "the table of curves",
    )
    if curves.cells is not None:
        _check_cell_sums(curves.cells, mean, len(curves))
    for part in curves.parts:
        _require(len(part.coef) == len(curves), "the curves' number")
        _check_indices(np.array(list(part.own)), 0, len(curves), "curve")
        _check_indices(part.levels, 0, len(mean.covariates.levels), "level")
    mean.evaluate(matrix.anchors, 0.95)


def _check_table(table: FittedTable) -> None:
    covariates = table.common.covariates
    levels = np.flatnonzero(table.common.domain.support.rows)
    n_couples = comb(len(table.variables), 2)
    for categories, means in zip(kept_categories(covariates), table.means, strict=True):
        n_subgroups = subgroups_of(covariates, categories, levels).max() + 1
        _require([len(own) for own in means] == [n_couples] * n_subgroups, "the couples' number")


def _check_distribution(distribution: Distribution) -> None:
    model = distribution.model
    (margin,) = model.margins
    assert margin.scale is not None
    _require(model.seed >= 0 and len(distribution.scores) > 1, "a margin")
    network, shape = model.network, margin.shape
    width = network.width if network else 0
    # A scale may do without the network's columns.
    scale = margin.scale
    of_scale = width * (len(scale.coef) > scale.basis.roughness().shape[1])
    fitted = [(model.basis, margin.coef, width), (scale.basis, scale.coef, of_scale)]
    fitted += [(shape.basis, shape.coef, width)] if shape else []
    fitted += [(network.basis, network.coef, 0)] if network else []
    for basis, coef, n_hidden in fitted:
        _require(basis.roughness(n_hidden).shape[1] == len(coef), "a margin")
    _require(
        not shape or (len(shape.knots) > 1 and shape.coef.shape[2] <= MOST_COSINES), "a margin"
    )


def _require(sound: Any, what: str) -> None:
    if not sound:
        raise ValueError(f"{what} does not fit the rest")


def _check_indices(indices: Array, low: int | Array, stop: float, what: str) -> None:
    if ((indices < low) | (indices >= stop)).any():
        raise ValueError(f"it refers to a {what} that does not exist")
