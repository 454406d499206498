"""A linear model of the measure, from pairs: its estimating equations, and their covariance.

A pair's columns are the mean of its two rows', so that the model holds however far apart they lie.
The sums here add over tiles. Their first column is a constant, which the variance needs whether or
not the formula has one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.model.variance import Fit, ScoreCovariance, crossed, of_units, restoring
from ckt_dask.pairs.scores import TINY, UnitSums

# As in `variance`: what the working model counts as, for a coefficient and for its own scale.
_PRIOR_UNITS, _PRIOR_ROWS = 10.0, 30.0


class Line(NamedTuple):
    """The coefficients, the inverse of their equations' matrix, and that matrix's own corner.

    `to_terms` turns a score into the change in each term's coefficient.
    """

    coef: Array
    inverse: Array
    total: float
    to_terms: Array


def solve(matrix: Array, target: Array, transform: Array) -> Line | None:
    """None if the pairs do not tell the terms apart. The added constant gets no coefficient."""
    own = (matrix + matrix.T)[1:, 1:] / 2
    size = np.sqrt(np.maximum(np.diag(own), TINY))
    if np.linalg.eigvalsh(own / size / size[:, None])[0] < 1e-11:
        return None
    inverse = np.pad(np.linalg.inv(own / size / size[:, None]) / size / size[:, None], (1, 0))
    to_terms = inverse @ np.pad(transform, (1, 0)).T
    return Line(inverse @ target, inverse, float(matrix[0, 0]), to_terms)


@dataclass(frozen=True)
class RowSquares:
    """Over some rows: the `sandwich`, the working `model`, and by coefficient what sets its df.

    `spread` has the sum of each row's share in a variance, and of that share's square.
    """

    sandwich: Array
    model: Array
    spread: Array

    @classmethod
    def of(
        cls, scores: Array, loads: Array, noise: Array, informative: Array, line: Line
    ) -> "RowSquares":
        """By (column, row). `loads` are columns times weights; `noise` is the variance per load."""
        leverage = np.sum(line.inverse @ loads * loads, axis=0) / np.maximum(loads[0], TINY)
        pull = line.to_terms.T @ loads
        pull[0] = loads[0] / line.total
        shares = pull * pull * noise
        spread = np.array([shares.sum(axis=1), shares * shares @ (1 / informative)])
        return cls(scores * restoring(leverage, 2) @ scores.T, loads * noise @ loads.T, spread)

    def __add__(self, other: "RowSquares") -> "RowSquares":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return RowSquares(*(one + two for one, two in both))


class Units(NamedTuple):
    """Groups or stretches of time, with their scores and loads by (unit, column)."""

    kind: UnitSums
    scores: Array
    loads: Array


def variances(
    line: Line, rows: RowSquares, pairs: Array, units: list[Units], shift: Array
) -> tuple[Array, Array]:
    """Each term's variance, and its degrees of freedom.

    `pairs` is the sum of the pairs' own squared scores, which their two rows have each counted.
    `shift` is the score of what the margins leave over.
    """
    inverse, sandwich = line.inverse, rows.sandwich - pairs
    n_rows = rows.spread[0] ** 2 / np.maximum(rows.spread[1], TINY)
    ratio = max(sandwich[0, 0], 0) / max(rows.model[0, 0], TINY)
    scale = max(ratio, (n_rows[0] * ratio + _PRIOR_ROWS) / (n_rows[0] + _PRIOR_ROWS))
    alone = ScoreCovariance(
        sandwich[None], scale * rows.model[None], n_rows[:1], n_rows[:1] + _PRIOR_ROWS, shift[None]
    )
    whole, n_units, freedom = alone, n_rows, n_rows + _PRIOR_ROWS
    if units:
        fit = Fit(np.full((1, 1), line.total), inverse[None], None)
        each = [
            of_units(u.kind, u.scores[None], u.loads[None], 2, pairs, alone, fit) for u in units
        ]
        whole = crossed(each, alone)
        # A term that few units carry, such as one of a few treated groups, rests on those alone.
        fewest = np.min([_carriers(own, line, alone) for own in units], axis=0)
        n_units = np.minimum(np.minimum(whole.n_units, fewest), n_rows)
        freedom = np.minimum(whole.degrees_of_freedom, np.maximum(fewest, 2))
    seen, modelled = (_by_term(own[0], line) for own in (whole.sandwich, whole.model))
    trust = n_units / (n_units + _PRIOR_UNITS)
    return trust * seen + (1 - trust) * modelled + (shift @ line.to_terms) ** 2, freedom


def _by_term(covariance: Array, line: Line) -> Array:
    return np.maximum(np.sum(covariance @ line.to_terms * line.to_terms, axis=0), 0)


def _carriers(units: Units, line: Line, rows: ScoreCovariance) -> Array:
    """By coefficient: Satterthwaite's degrees of freedom, if a unit's rows share some noise."""
    pull = units.loads @ line.to_terms
    if units.kind.waves is not None:
        pull = units.kind.waves @ pull
    by_row = _by_term(rows.model[0], line)
    each_row = by_row / len(pull) * line.total**2 / max(rows.model[0, 0, 0], TINY) / rows.n_units[0]
    shares = (pull / 2) ** 2 + 4 * each_row
    return shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), TINY)
