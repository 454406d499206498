"""A memory of dependence: decayed sums of what each time showed beyond its covariates' matrix.

A surprise is kept in the units in which its own time's matrix is the identity. So what was learned
in a calm spell scales down as a crisis closes the correlations in, and every forecast is definite.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ckt_dask.copulas.elliptical import normalised, observed_part
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.whole.standard import Standardiser
from ckt_dask.risk.matrices import FREEDOM
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Arrays, Points

# The numbers in the largest array of one step.
STEP_VALUES = 500_000
_FEW_VARIABLES = 32


@dataclass(frozen=True)
class Series(Arrays):
    """Rows with their times and their Student `scores`. A gap is NaN."""

    level: Array
    z: Array
    scores: Array
    time: Array
    weight: Array

    @property
    def points(self) -> Points:
        return Points(self.level, self.z)


@dataclass(frozen=True)
class Memory:
    """`state` has the decayed mean surprise for a slow and a fast one of the `half_lives`.

    The `weights` are those of the slow memory, of the fast one, and of the fast one's excess along
    the `factor` that moves the variables most. A surprise is taken less its `offset`. `last` is the
    latest time seen, in days since 1970 if the times are `dated`. A memory that was `asked` for
    takes only later rows. One that came with the `time` takes any that a fit without it would.
    """

    standardiser: Standardiser
    nuisance: tuple[Covariates, ...]
    half_lives: Array
    weights: Array
    factor: Array
    offset: Array
    state: Array
    last: float
    dated: bool
    asked: bool = True

    def __post_init__(self) -> None:
        # These may come from a file.
        square = (len(self.standardiser.values),) * 2
        arrays = self.half_lives, self.weights, self.factor, self.offset, self.state
        sound = all(np.isfinite(own).all() for own in arrays) and (self.half_lives > 0).all()
        if not sound or [x.shape for x in arrays] != [(2,), (3,), square[:1], square, (2, *square)]:
            raise ValueError("the memory does not fit the variables")

    @property
    def noise(self) -> float:
        """The variance that it adds to a correlation, over that of a single row's."""
        decay, weights = 0.5 ** (1 / self.half_lives), self.weights[:2]
        shares = weights * (1 - decay)
        return float(shares @ (1 / (1 - np.outer(decay, decay))) @ shares)


def blended(base: Array, slow: Array, fast: Array, weights: Array, factor: Array) -> Array:
    """Correlations from stacks of the covariates' matrices and of the two states."""
    out = base + weights[0] * slow
    if weights[1]:
        out += weights[1] * fast
    if weights[2]:
        loadings = out @ factor
        variance = np.maximum(loadings @ factor, 1e-9)
        # The factor's variance is never taken away whole.
        growth = np.maximum(weights[2] * (fast @ factor - slow @ factor) @ factor / variance, -0.8)
        out += (loadings * (growth / variance)[:, None])[:, :, None] * loadings[:, None, :]
    return normalised((out + out.mT) / 2)


def walk(
    series: Series,
    base_at: Callable[[Points], Array],
    axes: Array,
    state: Array,
    half_lives: Array,
    offset: Array,
    wanted: Array,
) -> Iterator[tuple[Array, Array, Array]]:
    """For some `wanted` rows at a time: their numbers, their bases, and the states before them.

    The series is in the order of time. Those states are in the units of the row's base. `state` is
    advanced in place, once for each time that shows a couple. So rows that share a time do not see
    each other, and a holiday is as if it were not there.
    """
    rate, pending = 1 - 0.5 ** (1 / half_lives[:, None, None]), np.zeros(state.shape[1:])
    share, ends = _shares(series)
    step = max(STEP_VALUES // pending.size // 2, 1)
    for start in range(0, len(series), step):
        some = series.take(run := slice(start, start + step))
        base, own = base_at(some.points), np.flatnonzero(wanted[run])
        root, whitener = roots(base, axes)
        each = _whitened(base, whitener, some.scores, offset) * share[run, None, None]
        before, count = np.empty((len(own), *state.shape)), 0
        for surprise, is_wanted, is_end in zip(each, wanted[run], ends[run], strict=True):
            if is_wanted:
                before[count], count = state, count + 1
            pending += surprise
            if is_end:
                state *= 1 - rate
                state += rate * pending
                pending[:] = 0
        if len(own):
            yield start + own, base[own], root[own, None] @ before @ root[own, None].mT


def roots(stack: Array, axes: Array) -> tuple[Array, Array]:
    """Square roots that no order of the variables changes, and their inverses.

    Few variables get the symmetric ones. Many get Cholesky's along the usual matrix's `axes`, which
    are nearly those, in a fraction of the time.
    """
    if len(axes) <= _FEW_VARIABLES:
        values, vectors = np.linalg.eigh(stack)
        sizes = np.sqrt(np.maximum(values, 1e-9))[:, None]
        return vectors * sizes @ vectors.mT, vectors / sizes @ vectors.mT
    lower = np.linalg.cholesky(axes.T @ stack @ axes)
    inverse = np.array([lapack.dtrtri(own.T)[0].T for own in lower])
    return axes @ lower @ axes.T, axes @ inverse @ axes.T


def _whitened(base: Array, whitener: Array, scores: Array, offset: Array) -> Array:
    if offset.any() or np.isnan(scores).any():
        return whitener @ surprises(base, scores, offset) @ whitener.mT
    white, width = (whitener @ scores[..., None])[..., 0], scores.shape[1]
    white *= np.sqrt((FREEDOM + width) / (FREEDOM + np.sum(white**2, axis=1)))[:, None]
    return white[:, :, None] * white[:, None, :] - np.eye(width)


def surprises(base: Array, scores: Array, offset: Array) -> Array:
    """Each row's products less those that its base expects, as in a score-driven Student model.

    A gap takes its expectation given the row's other scores, as in the EM algorithm. So a variable
    that is absent keeps its place beside the others.
    """
    known, filled = ~np.isnan(scores), np.nan_to_num(scores)
    seen = observed_part(base, known)
    distance = np.sum(filled * np.linalg.solve(seen, filled[..., None])[..., 0], axis=1)
    filled *= np.sqrt((FREEDOM + known.sum(axis=1)) / (FREEDOM + distance))[:, None]
    out = filled[:, :, None] * filled[:, None, :] - base - offset
    if (gapped := ~known.all(axis=1)).any():
        carried = np.linalg.solve(seen[gapped], base[gapped] * known[gapped, :, None])
        own = carried.mT @ out[gapped] @ carried
        out[gapped] = (own + own.mT) / 2
    return out


def _shares(series: Series) -> tuple[Array, Array]:
    """Each row's share of its time, and whether it is the last row of a time that counts."""
    weight = series.weight * (np.sum(~np.isnan(series.scores), axis=1) > 1)
    time = np.unique(series.time, return_inverse=True)[1]
    total = np.bincount(time, weight)[time]
    return weight / np.where(total, total, 1), (np.diff(time, append=-1) != 0) & (total > 0)
