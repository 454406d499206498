"""From a pair mode, as users name it, to the code that pairs rows in that way."""

from typing import Any

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner
from ckt_dask.pairs.all_pairs import AllPairing
from ckt_dask.pairs.blockwise import BlockwisePairing
from ckt_dask.pairs.consecutive import ConsecutivePairing
from ckt_dask.pairs.modes import AllPairs, BlockwisePairs, ConsecutivePairs, Mode, NearbyPairs
from ckt_dask.pairs.nearby.pairing import NearbyPairing
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.rows.prepared import PreparedRows, prepare_rows
from ckt_dask.rows.reading import Inputs

_PAIRINGS = {
    NearbyPairs: NearbyPairing,
    BlockwisePairs: BlockwisePairing,
    AllPairs: AllPairing,
    ConsecutivePairs: ConsecutivePairing,
}


def prepare_for(
    mode: Mode,
    runner: Runner,
    inputs: Inputs,
    cyclic: Any,
    seed: int,
    must_vary: bool = True,
    adjust_for: Any = (),
    as_is: tuple[str, ...] = (),
    keep_gaps: bool = False,
) -> PreparedRows:
    """Read the rows into the blocks that this mode needs."""
    check_order(mode, inputs)
    span, in_runs = 1 + isinstance(mode, ConsecutivePairs), isinstance(mode, BlockwisePairs)
    return prepare_rows(
        runner,
        inputs,
        cyclic,
        seed,
        span,
        must_vary,
        adjust_for,
        in_runs=in_runs,
        as_is=as_is,
        keep_gaps=keep_gaps,
    )


def check_order(mode: Mode, inputs: Inputs) -> None:
    """Refuse pairs that go by the order of the rows, where there is none."""
    by_order = isinstance(mode, BlockwisePairs | ConsecutivePairs) or mode.min_lag
    if by_order and inputs.counts is not None:
        raise InputError(
            "Consecutive pairs, blockwise pairs and min_lag go by the order of the rows, and rows "
            "given by counts have none. Use pairs='nearby' or 'all', with no min_lag."
        )


def pair_up(mode: Mode, rows: PreparedRows) -> Pairing:
    """Settle the mode's automatic choices for these rows. No row moves yet."""
    if rows.matching is not None and not isinstance(mode, NearbyPairs):
        # Only these can be kept within very many labels, and for a small label they are all pairs.
        mode = NearbyPairs(min_lag=getattr(mode, "min_lag", 0))
    return next(kind for base, kind in _PAIRINGS.items() if isinstance(mode, base))(mode, rows)
