"""The ways to choose pairs of rows, as users name them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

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

    Examples
    --------
    >>> from ckt_dask import AllPairs, make_pairs
    >>> z, y = [0.0, 0.1, 0.2, 0.9], [[1, 1], [2, 3], [3, 2], [4, 4]]
    >>> make_pairs(z, y, AllPairs(bandwidth=0.5)).sign.compute().tolist()
    [1, 1, -1]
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

    The paper's pairs for independent data: no two share a row, and no row has to move.

    Parameters
    ----------
    bandwidth, kernel : as in `AllPairs`

    Examples
    --------
    >>> from ckt_dask import ConsecutivePairs, make_pairs
    >>> z, y = [0.0, 0.1, 0.2, 0.9], [[1, 1], [2, 3], [3, 2], [4, 4]]
    >>> make_pairs(z, y, ConsecutivePairs(bandwidth=0.5)).sign.compute().tolist()
    [1]
    """

    bandwidth: Widths = "auto"
    kernel: str = "epanechnikov"

    def __post_init__(self) -> None:
        check_widths("bandwidth", self.bandwidth)
        check_choice("kernel", self.kernel, KERNELS)


@dataclass(frozen=True)
class NearbyPairs:
    """Order the rows by z, and pair each with the next `k` eligible rows at weight 1.

    This stands in for the paper's Algorithm 1, with a window that follows the rows' density.

    Parameters
    ----------
    k : "auto" or int
        The later rows that each row pairs with.
    max_distance : "auto", None, number, or one number per numeric covariate
        Drop pairs that are further apart than this. None sets no limit.
    min_lag : int
        Keep only pairs more than this many rows apart in the input.

    Examples
    --------
    >>> from ckt_dask import NearbyPairs, make_pairs
    >>> z, y = [0.0, 0.1, 0.2, 0.9], [[1, 1], [2, 3], [3, 2], [4, 4]]
    >>> make_pairs(z, y, NearbyPairs(k=1, max_distance=None)).sign.compute().tolist()
    [1, -1, 1]
    """

    k: str | int = "auto"
    max_distance: Widths | None = "auto"
    min_lag: int = 0

    def __post_init__(self) -> None:
        check_count("k", self.k, 1, ["auto"])
        check_widths("max_distance", self.max_distance, ("auto", None))
        check_count("min_lag", self.min_lag, 0)


@dataclass(frozen=True)
class BlockwisePairs:
    """Nearby pairs within each run of about 250,000 rows of the input.

    No row is shuffled or held, so the rows need not fit in memory. The input's order must be
    unrelated to the two variables, given z: a fit refuses runs that differ.

    Parameters
    ----------
    k, max_distance : as in `NearbyPairs`

    Examples
    --------
    >>> from ckt_dask import BlockwisePairs, make_pairs
    >>> z, y = [0.0, 0.1, 0.2, 0.9], [[1, 1], [2, 3], [3, 2], [4, 4]]
    >>> make_pairs(z, y, BlockwisePairs(k=1, max_distance=None)).sign.compute().tolist()
    [1, -1, 1]
    """

    k: str | int = "auto"
    max_distance: Widths | None = "auto"

    def __post_init__(self) -> None:
        NearbyPairs(self.k, self.max_distance)


Mode = AllPairs | BlockwisePairs | ConsecutivePairs | NearbyPairs
MODES: dict[str, type[Mode]] = {
    "nearby": NearbyPairs,
    "blockwise": BlockwisePairs,
    "all": AllPairs,
    "consecutive": ConsecutivePairs,
}


def modes_with(parameter: str) -> list[str]:
    """The names of the modes that take it."""
    return [name for name, kind in MODES.items() if parameter in {f.name for f in fields(kind)}]


def as_mode(pairs: Any) -> Mode:
    if isinstance(pairs, Mode):
        return pairs
    check_choice("pairs", pairs, list(MODES))
    return MODES[pairs]()
