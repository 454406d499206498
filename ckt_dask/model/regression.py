"""The regression of the scores on a formula's columns: on the measure's own scale, with no penalty.

Its sums add over blocks of rows, and its covariance is that of every other fit. The first column is
a constant, which that covariance needs whether or not the formula has one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.variance import (
    PRIOR_ROWS,
    PRIOR_UNITS,
    Equations,
    ScoreCovariance,
    ScoreSums,
    by_row,
    covariance_from,
    lifted,
    score_sums,
)
from ckt_dask.pairs.scores import TINY, Scores, Units
from ckt_dask.solvers.grams import gram

# Scaled to ones on its diagonal, a matrix with a smaller eigenvalue cannot tell its terms apart.
_SINGULAR = 1e-11


class Line(NamedTuple):
    """The coefficients, and the `inverse` of X'WX. `to_terms` turns a score into terms' changes."""

    coef: Array
    inverse: Array
    to_terms: Array


def normal_equations(scores: Scores, columns: Array) -> Array:
    """X'WX, and in a last row X'Ws. There is one curve, and each of its points is a row."""
    return np.vstack([gram(columns, scores.weight[0]), scores.signed[0] @ columns])


def solve(equations: Array, transform: Array) -> Line | None:
    """None if the scores do not tell the terms apart. The added constant gets no coefficient."""
    matrix = equations[1:-1, 1:]
    size = np.sqrt(np.maximum(np.diag(matrix), TINY))
    scaled = matrix / size / size[:, None]
    if np.linalg.eigvalsh(scaled)[0] < _SINGULAR:
        return None
    inverse = np.pad(np.linalg.inv(scaled) / size / size[:, None], (1, 0))
    return Line(inverse @ equations[-1], inverse, inverse @ np.pad(transform, (1, 0)).T)


@dataclass(frozen=True)
class LineSums:
    """`by_term` has the sum of each row's part in a term's variance, and of that part's square."""

    sums: ScoreSums
    by_term: Array

    @classmethod
    def of(cls, scores: Scores, columns: Array, line: Line) -> "LineSums":
        rows = scores.moments
        tau = (columns @ line.coef)[None]
        ones = np.ones(tau.shape)
        sums = score_sums(
            scores, lambda *_: Equations(columns, ones, tau, ones), line.inverse[None]
        )
        parts = (columns @ line.to_terms) ** 2 * (rows.shared + rows.single).T
        per_row = rows.spread(ones)
        return cls(sums, np.array([parts.sum(axis=0), per_row[0] @ parts**2]))

    def __add__(self, other: "LineSums") -> "LineSums":
        return LineSums(self.sums + other.sums, self.by_term + other.by_term)


def variances(line: Line, whole: LineSums, kinds: list[Units], reach: int) -> tuple[Array, Array]:
    """Each term's variance and degrees of freedom, for these `kinds` of unit and `Scores.reach`.

    A term that rests on few rows or groups, such as a slope that one far value sets, has little
    of the sandwich in its variance, and mostly the working model.
    """
    sums = whole.sums
    covariance = covariance_from(sums, kinds, reach, line.inverse[None])
    n_units = whole.by_term[0] ** 2 / np.maximum(whole.by_term[1], TINY)
    degrees_of_freedom = n_units + PRIOR_ROWS
    for kind, (_, (loads,)) in zip(kinds, sums.by_unit, strict=True):
        # A survey's contrasts carry a term by their masses, which follow them.
        loads = loads if kind.sampling is None else loads[kind.n_units :]
        carriers = _carriers(kind, loads / reach, line, by_row(sums), float(sums.load[0, 0]))
        n_units = np.minimum(n_units, np.minimum(covariance.n_units, carriers))
        most = np.minimum(covariance.degrees_of_freedom, np.maximum(carriers, 2))
        degrees_of_freedom = np.minimum(degrees_of_freedom, most)

    sandwich = _by_term(covariance.sandwich[0], line)
    model = _by_term(covariance.model[0], line)
    if kinds and kinds[0].sampling is not None:
        # The term itself takes one of the contrasts that carry it.
        variance = lifted(sandwich, model, np.maximum(n_units - 1, 0))
        degrees_of_freedom = np.minimum(degrees_of_freedom, np.maximum(carriers - 1, 1))
    else:
        trust = n_units / (n_units + PRIOR_UNITS)
        variance = trust * sandwich + (1 - trust) * model
    variance += (covariance.shift[0] @ line.to_terms) ** 2
    return variance[1:], degrees_of_freedom[1:]


def _by_term(covariance: Array, line: Line) -> Array:
    return np.maximum(np.sum(covariance @ line.to_terms * line.to_terms, axis=0), 0)


def _carriers(kind: Units, loads: Array, line: Line, rows: ScoreCovariance, total: float) -> Array:
    """By term: Satterthwaite's number of units, if a unit's rows share half their noise."""
    pull = loads @ line.to_terms
    pull = pull[loads[:, 0] != 0] if kind.waves is None else kind.waves @ pull
    of_one_row = rows.model[0, 0, 0] / total**2 * rows.n_units[0]
    parts = pull**2 + 4 * _by_term(rows.model[0], line) / len(pull) / max(of_one_row, TINY)
    return parts.sum(axis=0) ** 2 / np.maximum(np.sum(parts**2, axis=0), TINY)
