"""Folds and subsamples of the rows. A pair is in one when both of its rows are."""

import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.hashing import uniforms, within

N_FOLDS = 5
# The name of the subset that holds every row.
ALL = "all"


@lru_cache(4096)
def salt_for(seed: int, purpose: str, member: int = 0) -> np.uint64:
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), member])
    return sequence.generate_state(1, np.uint64)[0]


@dataclass(frozen=True)
class Subset:
    """The units whose hash lies in [low, low + width), modulo 1."""

    salt: np.uint64
    low: float
    width: float

    def complement(self) -> "Subset":
        return Subset(self.salt, (self.low + self.width) % 1, 1 - self.width)

    def members(self, units: Array) -> Array:
        return within(units, self.salt, self.low, self.width)


EVERYONE = Subset(np.uint64(0), 0.0, 1.0)


def subsample(seed: int, purpose: str, member: int, share: float) -> Subset:
    return Subset(salt_for(seed, purpose, member), 0.0, float(share))


def fold_names(fold: int) -> tuple[str, str]:
    return f"training {fold}", f"held out {fold}"


def member_name(member: int) -> str:
    return f"member {member}"


def equal_parts(salt: np.uint64, n_parts: int) -> list[Subset]:
    return [Subset(salt, part * (1 / n_parts), 1 / n_parts) for part in range(n_parts)]


def fold_of(units: Array, seed: int, n_folds: int = N_FOLDS, even: bool = False) -> Array:
    """The number of each unit's fold: the one of `folds` that holds it out.

    If the `units` are all there are, the folds can be made `even` in their numbers of them.
    """
    draws = uniforms(units, salt_for(seed, "folds"))
    if not even:
        return (draws * n_folds).astype(np.int64)
    distinct, place = np.unique(draws, return_inverse=True)
    return place * n_folds // len(distinct)


def folds(seed: int) -> dict[str, Subset]:
    """Each fold's training rows and its held-out rows, by name."""
    subsets: dict[str, Subset] = {}
    for fold, held_out in enumerate(equal_parts(salt_for(seed, "folds"), N_FOLDS)):
        subsets.update(zip(fold_names(fold), (held_out.complement(), held_out), strict=True))
    return subsets


def member_subsamples(seed: int, n_members: int, share: float) -> dict[str, Subset]:
    """The rows that each member of an ensemble sees, by name."""
    return {member_name(i): subsample(seed, "member", i, share) for i in range(n_members)}
