"""The posterior mean of a smooth curve plus a few landmarks: jumps, ramps and bumps.

A spline has one smoothness everywhere, and a search for jumps stakes everything on its best guess.
Here a Gibbs sampler averages over the smoothness, and over the landmarks' number, kinds and places.
The coefficients are normal, and so are integrated out. It is for one covariate.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ckt_dask.curves.spline_basis import SplineBasis
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.tables import Points, Records

# A jump is placed to within a bin, and the cost grows with the square of their number.
_MOST_BINS, _MOST_MODES = 512, 30

# The prior. A wider one follows more shapes and more noise; benchmarks/curves.py set it.
# There is room for so many landmarks, and each place stays empty with this probability.
_SLOTS, _EMPTY = 4, 0.75
# The shares of jumps, ramps and bumps; the widths of the last two; the deviation of their heights.
_KINDS, _WIDTHS, _SIZE = (0.4, 0.3, 0.3), (0.015, 0.03, 0.06, 0.12, 0.24), 0.5
# The smooth part's deviation, the mode at which its spectrum starts to fall, and how fast it does.
_AMPLITUDES, _REACHES, _DECAYS = (0.02, 0.08, 0.2), (0.7, 1.5, 3, 6), (1.25, 2.5, 10)
# The deviation of a trend, which all but the faintest spectra have besides.
_LINE = 0.1
# No curve is quite one of the prior's, so the data count for a little less than they are worth.
_TRUST = 0.8


def fit_landmarks(records: Records, basis: SplineBasis, n_sweeps: int) -> tuple[Points, Array]:
    """Tau at some points. The weights of one level's `records` are the precisions of their taus."""
    bins = _binned(records).scaled(_TRUST)
    modes = basis.columns(bins)[:, :_MOST_MODES]
    shapes, log_prior = _landmarks(basis.scaled(bins)[0])
    model = _Model.of(bins, modes, shapes, log_prior)
    generator, spectra = np.random.default_rng(0), _spectra(modes.shape[1])
    slots, total = np.full(_SLOTS, -1), np.zeros(len(bins))
    n_warm = n_sweeps // 6
    spectrum = spectra[_draw(model.spectrum_odds(slots[:0], spectra), generator)]
    for sweep in range(n_warm + n_sweeps):
        for slot in range(_SLOTS):
            others = np.delete(slots, slot)
            odds, tau = model.landmark_odds(others[others >= 0], spectrum)
            slots[slot] = _draw(odds, generator) - 1
            total += tau * (sweep >= n_warm)
        spectrum = spectra[_draw(model.spectrum_odds(slots[slots >= 0], spectra), generator)]
    return Points(bins.level, bins.z), np.clip(total / n_sweeps / _SLOTS, -1, 1)


@dataclass(frozen=True)
class _Model:
    """`columns` has the modes and then the landmarks, by (column, bin).

    `gram` and `target` are their weighted products with each other and with tau.
    """

    columns: Array
    gram: Array
    target: Array
    n_modes: int
    log_prior: Array

    @classmethod
    def of(cls, bins: Records, modes: Array, shapes: Array, log_prior: Array) -> "_Model":
        columns = np.vstack([modes.T, shapes])
        scaled = columns * np.sqrt(bins.weight)
        return cls(columns, scaled @ scaled.T, columns @ bins.signed, modes.shape[1], log_prior)

    def _posterior(self, chosen: Array, spectra: Array) -> tuple[Array, Array, Array]:
        """The columns in use, and for each spectrum their prior and posterior precisions."""
        used = np.append(np.arange(self.n_modes), self.n_modes + chosen)
        prior = np.hstack([spectra, np.full((len(spectra), len(chosen)), _SIZE**-2)])
        return used, prior, self.gram[np.ix_(used, used)] + prior[:, None] * np.eye(len(used))

    def spectrum_odds(self, chosen: Array, spectra: Array) -> Array:
        """The probability of each spectrum, given these landmarks."""
        used, prior, precision = self._posterior(chosen, spectra)
        # Bordered by the target, a Cholesky factor's last row is the whitened target.
        bordered = np.pad(precision, ((0, 0), (0, 1), (0, 1)))
        bordered[:, -1, :-1], bordered[:, -1, -1] = self.target[used], 1e300
        root = np.linalg.cholesky(bordered)
        volume = 2 * np.log(np.diagonal(root, axis1=1, axis2=2)[:, :-1]) - np.log(prior)
        return _normalised((root[:, -1, :-1] ** 2 - volume).sum(axis=1) / 2)

    def landmark_odds(self, others: Array, spectrum: Array) -> tuple[Array, Array]:
        """The probability of no further landmark and then of each, and the mean tau over them."""
        used, _, (precision,) = self._posterior(others, spectrum[None])
        whitener, rest = np.linalg.inv(np.linalg.cholesky(precision)), slice(self.n_modes, None)
        overlap, fitted = whitener @ self.gram[used, rest], whitener @ self.target[used]
        new = np.diagonal(self.gram)[rest] - np.einsum("ij,ij->j", overlap, overlap)
        information, pull = np.maximum(new, 0) + _SIZE**-2, self.target[rest] - fitted @ overlap
        evidence = (pull * pull / information - np.log(information * _SIZE**2)) / 2
        odds = _normalised(np.append(np.log(_EMPTY / (1 - _EMPTY)), evidence + self.log_prior))
        sizes = odds[1:] * pull / information
        coef = (fitted - overlap @ sizes) @ whitener
        return odds, coef @ self.columns[used] + sizes @ self.columns[rest]


def _binned(records: Records) -> Records:
    """Neighbouring records merged, in the order of z."""
    records = records.take(np.argsort(records.z[:, 0], kind="stable"))
    starts = np.arange(0, len(records), -(-len(records) // _MOST_BINS))
    weight, signed, count, moment = (
        np.add.reduceat(x, starts)
        for x in (records.weight, records.signed, records.count, records.weight * records.z[:, 0])
    )
    return Records(records.level[starts], (moment / weight)[:, None], weight, signed, count)


def _landmarks(u: Array) -> tuple[Array, Array]:
    """Their shapes by (landmark, bin), for bins at `u` in [0, 1], and their log probabilities."""
    jumps = np.triu(np.ones((len(u), len(u)))) - 0.5
    shapes, priors = [jumps], [np.full(len(u), _KINDS[0] / len(u))]
    for width in _WIDTHS:
        places = np.linspace(0, 1, round(1.5 / width) + 1)
        ramps = np.tanh((u - places[:, None]) / width)
        shapes += [ramps / 2, 1 - ramps**2]
        priors += [np.full(len(places), share / len(places) / len(_WIDTHS)) for share in _KINDS[1:]]
    return np.vstack(shapes), np.log(np.concatenate(priors))


def _spectra(n_modes: int) -> Array:
    """The prior precision of each mode, by (spectrum, mode). The first two make a line."""
    turns, spectra = np.arange(1, n_modes), []
    for amplitude, reach, decay in product(_AMPLITUDES, _REACHES, _DECAYS):
        power = (1 + (turns / reach) ** 2 / decay) ** -decay
        variance = amplitude**2 * power / power.sum()
        variance[0] += _LINE**2 * (amplitude > _AMPLITUDES[0])
        spectra.append(np.append(1.0, 1 / variance))
    return np.array(spectra)


def _normalised(log_odds: Array) -> Array:
    odds = np.exp(log_odds - log_odds.max())
    return odds / odds.sum()


def _draw(odds: Array, generator: np.random.Generator) -> int:
    return int(np.searchsorted(np.cumsum(odds)[:-1], generator.random()))
