"""What a first fit leaves along single regressors: steps, and bends that need more knots."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import MarginBasis, Smooth, Step
from ckt_dask.rows.disclosure.places import round_cut

# The rows on either side of a cut that are compared.
_SPANS = 16, 64, 256, 1024
# The squared standard errors that a step must gain, beyond twice the log of the spans in the rows.
# Noise reaches that along about one regressor in a hundred, and a false step costs a second fit.
_GAIN = 15.0
_MOST_STEPS = 12
# So many of the clearest steps along each number are crossed with those along the others.
_SIDES = 2
_MOST_CORNERS = 40
# Lack of fit is measured in so many bins, and found falsely along this share of regressors.
_BINS = 64
_FALSE_MISFIT = 0.005


def refined(
    basis: MarginBasis, finest: MarginBasis, matrix: Array, residuals: Array, design_effect: float
) -> MarginBasis:
    """With the steps that show, and the `finest` spline of each number that lacks fit.

    The weighted `residuals` are by (row, variable). It is the `basis` itself if they show nothing.
    """
    terms, steps, sides = list(basis.terms), list[Step](), list[tuple[int, float]]()
    for j, (term, fine) in enumerate(zip(basis.terms, finest.terms, strict=True)):
        if not (isinstance(term, Smooth) and isinstance(fine, Smooth)):
            continue
        order = np.argsort(matrix[:, j])
        x, ordered = matrix[order, j], residuals.take(order, axis=0).T
        cuts = _cuts(x, ordered, design_effect)
        steps += [((j, cut),) for cut in cuts]
        sides += [(j, cut) for cut in cuts[:_SIDES]]
        if fine.n_knots > term.n_knots and _lacks_fit(x, ordered, design_effect):
            terms[j] = fine
    # A corner shows as a smaller step along each of its sides.
    corners = [(one, other) for one, other in combinations(sides, 2) if one[0] != other[0]]
    steps += corners[:_MOST_CORNERS]
    if steps or any(new is not old for new, old in zip(terms, basis.terms, strict=True)):
        return replace(basis, terms=tuple(terms), steps=tuple(steps))
    return basis


def _lacks_fit(x: Array, ordered: Array, design_effect: float) -> bool:
    """By a chi-square test of the residuals' sums in bins of x. Equal values share a bin."""
    starts = np.unique(np.searchsorted(x, x[:: len(x) // _BINS + 1]))
    sums, squares = (np.add.reduceat(own, starts, axis=1) for own in (ordered, ordered**2))
    chi_square = np.sum(sums**2 / (design_effect * squares + 1e-9), axis=1).max()
    return bool(special.chdtrc(len(starts), chi_square) < _FALSE_MISFIT)


def _cuts(x: Array, ordered: Array, design_effect: float) -> list[float]:
    """The peaks of the residuals' Haar wavelets, at any place between two values of x.

    The clearest come first.
    """
    # By (variable, row): running sums, which stay level beyond both ends.
    reach = _SPANS[-1]
    totals, squares = np.zeros((2, len(ordered), len(x) + 2 * reach))
    for sums, terms in ((totals, ordered), (squares, ordered**2)):
        np.cumsum(terms, axis=1, out=sums[:, reach : reach + len(x)])
        sums[:, reach + len(x) :] = sums[:, [reach + len(x) - 1]]

    def shifted(sums: Array, by: int) -> Array:
        return sums[:, reach + by : reach + by + len(x) - 1]

    peaks = []
    is_edge = x[1:] > x[:-1]
    for span in (span for span in _SPANS if 4 * span <= len(x)):
        size = (shifted(totals, span) - 2 * shifted(totals, 0) + shifted(totals, -span)) ** 2
        noise = design_effect * (shifted(squares, span) - shifted(squares, -span)) + 1e-9
        least = _GAIN + 2 * np.log(len(x) / span)
        clear = (size > least * noise) & is_edge
        for variable in np.flatnonzero(clear.any(axis=1)):
            height = size[variable] * clear[variable]
            for _ in range(_MOST_STEPS):
                if not height[place := int(height.argmax())]:
                    break
                peaks.append((height[place] / noise[variable, place], place, span))
                height[max(place - span, 0) : place + span] = 0

    # One step shows at several spans, and in several variables. The clearest places it.
    places: list[int] = []
    for _, place, span in sorted(peaks, reverse=True):
        if all(abs(place - other) > span / 2 for other in places):
            places.append(place)
    places = [place for place in places if _SPANS[0] / 4 < place < len(x) - _SPANS[0] / 4]
    return [round_cut(x[place], x[place + 1]) for place in places[:_MOST_STEPS]]
