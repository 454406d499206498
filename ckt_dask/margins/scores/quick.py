"""A variable's conditional ranks at a first look: its location and scale, by a `Smoother`.

It is the model of `margins.learning` without the shape, the calendar and the network, and takes a
twentieth of the time. It holds only for the rows that it was fitted on.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.learning.lesson import Ranked
from ckt_dask.margins.learning.transforms import increasing_functions, likeliest_mix
from ckt_dask.margins.scores.smoother import Smoothed, Smoother
from ckt_dask.margins.scores.waves import waves_of
from ckt_dask.rows.checks.quick_fit import rank_shares

# Where the covariates leave less than this share of the normal scores' variance, the scale on
# which their effects add up matters, and is worth the time to find it.
_LITTLE_LEFT = 0.3
# The noise's centre and size may bend with the location, along so many waves.
_BENDS = 4
# A fitted size is at least this part of the mean one.
_LEAST_SIZE = 1 / 3
# A cell's own size counts as far as it has more than so many rows. That of two rows would leave
# only their signs.
_PRIOR_ROWS = 10


class Placed(NamedTuple):
    """By row: where a variable lies given the covariates, and its fitted `location`.

    `rising` is a normal score, or for a tied variable a residual. `ranks` are shares.
    """

    rising: Array
    ranks: Array
    location: Array


def place_quickly(
    variable: Ranked, first_fit: Smoothed, smoother: Smoother
) -> tuple[Placed, Array]:
    """`first_fit` is that of the variable's normal scores.

    Also gives the effects' sizes by (level or size of the noise, direction), as in `Smoothed`.
    """
    response, (residual, _, of_level) = variable.scores, first_fit
    if not len(smoother.basis.modifiers):
        return Placed(residual, variable.ranks, np.zeros(len(response))), of_level[None]
    if not variable.tied and residual.var() < _LITTLE_LEFT * response.var():
        response = _likeliest_response(variable, first_fit.kept, smoother)
        residual, _, of_level = smoother.smoothed(response)
    # Rounding must not give the rows of one cell an order.
    location = (response - residual).round(9)
    along_location = _Bends(location)
    residual = along_location.less(residual)
    if variable.tied:
        return Placed(residual, variable.ranks, location), of_level[None]

    size = np.abs(residual)
    unexplained, _, of_size = smoother.smoothed(size)
    scale = size - along_location.less(unexplained)
    scale = smoother.with_cells_shrunk(scale, _PRIOR_ROWS)
    ranks = rank_shares(residual / np.maximum(scale, _LEAST_SIZE * size.mean() + 1e-300))
    return Placed(special.ndtri(ranks), ranks, location), np.array([of_level, of_size])


def _likeliest_response(variable: Ranked, kept: Array, smoother: Smoother) -> Array:
    """The increasing function of the variable whose noise is most nearly normal."""
    functions, slopes, counts = increasing_functions(variable, np.ones(len(variable.ranks)))
    centred = smoother.centred(functions.T)
    effects = smoother.effects(centred)
    unexplained = centred @ centred.T - (kept * effects) @ effects.T
    # More than the rounding of the effects, so that it stays positive.
    unexplained += 1e-6 * len(functions) * np.eye(len(unexplained))
    response = functions @ likeliest_mix(unexplained, slopes, counts)
    return response / response.std()


class _Bends:
    """Least squares on the slowest waves of a location's rank."""

    def __init__(self, location: Array) -> None:
        waves = waves_of(rank_shares(location), min(_BENDS, len(location) // 20))
        self._waves = waves - waves.mean(axis=1, keepdims=True, dtype=float)
        self._gram = self._waves @ self._waves.T + 1e-6 * np.eye(len(waves))

    def less(self, residual: Array) -> Array:
        return residual - np.linalg.solve(self._gram, self._waves @ residual) @ self._waves
