"""An edge's copula with a small share of strays: rows whose two ranks have nothing in common.

A family fitted to n rows cannot know that something rarer than one in n never happens. Without the
strays, one odd row gets a conditional rank of 0, and so spoils every edge above.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ckt_dask.copulas.vines.pairs import LEAST_RANK, Pair
from ckt_dask.loops.compiled import Array

# pyvinecopulib inverts these by bisection, which takes five times as long as Newton's steps.
_SLOW_TO_INVERT = ("frank", "bb1", "bb7", "bb8", "tawn")
# So many steps are taken, until the chance's normal score is this near. Then the rest are halved.
_MOST_STEPS, _NEAR, _HALVINGS = 8, 1e-4, 24
# The strays move a chance by too little to matter, once it is so many times their share.
_SWAMPED = 50


@dataclass(frozen=True)
class WithStrays:
    pair: Pair
    share: float

    def apply(self, method: str, u: Array, x: Array) -> Array:
        """As the pair's own `apply`."""
        if method == "pdf":
            return (1 - self.share) * self.pair.apply(method, u, x) + self.share
        # pyvinecopulib numbers its methods by the variable that is given.
        sought = 2 - int(method[-1])
        if method.startswith("hinv"):
            return special.ndtr(self._inverse(sought, u, x))
        return (1 - self.share) * self.pair.apply(method, u, x) + self.share * u[:, sought]

    def _inverse(self, sought: int, u: Array, x: Array) -> Array:
        """By Newton's steps between normal scores, where the function is nearly straight."""
        target = special.ndtri(u[:, sought])
        score, left = self._start(sought, u, x)
        for _ in range(_MOST_STEPS):
            if not len(left):
                return score
            trial, reached = self._tried(sought, u[left], x[left], score[left])
            slope = self.apply("pdf", trial, x[left]) * np.exp((reached**2 - score[left] ** 2) / 2)
            miss = target[left] - reached
            score[left] += np.clip(miss / (slope + 1e-300), -1, 1)
            left = left[np.abs(miss) > _NEAR]
        score[left], step = 0, -special.ndtri(LEAST_RANK)
        for _ in range(_HALVINGS if len(left) else 0):
            step /= 2
            reached = self._tried(sought, u[left], x[left], score[left])[1]
            score[left] += step * np.sign(target[left] - reached)
        return score

    def _start(self, sought: int, u: Array, x: Array) -> tuple[Array, Array]:
        """A first normal score for each row, and the rows whose score needs more work."""
        rho, normal = np.sin(np.pi / 2 * self.pair.tau(x)), special.ndtri(u)
        guess = rho * normal[:, 1 - sought] + np.sqrt(1 - rho**2) * normal[:, sought]
        if self.pair.name in _SLOW_TO_INVERT:
            return guess, np.arange(len(u))
        chance, own = u[:, sought], u.copy()
        own[:, sought] = (chance - self.share * special.ndtr(guess)) / (1 - self.share)
        ranks = self.pair.apply(f"hinv{2 - sought}", own.clip(LEAST_RANK, 1 - LEAST_RANK), x)
        is_outer = np.minimum(chance, 1 - chance) < _SWAMPED * self.share
        return special.ndtri(ranks.clip(LEAST_RANK, 1 - LEAST_RANK)), np.flatnonzero(is_outer)

    def _tried(self, sought: int, u: Array, x: Array, score: Array) -> tuple[Array, Array]:
        """The ranks with this score for the sought one, and the normal score of its chance."""
        trial = u.copy()
        trial[:, sought] = special.ndtr(score)
        chance = self.apply(f"hfunc{2 - sought}", trial, x)
        return trial, special.ndtri(chance.clip(LEAST_RANK, 1 - LEAST_RANK))
