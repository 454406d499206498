"""The cycles of a clock among the regressors. No spline could follow decades of seasons."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.midranks import midranks
from ckt_dask.rows.tables import Rows

# In days: a year, a week and a day.
_CALENDAR = 365.2425, 7.0, 1.0
# A peak of the periodogram counts at so many times the power around it. Noise reaches that at one
# frequency in some hundred million.
_PEAK, _MOST_PEAKS = 30.0, 3
_FEWEST_TURNS, _MOST_STEPS, _FINER = 4, 2**17, 8


def with_calendar(regressors: Regressors, rows: Rows) -> Regressors:
    """With the cycles that these rows go through, and with whether time is adjusted for."""
    if regressors.alone or not (regressors.dates or rows.time is not None):
        return regressors
    matrix, cycles = regressors(rows), list[tuple[int, float]]()
    nuisance = range(regressors.n_covariates, len(regressors.names))
    numbers = [j for j in nuisance if not (regressors.n_labels[j] or regressors.periods[j])]
    clocks = [j for j in numbers if j in regressors.dates or _follows(matrix[:, j], rows.time)]
    for j in sorted({*regressors.dates, *clocks}):
        x = matrix[:, j]
        known = [p for p in _CALENDAR if np.ptp(x) >= 2 * p and np.ptp(x % p) > p / 4]
        known = known if j in regressors.dates else []
        cycles += [(j, p) for p in (_with_peaks(known, x, rows.y) if j in clocks else known)]
    return replace(regressors, cycles=tuple(cycles), clocked=bool(clocks))


def _follows(x: Array, time: Array | None) -> bool:
    if time is None:
        return False
    steps = np.diff(x[np.argsort(time)])
    return bool((steps >= 0).all() and np.mean(steps > 0) > 0.1)


def _with_peaks(periods: list[float], x: Array, y: Array) -> list[float]:
    """And the periods at which a variable's periodogram peaks, unless they are overtones."""
    if len(distinct := np.unique(x)) < 16 * _FEWEST_TURNS:
        return periods
    span = np.ptp(distinct)
    step = max(np.quantile(np.diff(distinct), 0.1), span / _MOST_STEPS)
    place, ranks = np.rint((x - x.min()) / step).astype(np.int64), midranks(y)
    length = fft.next_fast_len(_FINER * int(place.max() + 1))
    series = [np.bincount(place, own - own.mean()) for own in ranks.T]
    power = np.abs(fft.rfft(series, length)) ** 2
    around = ndimage.median_filter(power[:, ::_FINER], (1, 61), mode="mirror").repeat(
        _FINER, axis=1
    )
    turns, total = fft.rfftfreq(length, step) * span, power.sum(axis=0)
    peaks = (total == ndimage.maximum_filter1d(total, 4 * _FINER)) & (turns >= _FEWEST_TURNS)
    peaks &= (power > _PEAK * around[:, : len(total)]).any(axis=0)
    found = list(periods)
    for own in sorted(turns[np.flatnonzero(peaks)[np.argsort(-total[peaks])[:_MOST_PEAKS]]]):
        if all(abs(own - round(own * p / span) * span / p) > 1.5 for p in found):
            found.append(float(span / own))
    return found
