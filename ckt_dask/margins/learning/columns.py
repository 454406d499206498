"""A basis's columns at some rows, in the form whose sums are quick."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.searching import find_segments
from ckt_dask.margins.basis import Labels, MarginBasis, Smooth
from ckt_dask.solvers.binned import BinnedDesign, Lines
from ckt_dask.solvers.design import Design

# A spline is a broken line of so many pieces for each of its own knots.
_PIECES_PER_KNOT = 8


def fine_design(basis: MarginBasis, matrix: Array, hidden: Array) -> BinnedDesign:
    """For a location. Splines and labels are binned. The plain shapes must be exact."""
    lines, is_binned = [], [False]
    # Beside a user's regressor, a basis has no terms.
    for term, x in zip(basis.terms, matrix.T, strict=False):
        lines.append(_of_spline(term, x) if isinstance(term, Smooth) else _of_labels(term, x))
        n_binned = lines[-1].heights.shape[1]
        is_binned += [True] * n_binned + [False] * (term.roughness().shape[1] - n_binned)

    def dense(some: slice | Array) -> Array:
        return basis.columns(matrix[some], hidden[some], splines=False)

    is_binned += [False] * (basis.roughness(hidden.shape[1]).shape[1] - len(is_binned))
    places = np.argsort(np.logical_not(is_binned), kind="stable")
    return BinnedDesign(lines, Design(dense, len(matrix)), places)


def compact_lines(term: Labels | Smooth, x: Array) -> Lines:
    """For a term of a `compact` basis, just as a `Lookup` reads it."""
    if isinstance(term, Labels):
        return _of_labels(term, x)
    at_knots = term.columns(term.knots)
    # A constant has one knot, and its segment needs a second.
    heights = np.vstack([at_knots, at_knots[-1:]])
    return Lines(*find_segments(np.ascontiguousarray(x), term.knots), heights)


def compact_design(lines: list[Lines], hidden: Array) -> BinnedDesign:
    """An intercept, the lines and a network's columns."""
    n_binned = sum(own.heights.shape[1] for own in lines)
    places = np.r_[1 : 1 + n_binned, 0, 1 + n_binned + np.arange(hidden.shape[1])]
    dense = Design(lambda some: np.insert(hidden[some].astype(float), 0, 1, axis=1), len(hidden))
    return BinnedDesign(lines, dense, places)


def _of_labels(term: Labels, x: Array) -> Lines:
    return Lines.of_labels(x, term.n_labels)


def _of_spline(term: Smooth, x: Array) -> Lines:
    n_pieces = _PIECES_PER_KNOT * term.n_knots
    place = term.scaling(x) * n_pieces
    segment = place.astype(np.int64).clip(0, n_pieces - 1)
    return Lines(segment, place - segment, term.spline_at(np.linspace(0, 1, n_pieces + 1)))
