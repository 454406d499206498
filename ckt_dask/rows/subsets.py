"""Folds and subsamples of the rows. A pair is in one when both of its rows are."""

import zlib
from dataclasses import dataclass

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import narrow

N_FOLDS = 5


def salt(seed: int, purpose: str, member: int = 0) -> np.uint64:
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), member])
    return sequence.generate_state(1, np.uint64)[0]


@dataclass(frozen=True)
class Subset:
    """The units whose hash, for each (salt, low, width), lies in [low, low + width) modulo 1."""

    draws: tuple[tuple[np.uint64, float, float], ...] = ()

    def __and__(self, other: "Subset") -> "Subset":
        return Subset(self.draws + other.draws)

    @property
    def share(self) -> float:
        return float(np.prod([width for _, _, width in self.draws]))

    def members(self, units: Array) -> Array:
        member = np.ones(len(units), bool)
        for draw in self.draws:
            narrow(member, units, *draw)
        return member


EVERYONE = Subset()


def subsample(seed: int, purpose: str, member: int, share: float) -> Subset:
    return Subset(((salt(seed, purpose, member), 0.0, float(share)),))


def folds(seed: int, repeats: int = 1) -> list[Subset]:
    """Each fold's training rows, then its held-out rows, in turn."""
    width, subsets = 1 / N_FOLDS, []
    for repeat in range(repeats):
        drawn = salt(seed, "folds", repeat)
        for fold in range(N_FOLDS):
            subsets.append(Subset(((drawn, (fold + 1) * width % 1, 1 - width),)))
            subsets.append(Subset(((drawn, fold * width, width),)))
    return subsets
