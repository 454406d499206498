"""From a pair mode, as users name it, to the code that pairs rows in that way."""

from ckt_dask.pairs.all_pairs import AllPairing
from ckt_dask.pairs.consecutive import ConsecutivePairing
from ckt_dask.pairs.modes import AllPairs, ConsecutivePairs, Mode, NearbyPairs
from ckt_dask.pairs.nearby import NearbyPairing
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.rows.prepared import PreparedRows

_PAIRINGS = {NearbyPairs: NearbyPairing, AllPairs: AllPairing, ConsecutivePairs: ConsecutivePairing}


def pair_up(mode: Mode, rows: PreparedRows) -> Pairing:
    """Settle the mode's automatic choices for these rows. No row moves yet."""
    return next(kind for base, kind in _PAIRINGS.items() if isinstance(mode, base))(mode, rows)


def span_of(mode: Mode) -> int:
    """The neighbouring rows that must stay together in blocks, folds and subsamples."""
    return 2 if isinstance(mode, ConsecutivePairs) else 1
