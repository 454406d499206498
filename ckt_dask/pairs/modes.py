"""The three ways to choose pairs of rows, as users name them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.checks import check_choice, check_count, check_widths
from ckt_dask.loops.listing import KERNELS

Widths = str | float | Sequence[float]


@dataclass(frozen=True)
class AllPairs:
    """Every pair of rows with a nonzero kernel weight (the paper's Algorithm 1).

    Parameters
    ----------
    bandwidth : "auto", number, or one number per numeric covariate
        Half-width of the kernel's support, in Z's units (days for dates).
    kernel : "epanechnikov", "triangular", "uniform" or "gaussian"
    min_lag : int
        Keep only pairs more than this many rows apart in the input.
    """

    bandwidth: Widths = "auto"
    kernel: str = "epanechnikov"
    min_lag: int = 0

    def __post_init__(self) -> None:
        check_widths("bandwidth", self.bandwidth)
        check_choice("kernel", self.kernel, KERNELS)
        check_count("min_lag", self.min_lag, 0)


@dataclass(frozen=True)
class ConsecutivePairs:
    """Rows (1, 2), (3, 4), ... as they come, if their kernel weight is nonzero (Algorithm 8).

    `bandwidth` and `kernel` are as in `AllPairs`.
    """

    bandwidth: Widths = "auto"
    kernel: str = "epanechnikov"

    def __post_init__(self) -> None:
        check_widths("bandwidth", self.bandwidth)
        check_choice("kernel", self.kernel, KERNELS)


@dataclass(frozen=True)
class NearbyPairs:
    """Order the rows by z, and pair each with the next `k` eligible rows at weight 1.

    Parameters
    ----------
    k : "auto" or int
    max_distance : "auto", None, number, or one number per numeric covariate
        Drop pairs that are further apart than this. None sets no limit.
    min_lag : int
        Keep only pairs more than this many rows apart in the input.
    """

    k: str | int = "auto"
    max_distance: Widths | None = "auto"
    min_lag: int = 0

    def __post_init__(self) -> None:
        check_count("k", self.k, 1, ["auto"])
        check_widths("max_distance", self.max_distance, ("auto", None))
        check_count("min_lag", self.min_lag, 0)


Mode = AllPairs | ConsecutivePairs | NearbyPairs
MODES: dict[str, type[Mode]] = {
    "nearby": NearbyPairs,
    "all": AllPairs,
    "consecutive": ConsecutivePairs,
}


def as_mode(pairs: Any) -> Mode:
    if isinstance(pairs, Mode):
        return pairs
    check_choice("pairs", pairs, list(MODES))
    return MODES[pairs]()


def as_seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    check_count("random_state", random_state, 0, [None])
    return int(random_state)
