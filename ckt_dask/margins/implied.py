"""How the tau of tied variables moves with their margins alone.

Two binary variables with one copula have a lower tau where either is rare. That follows the two
locations, which mix all the covariates, so no sum of each covariate's own effect could show it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import POWERS, SIGNED
from ckt_dask.margins.learning.location import Ranked, classes_of, latent_cuts
from ckt_dask.margins.model import Conditional, Margin, Margins
from ckt_dask.margins.quantiles import thinned_bases
from ckt_dask.measures.ties import rule_weights
from ckt_dask.model.curves.extended import logit
from ckt_dask.model.curves.waves import WaveBasis
from ckt_dask.pairs.scores import Scores
from ckt_dask.rows.disclosure.places import FEWEST_SHARING, Places
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.solvers.design import RUN_ROWS
from ckt_dask.solvers.smoothing import VAGUE

_GRID, _FINE = 13, 200
_GRID_ENDS = np.array([0.002, 0.998])
# The column's plausible coefficient, which is 1 for a Gaussian copula.
_PLAUSIBLE = 1.2


@dataclass(frozen=True)
class ImpliedBasis:
    """The columns of `waves`, and one for the logit of the tau that a Gaussian copula implies.

    `table` has that by the two locations, on their `grids`. The `model` gives those with any
    columns to adjust for at their `typical` values. `removed` is as in a WaveBasis.
    """

    waves: WaveBasis
    model: Margins
    typical: Array
    grids: Array
    table: Array
    removed: Array

    @classmethod
    def of(
        cls, waves: WaveBasis, kept: set[int], model: Margins, rows: Rows, scores: Scores, rule: str
    ) -> "ImpliedBasis":
        """From the `rows` as they were read, and their `scores`. They pair on what is `kept`."""
        bare = _locations_to_keep(model, rows)
        locations, nuisance = (
            bare(rows)[1],
            np.empty((1, 0)) if rows.nuisance is None else rows.nuisance,
        )
        low, high = np.transpose([Places.of(own).quantiles(_GRID_ENDS) for own in locations.T])
        grids = np.linspace(low - 0.01, high + 0.01, _GRID).T
        cuts = []
        for y, location, grid, tied in zip(rows.y.T, locations.T, grids, model.tied, strict=True):
            own = latent_cuts(classes_of(Ranked.of(y).ranks), location * tied, rows.weights)
            cuts.append(own - tied * grid[:, None])
        typical = np.array([_middle_place(column) for column in nuisance.T])
        basis = cls(waves, bare, typical, grids, np.empty(0), np.zeros(len(waves.means)))
        points, weight, tau = scores.points, scores.weight[0], scores.mean_tau[0]
        angle = np.pi / 2 * np.clip(tau, -0.9, 0.9)
        # With ties, tau is not the copula's own.
        first = replace(basis, table=_taus(cuts, np.sin(angle), rule))._implied(points)
        angle = np.clip(
            angle * abs(tau) / (abs(np.average(first, weights=weight)) + 1e-9), -1.4, 1.4
        )
        # So scaled that the penalty which every coefficient has is this one's prior.
        table = logit(_taus(cuts, np.sin(angle), rule).clip(-0.95, 0.95)) * _PLAUSIBLE * VAGUE**0.5
        basis = replace(basis, table=table)
        explained = waves.explained(basis._implied(points)[:, None], kept, points, weight)
        return replace(basis, removed=explained[:, 0])

    def _implied(self, points: Points) -> Array:
        n_axes, codes = self.waves.waves.n_axes, self.waves.waves.codes
        parts = points.z[:, :n_axes], codes[points.level], np.tile(self.typical, (len(points), 1))
        locations = Conditional(self.model, np.hstack(parts), np.empty(0)).locations
        inside = np.nan_to_num(locations).clip(self.grids[:, 0], self.grids[:, -1])
        return RegularGridInterpolator(tuple(self.grids), self.table)(inside)

    def columns(self, points: Points) -> Array:
        own = self._implied(points) - self.waves.raw(points) @ self.removed
        return np.column_stack([self.waves.columns(points), own])

    @property
    def owners(self) -> Array:
        return np.vstack([self.waves.owners, [len(self.waves.waves), -1]])

    @property
    def turns(self) -> Array:
        return np.append(self.waves.turns, 1)

    def roughness(self) -> Array:
        return np.pad(self.waves.roughness(), [(0, 0), (0, 1)])

    def slopes(self) -> Array:
        return np.append(self.waves.slopes(), False)

    def plausible_sizes(self) -> Array:
        return self.waves.plausible_sizes()


def _locations_to_keep(model: Margins, rows: Rows) -> Margins:
    """Without the variables' values, or the effect of a label that under five rows have."""
    matrix = model.regressors.with_cycles(model.regressors(rows))
    n_rows = np.zeros(model.basis.roughness().shape[1], np.int64)
    for start in range(0, len(matrix), RUN_ROWS):
        n_rows += np.count_nonzero(model.basis.columns(matrix[start : start + RUN_ROWS]), axis=0)

    def kept(coef: Array) -> Array:
        coef = coef.copy()
        coef[np.flatnonzero(n_rows[: len(coef)] < FEWEST_SHARING)] = 0
        return coef

    margins = tuple(Margin(own.values[:0], None, kept(own.coef)) for own in model.margins)
    network = model.network and replace(model.network, coef=kept(model.network.coef))
    return thinned_bases(replace(model, margins=margins, network=network))


def _middle_place(column: Array) -> float:
    return float(np.quantile(Places.of(column)(column), 0.5, method="lower"))


def _taus(cuts: list[Array], rho: float, rule: str) -> Array:
    """Of two standard normals, for each row of the first one's cuts and each of the second's."""
    steps = np.linspace(-5, 5, _FINE + 1)
    ends = [np.pad(own, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)) for own in cuts]
    # By (place, step of the first normal, class): its chance, and the second's given that step.
    first = np.diff(special.ndtr(ends[0][:, None].clip(steps[:-1, None], steps[1:, None])))
    middles = (steps[1:, None] + steps[:-1, None]) / 2
    second = np.diff(special.ndtr((ends[1][:, None] - rho * middles) / np.sqrt(1 - rho**2)))
    chances = first.mT[:, None] @ second
    one, other = (np.sign(np.subtract.outer(*[np.arange(1.0 * n)] * 2)) for n in chances.shape[2:])
    each = [np.sum(chances * (one**a @ chances @ other.T**b), axis=(2, 3)) for a, b in POWERS]
    sums = np.stack(each, axis=2)
    return sums[..., SIGNED] / np.maximum(np.sum(sums * rule_weights(rule, sums), axis=2), 1e-12)
