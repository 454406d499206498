"""Columns that a small neural network learns, for what splines of one or two covariates miss.

Its last hidden layer and its predictions join the splines in the same least squares, which has the
precision that stochastic descent lacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis
from ckt_dask.margins.lookup import Lookup, Segments
from ckt_dask.rows.subsets import fold_of
from ckt_dask.rows.tables import Rows
from ckt_dask.solvers.descent import Descent, activate

# The units in each hidden layer, and the rows, steps and first rate of the descent. A wider network
# learns more noise, and more steps take longer; set on benchmarks/margins.py.
_WIDTHS, _BATCH, _RATE = (32, 32, 32), 512, 0.015
_STEPS_PER_ROOT_ROW, _FEWEST_STEPS = 3, 200
_MOST_HELD, _FEWEST_HELD, _CHECKS = 16_384, 100, 12
# A trial gives up after so many steps. More would find a quicker wave, and slow every fit.
_TRIAL_STEPS = 120
# The standard errors by which the held-out rows must gain.
_CLEAR_GAIN = 2.8
# A category with more labels enters through the locations alone.
_MOST_LABELS = 32
# The predictions are columns so large that the hidden units' penalty leaves them free.
_FREE = 100
# So many rows' hidden units stay in the processor's cache.
_RUN = 1024


@dataclass(frozen=True)
class Network:
    """Each of `layers` is by (input, unit), with the biases as its last row.

    The inputs are the regressors, and the additive locations that `coef` gives on `basis`.
    """

    basis: MarginBasis
    coef: Array
    layers: tuple[Array, ...]

    @property
    def width(self) -> int:
        return sum(self.layers[-1].shape) - 1

    def __call__(self, matrix: Array, known: Segments | None = None) -> Array:
        inputs, (*hidden, last) = self.inputs(matrix, known), self.layers
        out = np.empty((len(matrix), self.width), np.result_type(inputs, last))
        for start in range(0, len(matrix), _RUN):
            values = inputs[start : start + _RUN]
            for layer in hidden:
                values = activate(values, layer)[0]
            np.concatenate([values, values @ last[:-1] + last[-1]], 1, out[start : start + _RUN])
        return out

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup.of(self.basis, self.coef)

    def inputs(self, matrix: Array, known: Segments | None = None) -> Array:
        parts = [self._lookup(matrix, known)]
        for term, x in zip(self.basis.terms, matrix.T, strict=True):
            if isinstance(term, Labels):
                parts += [term.columns(x)] if term.n_labels <= _MOST_LABELS else []
            elif term.scaling.cyclic:
                parts.append(np.cos(2 * np.pi * term.scaling(x)[:, None] - [0, np.pi / 2]))
            else:
                parts.append(term.scaling(x)[:, None])
        return np.hstack(parts, dtype=np.float32)


class Targets(NamedTuple):
    """What a network is to learn of some rows: `values` by (row, target), the locations first."""

    rows: Rows
    matrix: Array
    values: Array
    weight: Array
    seed: int


def is_learnable(blank: Network, lesson: Targets) -> bool:
    """Whether a short training foretells any of the targets in the held-out rows."""
    if (training := _Training.of(blank, lesson)) is None:
        return False
    n_steps = min(training.n_steps, 2 * _TRIAL_STEPS)
    return any(training.is_clear() for _ in islice(training.rounds(n_steps), _CHECKS // 2))


def train_network(blank: Network, lesson: Targets) -> Network | None:
    """Stopped early on a fold of the rows. None if that has too few."""
    if (training := _Training.of(blank, lesson)) is None:
        return None
    best, most = training.descent.layers, -np.inf
    for _ in training.rounds(training.n_steps):
        if (gain := training.gain()) > most:
            best, most = [layer.copy() for layer in training.descent.layers], gain
    # The first layer takes over the inputs' standardisation.
    first = best[0][:-1] / training.spread[:, None]
    first = np.vstack([first, best[0][-1] - training.mean @ first])
    last = _FREE * best[-1][:, : training.n_located]
    return replace(blank, layers=(first, *best[1:-1], last))


@dataclass(frozen=True)
class _Training:
    """The standardised inputs `x` and the targets `y` of some rows, and a descent on them.

    Each row has a `share` of the weight. The rows that are `judged` are not `trained` on.
    """

    x: Array
    y: Array
    share: Array
    mean: Array
    spread: Array
    trained: Array
    judged: Array
    n_located: int
    descent: Descent
    rng: np.random.Generator

    @classmethod
    def of(cls, blank: Network, lesson: Targets) -> "_Training | None":
        rows = lesson.rows
        held = fold_of(rows.units(), lesson.seed) == 0
        judged = np.flatnonzero(held)[:: held.sum() // _MOST_HELD + 1]
        if rows.group is None and rows.stretch is None:
            # Many rows can spare the few that judge, and need not spare the rest of their fold.
            held = np.zeros(len(rows), bool)
            held[judged] = True
        trained = np.flatnonzero(~held)
        if min(len(trained), len(judged)) < _FEWEST_HELD:
            return None

        x = blank.inputs(lesson.matrix)
        some = x[trained[::4]]
        mean, spread = some.mean(axis=0), some.std(axis=0).clip(0.1)
        x -= mean
        x /= spread
        y = lesson.values.astype(np.float32)
        share = (lesson.weight / lesson.weight.mean()).astype(np.float32)[:, None]
        rng = np.random.default_rng(lesson.seed)
        descent = Descent([x.shape[1], *_WIDTHS, y.shape[1]], rng)
        return cls(x, y, share, mean, spread, trained, judged, blank.coef.shape[1], descent, rng)

    @property
    def n_steps(self) -> int:
        return max(int(_STEPS_PER_ROOT_ROW * np.sqrt(len(self.trained))), _FEWEST_STEPS)

    def rounds(self, n_steps: int) -> Iterator[None]:
        """Take so many steps at a falling rate, and pause for each check."""
        size = min(_BATCH, len(self.trained) // 16)
        # Each row comes once before any comes again.
        order = np.resize(self.rng.permutation(self.trained), (n_steps, size))
        for steps in np.array_split(np.arange(n_steps), _CHECKS):
            for step in steps:
                batch = order[step]
                x, y, share = (own.take(batch, axis=0) for own in (self.x, self.y, self.share))
                self.descent.step(x, y, share / size, _RATE * (1 - step / n_steps))
            yield

    def gain(self) -> float:
        """Least squares will scale the predictions, so what counts is how well they correlate."""
        predicted, products = self._judgement()
        squares = np.sum(self.share[self.judged] * predicted**2, axis=0) + 1e-20
        return float(np.sum(products.sum(axis=0).clip(0) ** 2 / squares))

    def is_clear(self) -> bool:
        """Each location has a say, and the other targets have one together."""
        starts = np.arange(min(self.n_located + 1, self.y.shape[1]))
        says = np.add.reduceat(self._judgement()[1], starts, axis=1)
        return bool(np.any(says.sum(axis=0) > _CLEAR_GAIN * np.linalg.norm(says, axis=0)))

    def _judgement(self) -> tuple[Array, Array]:
        """By (judged row, target): the centred predictions, and their weighted products with it."""
        predicted = self.descent.predict(self.x[self.judged])
        predicted -= predicted.mean(axis=0)
        return predicted, self.share[self.judged] * predicted * self.y[self.judged]
