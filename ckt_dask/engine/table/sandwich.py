"""What groups, time or a survey's design do to the variances of a batch of couples' means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ckt_dask.loops.compiled import Array
from ckt_dask.measures.ranked import CoupleScores
from ckt_dask.model.dependence import Parts, PartSums
from ckt_dask.pairs.scores import TINY, RowUnitSums, Units
from ckt_dask.rows.tables import Rows

# The fields of `DesignEffects` for independent rows.
_NO_EFFECTS = np.array([1.0, 0.0, np.inf])


@dataclass(frozen=True, repr=False)
class Sandwich:
    """For some kinds of `units`. Each of the `partitions` numbers the rows' subgroups from 0."""

    rows: Rows
    partitions: tuple[Array, ...]
    units: tuple[Units, ...]

    def effects(self, scores: CoupleScores, sums: Array) -> Array:
        """By (field of `DesignEffects`, couple, subgroup), from the scores' `sums` by subgroup.

        The subgroups are those of one partition after another.
        """
        if not self.units:
            return np.broadcast_to(_NO_EFFECTS[:, None, None], (3, *sums.shape[1:]))
        ends = np.cumsum([own.max() + 1 for own in self.partitions])
        each = zip(self._members, np.split(sums, ends[:-1], axis=2), strict=True)
        return np.concatenate([self._of_partition(scores, *own) for own in each], axis=2)

    def _of_partition(
        self, scores: CoupleScores, members: list[sparse.csr_array], sums: Array
    ) -> Array:
        n_couples, n_subgroups = sums.shape[1:]
        sums = np.concatenate([sums.sum(axis=2, keepdims=True), sums], axis=2)
        signed, counted, *products = sums[:5]
        observed = squared_residuals(signed / np.maximum(counted, TINY), *products)
        totals = np.array([signed, counted, observed, 0 * observed])

        shape = n_couples, -1, 1 + n_subgroups
        by_row = scores.signed.T, scores.counted.T
        by_unit = (
            np.array([(own @ values).T.reshape(shape) for values in by_row]) for own in members
        )
        parts = Parts((), np.arange(n_subgroups)[:, None])
        effects = parts.design_effects(PartSums(totals, tuple(by_unit)), list(self.units), reach=1)
        return np.array(list(vars(effects).values()))[:, :, 1:]

    @cached_property
    def _members(self) -> list[list[sparse.csr_array]]:
        """For each partition and kind of unit: by (unit and part, row).

        The parts are all the rows, and then each subgroup.
        """
        nothing = np.empty((0, len(self.rows)))
        by_kind = [RowUnitSums.of(kind, self.rows, nothing, nothing) for kind in self.units]
        return [[_by_part(own, subgroup) for own in by_kind] for subgroup in self.partitions]


def squared_residuals(
    tau: Array, signed_signed: Array, signed_counted: Array, counted_counted: Array
) -> Array:
    """Their sum over the rows, from those of the scores' products."""
    return np.maximum(signed_signed - tau * (2 * signed_counted - tau * counted_counted), 0)


def _by_part(units: RowUnitSums, subgroup: Array) -> sparse.csr_array:
    members = sparse.csr_array(units.members)
    if units.kind.waves is None and units.kind.sampling is None:
        # Few groups fill only some of the buckets.
        members = members[np.diff(members.indptr) > 0]
    entries = members.tocoo()
    unit, row = entries.coords
    n_parts = subgroup.max() + 2
    places = np.append(unit * n_parts, unit * n_parts + 1 + subgroup[row]), np.tile(row, 2)
    shape = members.shape[0] * n_parts, len(subgroup)
    return sparse.csr_array((np.tile(entries.data, 2), places), shape)
