"""One number to sort by, for several covariates."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ckt_dask.loops.cells import OFF_GRID
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms
from ckt_dask.loops.ordering import hilbert_keys
from ckt_dask.loops.searching import ranks_between
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.support import quantiles
from ckt_dask.rows.survey import Sample, Survey
from ckt_dask.rows.tables import Rows

_KEY_BITS = 52  # what a float holds exactly
_LABEL_BITS = 34
_ROWS_PER_POINT = 6
_MIXED_LUMPS = 16
_KNOTS = np.linspace(0, 1, 257)


@dataclass(frozen=True)
class HilbertKey:
    """Orders by the discrete covariates, then along a Hilbert curve through the others' ranks.

    With a `jitter`, each rank moves by up to that share of the rows, by a hash of the position.
    Rows with a `match` are ordered by that first.
    """

    discrete: dict[int, Array]
    knots: dict[int, Array]
    jitter: float = 0.0

    @classmethod
    def of(cls, survey: Survey, k: int) -> "HilbertKey":
        """A covariate counts as discrete while each combination of values still has many rows."""
        discrete, rows = (
            {},
            min(survey.n_rows / np.count_nonzero(survey.support.rows), survey.stratum_rows),
        )
        # With no continuous covariate to search along, a handful of rows at each point will do.
        enough = k
        if 0 < prod(map(len, survey.support.values)) * _ROWS_PER_POINT < rows:
            enough = min(k, _ROWS_PER_POINT)
        for axis, values in sorted(enumerate(survey.support.values), key=lambda item: len(item[1])):
            if len(values) and rows / len(values) > enough:
                discrete[axis], rows = values, rows / len(values)
        sample = survey.sample
        others = [axis for axis in range(sample.z.shape[1]) if axis not in discrete]
        return cls(
            discrete, {a: quantiles(sample.z[:, a], sample.stands_for, _KNOTS) for a in others}
        )

    @classmethod
    def mixing(cls, sample: Sample, n_places: float) -> "HilbertKey":
        """For rows that come in lumps at `n_places` points, and may not pair within a lump.

        In plain order a row would meet only the next lump. This mixes a dozen or so.
        """
        n_axes = sample.z.shape[1]
        jitter = min((_MIXED_LUMPS / n_places) ** (1 / n_axes) / 2, 0.1 * n_axes)
        knots = {a: quantiles(sample.z[:, a], sample.stands_for, _KNOTS) for a in range(n_axes)}
        return cls({}, knots, min(max(jitter, 1.5 / n_places), 0.5))

    def __call__(self, z: Array, position: Array, match: Array | None = None) -> Array:
        key, used = np.zeros(len(z), np.int64), 1
        for axis, values in self.discrete.items():
            # A rare value is not listed, and may lie beyond the last one that is.
            key = key * len(values) + np.searchsorted(values[:-1], z[:, axis])
            used *= len(values)
        n_axes, room = max(len(self.knots), 1), _KEY_BITS - used.bit_length()
        bits = min(room // n_axes, 40 // n_axes + 1)
        if match is not None:
            bits = max((room - _LABEL_BITS) // n_axes, 1)
            key += (match & (1 << max(room - bits * n_axes, 0)) - 1) * used
        if not self.knots:
            return key.astype(float)
        grid = np.empty((len(self.knots), len(z)), np.int64)
        for row, (axis, knots) in enumerate(self.knots.items()):
            column = np.ascontiguousarray(z[:, axis])
            top = 2.0**bits - 1
            ranks = ranks_between(column, knots, _KNOTS * top)
            if self.jitter:
                draw = uniforms(position.view(np.uint64), salt_for(0, "jitter", axis))
                # Reflected at both ends.
                ranks = top - np.abs(top - np.abs(ranks + (2 * draw - 1) * self.jitter * top))
            grid[row] = ranks + OFF_GRID
        return ((key << bits * len(grid)) + hilbert_keys(grid, bits)).astype(float)


def add_key(rows: Rows, key: HilbertKey) -> Rows:
    return replace(rows, key=key(rows.z, rows.position, rows.match))
