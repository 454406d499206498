"""Row by row scores from listed pairs, for a regression whose rows pair with their neighbours.

A row's mean label has the mean of its pairs' taus. So its columns are the mean of its pairs'
columns, and a linear truth holds however far apart two partners lie.
"""

from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled import totals as loops
from ckt_dask.measures.definitions import Labels
from ckt_dask.measures.ties import TieRule
from ckt_dask.pairs.copies import unbalanced
from ckt_dask.pairs.scores import TINY, RowMoments, RowUnitSums, Scores, Units
from ckt_dask.pairs.tally import Tile
from ckt_dask.rows.covariates import wrap
from ckt_dask.rows.tables import Points, Rows, concatenate, sums_by

# A row with fewer partners counts for less, since its few pairs are so noisy.
_ENOUGH_PARTNERS = 6


@dataclass(frozen=True)
class RowTotals:
    """Some `rows`, and their `totals` over some of their pairs, as `add_to_totals` leaves them."""

    rows: Rows
    totals: Array

    def take(self, index: Array | slice) -> "RowTotals":
        return RowTotals(self.rows.take(index), self.totals[index])

    @classmethod
    def joined(cls, parts: list["RowTotals"]) -> "RowTotals":
        """Each row once, with its totals over all these parts."""
        rows = concatenate([part.rows for part in parts])
        _, first, same = np.unique(rows.position, return_index=True, return_inverse=True)
        totals = np.concatenate([part.totals for part in parts])
        return cls(
            rows.take(first), sums_by(same, np.ones(len(same)), len(first) + 1)[:-1] @ totals
        )


@dataclass(frozen=True, repr=False)
class ListedScorer:
    """What the tiles share, from the pool of the same pairs.

    `noise` is by (quantity, region): a row's shared variance for each squared unit of its pairs'
    weight, its single variance for each unit of their squared weights, and what it tells of those.
    """

    labels: Labels
    ties: TieRule
    noise: Array
    units: tuple[Units, ...]
    periods: Array
    doubt: float

    def totals(self, tile: Tile) -> tuple[RowTotals, RowTotals]:
        """Those of the rows whose pairs are all in this tile, and those of the others."""
        rows = unbalanced(tile.rows)
        assert rows.terms is not None
        totals = np.zeros((len(rows), loops.N_TOTALS + rows.terms.shape[1]))
        rule = self.ties.at(self._points(rows))
        for first, second, kernel in tile.batches() if len(rows) else ():
            labelled = self.labels(rows, first, second, kernel)
            loops.add_to_totals(totals, rows.terms, rows.weights, rule, first, second, *labelled)
        shared = RowTotals(replace(rows, key=None), totals).take(tile.shared[0])
        totals[tile.shared[0]] = 0
        return RowTotals(rows, totals), shared

    def scores(self, own: RowTotals) -> tuple[Scores, Array]:
        """The rows' scores, and their columns."""
        rows = own.rows
        assert rows.terms is not None
        totals = np.ascontiguousarray(own.totals[:, : loops.N_TOTALS].T)[:, None]
        of_partners = own.totals[:, loops.N_TOTALS :] / np.maximum(totals[loops.W].T, TINY)
        columns = (rows.terms + np.where(totals[loops.W].T > 0, of_partners, rows.terms)) / 2

        # Each row counts by its own weight, however many partners it has.
        count = totals[loops.COUNT]
        gain = (
            count / np.maximum(count, _ENOUGH_PARTNERS) / np.maximum(totals[loops.PARTNERS], TINY)
        )
        signed = gain * totals[loops.S]
        weight = gain * totals[loops.W]
        points = self._points(rows)
        region = self.ties.regions.locate(points.level, points.z)
        shared, single, informative = self.noise[:, None, region]
        # A copy that stands for many rows has that part of their variance, but all of its pairs'.
        share = 1.0 if rows.multiplicity is None else 1 / rows.multiplicity
        # Both rows of a pair have its square.
        of_pairs = gain**2 * (0.5 - share)
        load = gain * totals[loops.V]
        moments = RowMoments(
            points,
            region,
            signed_signed=share * signed**2 + of_pairs * totals[loops.SS],
            signed_weight=share * signed * weight + of_pairs * totals[loops.SW],
            weight_weight=share * weight**2 + of_pairs * totals[loops.WW],
            shared=shared * share * load**2,
            single=single * gain**2 * totals[loops.VV],
            load=weight / 2,
            load_squared=share * weight**2 / 4,
            informative=informative,
        )
        units = tuple(RowUnitSums.of(kind, rows, signed, weight) for kind in self.units)
        sums = signed / 2, weight / 2, count / 2, np.full(count.shape, self.doubt)
        return Scores(points, region, *sums, moments, len(self.ties.regions), 2, units), columns

    def _points(self, rows: Rows) -> Points:
        return Points(rows.levels, wrap(rows.z, self.periods))
