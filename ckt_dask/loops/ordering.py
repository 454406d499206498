"""Loops behind the order of the rows."""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled
from ckt_dask.loops.hashing import tiebreak
from ckt_dask.loops.vectors import store

# If a row must move past more others on average, a sort of whole keys is quicker.
_MOST_CROWDING = 2
_ONE = np.uint64(1)


@compiled
def count_labels(label: Array, n_labels: int) -> Array:
    counts = np.zeros(n_labels, np.int64)
    for value in label:
        counts[np.uint32(value)] += 1
    return counts


@compiled
def deal(words: Array, label: Array, addresses: Array) -> None:
    """Write each row of 8-byte words at its label's address, and move that address on."""
    for i in range(len(label)):
        own = np.uint32(label[i])
        at = addresses[own]
        addresses[own] = at + 8 * words.shape[1]
        # The two usual widths are spelt out, which halves their time.
        if words.shape[1] == 1:
            store(at, words[i, 0])
        elif words.shape[1] == 2:
            store(at, words[i, 0])
            store(at + 8, words[i, 1])
        else:
            for j in range(words.shape[1]):
                store(at + 8 * j, words[i, j])


@compiled
def pack_places(packed: Array, key: Array, low: float, scale: float, index_bits: int) -> None:
    """Integers of 32 bits that hold how far each key lies above `low`, and then its index."""
    for i in range(len(key)):
        packed[i] = np.int32((key[i] - low) * scale) << index_bits | i


@compiled
def settle_places(
    order: Array, packed: Array, index_bits: int, key: Array, position: Array, salt: np.uint64
) -> bool:
    """From sorted places to the order by (key, tiebreak), unless too many rows share theirs."""
    moves = _MOST_CROWDING * len(key)
    for i in range(len(key)):
        order[i] = packed[i] & (1 << index_bits) - 1
    for i in range(1, len(key)):
        j = np.uint64(i)
        if (packed[j] ^ packed[j - _ONE]) >> index_bits:
            continue
        row = np.uint64(order[j])
        while j > 0:
            other = np.uint64(order[j - _ONE])
            if key[other] < key[row]:
                break
            if key[other] == key[row] and tiebreak(position[other], salt) < tiebreak(
                position[row], salt
            ):
                break
            order[j], j, moves = other, j - _ONE, moves - 1
        order[j] = row
        if moves < 0:
            return False
    return True


@compiled
def pack_keys(key: Array, index_bits: int) -> Array:
    """Integers that hold as much of each key's order as fits, and then its index."""
    # Adding 0 makes -0.0 the same as 0.0.
    packed = (key + 0.0).view(np.int64)
    low, high = np.int64(2**63 - 1), np.int64(-(2**63))
    for i in range(len(packed)):
        packed[i] ^= (packed[i] >> 63) & (2**63 - 1)
        low, high = min(low, packed[i]), max(high, packed[i])
    dropped = np.uint64(0)
    while np.uint64(high - low) >> dropped >> np.uint64(63 - index_bits):
        dropped += np.uint64(1)
    for i in range(len(packed)):
        packed[i] = np.int64(np.uint64(packed[i] - low) >> dropped) << index_bits | i
    return packed


@compiled
def unpack_order(packed: Array, index_bits: int) -> Array:
    """Turn sorted packed keys into their indices. Returns the places that are still undecided."""
    drawn, n_drawn, with_last = np.empty(len(packed), np.int64), 0, False
    for i in range(len(packed)):
        with_next = i + 1 < len(packed) and (packed[i] ^ packed[i + 1]) >> index_bits == 0
        drawn[n_drawn] = i
        n_drawn += with_last | with_next
        packed[i] &= (1 << index_bits) - 1
        with_last = with_next
    return drawn[:n_drawn]


def counting_sort(label: Array, n_labels: int) -> tuple[Array, Array]:
    """The stable order of small integer labels, and where each label starts in it."""
    # NumPy sorts integers of one or two bytes by counting.
    order = np.argsort(label.astype(np.min_scalar_type(n_labels)), kind="stable")
    return order, np.append(0, np.bincount(label, minlength=n_labels).cumsum())


@compiled
def hilbert_keys(grid: Array, bits: int) -> Array:
    """Position along a Hilbert curve of each column of `grid`, which is overwritten.

    Skilling's transform (AIP Conference Proceedings 707, 2004), one axis at a time over all the
    points, so that it vectorises.
    """
    n_axes, n_points = grid.shape
    key = np.zeros(n_points, np.int64)
    for start in range(0, n_points, 1024):
        stop = min(start + 1024, n_points)
        lead, out = grid[0, start:stop], key[start:stop]
        for bit in range(bits - 1, -1, -1):
            lower = (1 << bit) - 1
            for i in range(len(lead)):
                out[i] = (out[i] << 1) | ((lead[i] >> bit) & 1)
                lead[i] ^= lower & -((lead[i] >> bit) & 1)
            for axis in range(1, n_axes):
                other = grid[axis, start:stop]
                for i in range(len(lead)):
                    high = (other[i] >> bit) & 1
                    out[i] = (out[i] << 1) | high
                    swap = (lead[i] ^ other[i]) & lower & (high - 1)
                    lead[i] ^= swap | (lower & -high)
                    other[i] ^= swap
        for shift in (1, 2, 4, 8, 16, 32):
            for i in range(len(out)):
                out[i] ^= out[i] >> shift
    return key
