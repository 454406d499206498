"""Loops that count every couple of many variables on the same pairs of rows.

Each variable is compared once, into three masks for each *entry*: a row and up to 64 of its
partners. A couple's sums for that row then cost an XOR and a popcount.
"""

import numpy as np

from ckt_dask.loops.compiled import Array, compiled, summing
from ckt_dask.loops.vectors import popcount

WORD = 64
# The partner is larger; it differs; the two can be compared at all.
UP, DIFFERS, VALID = range(3)
# Sums over rows of their signed sums S and weights W, of their products, and three plain counts.
S, W, SS, SW, WW, PAIRS, UNTIED_PAIRS, ROWS = range(8)
N_MOMENTS = 8
TAU_A, TAU_B, GAMMA = range(3)

# Masks by (kind, variable, entry); whether a variable has neither ties nor gaps; the partners'
# weights, if unequal; each entry's total weight; the row of each entry after the rows' first ones;
# each entry's cell; and by (variable, cell), the root of the share of untied pairs.
Compared = tuple[Array, Array, Array, Array, Array, Array, Array]
# Where each cell's rows start; and by (kind of unit, row), the unit and its random sign.
Slots = tuple[Array, Array, Array]


@compiled
def list_partners(first: Array, second: Array, n_rows: int) -> tuple[Array, Array]:
    """Each entry's row, and its partners, earlier and later, padded with -1."""
    place = np.zeros(n_rows + 1, np.int64)
    for pair in range(len(first)):
        place[first[pair] + 1] += 1
        place[second[pair] + 1] += 1
    for i in range(n_rows):
        place[i + 1] = place[i] + (place[i + 1] + WORD - 1) // WORD * WORD
    owner, partners = np.empty(place[-1] // WORD, np.int64), np.full(place[-1], -1, np.int32)
    for pair in range(len(first)):
        for i, j in ((first[pair], second[pair]), (second[pair], first[pair])):
            partners[place[i]], owner[place[i] // WORD] = j, i
            place[i] += 1
    return owner, partners.reshape(-1, WORD)


@compiled
def describe_partners(
    z: Array, periods: Array, weight: Array, owner: Array, partners: Array
) -> Array:
    """By entry: its pairs' number, weight, squared weight, and weighted ways to their midpoints."""
    out = np.zeros((len(owner), 3 + z.shape[1]))
    for e, i in enumerate(owner):
        for j in partners[e]:
            if j < 0:
                break
            both = weight[i] * weight[j]
            out[e, 0] += 1
            out[e, 1] += both
            out[e, 2] += both * both
            for a in range(z.shape[1]):
                gap = z[j, a] - z[i, a]
                if periods[a] > 0:
                    gap -= periods[a] * np.rint(gap / periods[a])
                out[e, 3 + a] += both * gap / 2
    return out


@compiled
def compare_partners(y: Array, owner: Array, partners: Array, tied: Array, reach: float) -> Array:
    """Masks by (entry, kind, variable). The last columns of `y` are the `tied` ones' locations.

    A tied variable is compared only between rows whose locations are within `reach`.
    """
    n = y.shape[1] - len(tied)
    masks = np.empty((len(owner), 3, n), np.int64)
    up, down, valid = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for e, i in enumerate(owner):
        up[:], down[:], valid[:] = 0, 0, 0
        for place in range(WORD):
            j, bit = partners[e, place], np.int64(1) << place
            if j < 0:
                break
            for v in range(n):
                up[v] |= bit & -np.int64(y[j, v] > y[i, v])
                down[v] |= bit & -np.int64(y[j, v] < y[i, v])
                valid[v] |= bit & -np.int64((y[j, v] >= y[i, v]) | (y[j, v] < y[i, v]))
            for t in range(len(tied)):
                if abs(y[j, n + t] - y[i, n + t]) > reach:
                    valid[tied[t]] &= ~bit
        for v in range(n):
            masks[e, UP, v], masks[e, VALID, v] = up[v], valid[v]
            masks[e, DIFFERS, v] = (up[v] | down[v]) & valid[v]
    return masks


@summing
def weigh_bits(out: Array, mask: Array, weights: Array) -> None:
    """The weight of the partners in each entry's mask."""
    if not len(weights):
        for e in range(len(out)):
            out[e] = np.int32(popcount(mask[e]))
        return
    for e in range(len(out)):
        total, bits = 0.0, mask[e]
        for place in range(WORD):
            total += weights[e, place] * np.int32((bits >> place) & 1)
        out[e] = total


@compiled
def _weigh_both(out: Array, one: Array, other: Array, weights: Array, mask: Array) -> None:
    for e in range(len(mask)):
        mask[e] = one[e] & other[e]
    weigh_bits(out, mask, weights)


@compiled
def _row_sums(compared: Compared, a: int, b: int, rule: int, sums: Array, mask: Array) -> None:
    """Fill `sums` with each row's signed sum and weight for one couple. Its third row is spare."""
    masks, plain, weights, load, owner, cell, roots = compared
    signed, weight, spare = sums[0], sums[1], sums[2]
    up_a, up_b = masks[UP, a], masks[UP, b]
    if plain[a] and plain[b]:
        for e in range(len(mask)):
            mask[e], weight[e] = up_a[e] ^ up_b[e], load[e]
    else:
        _weigh_both(weight, masks[DIFFERS, a], masks[DIFFERS, b], weights, mask)
        for e in range(len(mask)):
            mask[e] &= up_a[e] ^ up_b[e]
    weigh_bits(signed, mask, weights)
    for e in range(len(mask)):
        signed[e] = weight[e] - 2 * signed[e]
    if rule == TAU_A and not (plain[a] and plain[b]):
        _weigh_both(weight, masks[VALID, a], masks[VALID, b], weights, mask)
    elif rule == TAU_B and not (plain[a] and plain[b]):
        _weigh_both(weight, masks[DIFFERS, a], masks[VALID, b], weights, mask)
        _weigh_both(spare, masks[VALID, a], masks[DIFFERS, b], weights, mask)
        for e in range(len(mask)):
            ratio = roots[b, cell[e]] / roots[a, cell[e]]
            weight[e] = (ratio * weight[e] + spare[e] / ratio) / 2
    for e, row in enumerate(owner):
        signed[row] += signed[len(mask) - len(owner) + e]
        weight[row] += weight[len(mask) - len(owner) + e]


@summing
def _add_moments(out: Array, signed: Array, weight: Array) -> None:
    s = w = ss = sw = ww = 0.0
    for i in range(len(signed)):
        s += signed[i]
        w += weight[i]
        ss += signed[i] * signed[i]
        sw += signed[i] * weight[i]
        ww += weight[i] * weight[i]
    for moment, value in enumerate((s, w, ss, sw, ww)):
        out[moment] += value


@compiled
def _add_rows(moments: Array, by_unit: Array, curve: int, sums: Array, slots: Slots) -> None:
    starts, unit, sign = slots
    for c in range(len(starts) - 1):
        low, high = starts[c], starts[c + 1]
        _add_moments(moments[c, curve], sums[0, low:high], sums[1, low:high])
        for kind in range(len(unit)):
            for i in range(low, high):
                by_unit[c, curve, unit[kind, i], 0] += sign[kind, i] * sums[0, i]
                by_unit[c, curve, unit[kind, i], 1] += sign[kind, i] * sums[1, i]


@compiled
def _add_counts(out: Array, masks: Array, a: int, b: int, low: int, high: int) -> int:
    """Add some entries' pairs, and return how many of the entries have any."""
    pairs = untied = rows = 0
    valid_a, valid_b = masks[VALID, a, low:high], masks[VALID, b, low:high]
    differs_a, differs_b = masks[DIFFERS, a, low:high], masks[DIFFERS, b, low:high]
    for e in range(high - low):
        pairs += popcount(valid_a[e] & valid_b[e])
        untied += popcount(differs_a[e] & differs_b[e])
        rows += (valid_a[e] & valid_b[e]) != 0
    out[PAIRS] += pairs
    out[UNTIED_PAIRS] += untied
    return rows


@compiled
def count_couples(
    moments: Array, by_unit: Array, compared: Compared, slots: Slots, couples: Array, rule: int
) -> None:
    """Add to `moments`, by (cell, couple, moment), and `by_unit`, by (cell, couple, unit, sum)."""
    masks, plain, cell, starts = compared[0], compared[1], compared[5], slots[0]
    sums, mask = np.empty((3, len(cell))), np.empty(len(cell), np.int64)
    # Couples with neither ties nor gaps all have the counts of the first of them.
    counts, counted_plain = np.zeros((len(starts) - 1, N_MOMENTS)), False
    for index in range(len(couples)):
        a, b = couples[index, 0], couples[index, 1]
        _row_sums(compared, a, b, rule, sums, mask)
        _add_rows(moments, by_unit, index, sums, slots)
        if not (counted_plain and plain[a] and plain[b]):
            counts[:], counted_plain = 0, plain[a] and plain[b]
            for c in range(len(counts)):
                counts[c, ROWS] = _add_counts(counts[c], masks, a, b, starts[c], starts[c + 1])
            for e in range(starts[-1], len(cell)):
                _add_counts(counts[cell[e]], masks, a, b, e, e + 1)
        for c in range(len(counts)):
            for moment in range(PAIRS, N_MOMENTS):
                moments[c, index, moment] += counts[c, moment]


@compiled
def count_means(
    moments: Array,
    by_unit: Array,
    compared: Compared,
    slots: Slots,
    couples: Array,
    rule: int,
    ends: Array,
    tau: Array,
    factor: Array,
) -> None:
    """As `count_couples`, for the mean over each run of `couples`. The runs stop at `ends`.

    A couple enters as its fitted `tau` plus `factor` times its residual, both by (couple, cell).
    """
    masks, plain, weights, load, owner = compared[:5]
    starts, n_rows = slots[0], slots[0][-1]
    sums, mask = np.empty((3, len(load))), np.empty(len(load), np.int64)
    mean, discordant = np.zeros((2, n_rows)), np.empty(len(load), np.int64)
    for e in range(len(load)):
        mean[1, e if e < n_rows else owner[e - n_rows]] += load[e]
    for curve in range(len(ends)):
        low, high = ends[curve - 1] if curve else 0, ends[curve]
        mean[0], discordant[:], n_plain = 0, 0, 0
        for index in range(low, high):
            a, b = couples[index, 0], couples[index, 1]
            if plain[a] and plain[b] and not len(weights) and _all_one(factor[index]):
                # Tau cancels, and what is left adds up in whole numbers.
                _add_discordant(discordant, masks[UP, a], masks[UP, b])
                n_plain += 1
            else:
                _row_sums(compared, a, b, rule, sums, mask)
                _add_term(mean, sums, starts, tau[index], factor[index])
        for e in range(len(load)):
            mean[0, e if e < n_rows else owner[e - n_rows]] += n_plain * load[e] - 2 * discordant[e]
        for i in range(n_rows):
            mean[0, i] /= max(high - low, 1)
        _add_rows(moments, by_unit, curve, mean, slots)


@compiled
def _all_one(values: Array) -> bool:
    count = 0
    for value in values:
        count += value == 1
    return count == len(values)


@compiled
def _add_discordant(out: Array, one: Array, other: Array) -> None:
    for e in range(len(out)):
        out[e] += popcount(one[e] ^ other[e])


@compiled
def _add_term(mean: Array, sums: Array, starts: Array, tau: Array, factor: Array) -> None:
    for c in range(len(starts) - 1):
        run, fitted, scale = slice(starts[c], starts[c + 1]), float(tau[c]), float(factor[c])
        out, total, signed, weight = mean[0, run], mean[1, run], sums[0, run], sums[1, run]
        for i in range(len(out)):
            out[i] += fitted * total[i] + scale * (signed[i] - fitted * weight[i])
