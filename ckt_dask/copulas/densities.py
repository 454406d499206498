"""A copula's log density at rows of ranks, some of which are missing or stand for a whole span."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special
from scipy.stats import qmc

from ckt_dask.copulas.elliptical import observed_part
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.names import ELLIPTICAL
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import list_couples

# The draws of the simulator for many spans at once.
_SIMULATED = 256
# Beside a span, an exact rank is taken as one this narrow. Rounding then hides a smaller density.
_NARROW, _LEAST_DENSITY = 0.01, 1e-8


def log_densities(family: Family, tau: Array, spans: Array) -> Array:
    """`tau` is by (row, variable, variable), and `spans` by (lower or upper, row, variable).

    A gap gives the copula of the other variables, and a point mass the mean density over its span.
    The skewed family, whose point masses are small, takes the span's middle.
    """
    enough = np.sum(~np.isnan(spans[0]), axis=1) > 1
    out, tau, spans = np.full(len(tau), np.nan), tau[enough], spans[:, enough]
    if not family.for_many:
        out[enough] = couples_log_densities(family, tau[:, :1, 1], spans)[:, 0]
        return out
    correlation = family.correlations(tau)
    if family.name not in ELLIPTICAL:
        out[enough] = joint(family, correlation, spans.mean(axis=0))
        return out
    wide = spans[1] > spans[0]
    own = joint(family, correlation, np.where(wide, np.nan, spans[0]))
    for row in np.flatnonzero(wide.any(axis=1)):
        own[row] += _log_box(family, correlation[row], *spans[:, row])
    out[enough] = own
    return out


def couples_log_densities(family: Family, tau: Array, spans: Array) -> Array:
    """By (row, couple), as `tau` is. A span's is the chance of its box, over the box's area."""
    middle, wide = spans.mean(axis=0), spans[1] > spans[0]
    out = family.pair_log_densities(middle, tau)
    if not wide.any():
        return out
    reach = np.where(wide, (spans[1] - spans[0]) / 2, _NARROW * np.minimum(middle, 1 - middle))
    for number, couple in enumerate(list_couples(middle.shape[1])):
        rows = np.flatnonzero(wide[:, couple].any(axis=1))
        centre, half = middle[rows][:, couple], reach[rows][:, couple]
        box = sum(
            a * b * family.cdf(centre + half * [a, b], tau[rows, number])
            for a, b in product((-1, 1), repeat=2)
        )
        out[rows, number] = np.log(np.maximum(box / (4 * half.prod(axis=1)), _LEAST_DENSITY))
    return out


@cache
def _sobol(width: int, count: int) -> Array:
    return qmc.Sobol(width, rng=0).random(count).clip(1e-9, 1 - 1e-9)


def joint(family: Family, correlation: Array, u: Array) -> Array:
    """A normal mixture's log density, under each row's correlations or under one matrix."""
    known = ~np.isnan(u)
    x, seen = (
        np.where(known, family.scores(np.nan_to_num(u, nan=0.5)), 0),
        observed_part(correlation, known),
    )
    both = np.stack([x, known], axis=2)
    forms = both.mT @ np.linalg.solve(seen, both)
    whole = family.log_density(forms[:, 0, 0], forms[:, 0, 1], forms[:, 1, 1], known.sum(axis=1))
    margins = np.sum(family.log_density(x * x, x, 1.0, 1), axis=1, where=known)
    return whole - np.linalg.slogdet(seen)[1] / 2 - margins


def _log_box(family: Family, correlation: Array, low: Array, high: Array) -> float:
    """The spans' chance given the other ranks, over their volume, by the GHK simulator."""
    exact, wide = np.flatnonzero(low == high), np.flatnonzero(low < high)
    order, count = np.append(exact, wide), len(exact)
    root, points = (
        np.linalg.cholesky(correlation[np.ix_(order, order)]),
        _sobol(len(wide) + 1, _SIMULATED),
    )
    white = np.linalg.solve(root[:count, :count], family.scores(low[exact]))
    scale = np.ones(_SIMULATED)
    if np.isfinite(freedom := family.freedom):
        scale = np.sqrt(special.chdtri(freedom + count, points[:, -1]) / (freedom + white @ white))
    limits = family.scores(np.array([low[wide], high[wide]])) - root[count:, :count] @ white
    drawn, total = np.zeros((_SIMULATED, len(wide))), np.zeros(_SIMULATED)
    for j, line in enumerate(root[count:, count:]):
        ends = (np.outer(limits[:, j], scale) - drawn @ line) / line[j]
        # Chances keep their digits near 0, and not near 1.
        sign = np.where(ends.sum(axis=0) > 0, -1, 1)
        start, stop = special.ndtr(sign * ends)
        total += np.log(np.abs(stop - start) + 1e-300)
        drawn[:, j] = sign * special.ndtri(
            np.maximum(start + (stop - start) * points[:, j], 1e-300)
        )
    return float(special.logsumexp(total) - np.log(_SIMULATED) - np.log((high - low)[wide]).sum())
