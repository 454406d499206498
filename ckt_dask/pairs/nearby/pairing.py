"""Nearby pairs: each sorted block borrows the few rows that follow it."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.pairs.copies import balance
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.nearby.halos import Nearness, edge_of, find_halos
from ckt_dask.pairs.nearby.neighbours import NearbyTile
from ckt_dask.pairs.pairing import LISTED_PAIRS, Pairing, Reach, TilePlan, show_lag, show_widths
from ckt_dask.pairs.sorting.keys import HilbertKey
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.survey import Sample
from ckt_dask.rows.tables import distinct

# With this many groups or times at a point, its rows find enough partners there.
_FEWEST_CLUSTERS = 8
# In standard deviations. More keeps more of a label's pairs, and blurs a curve that they straddle.
_MATCHED_WIDTH = 3


class NearbyPairing(Pairing):
    def __init__(self, mode: NearbyPairs, rows: PreparedRows, n_runs: int = 1) -> None:
        """With `n_runs`, a row finds its partners in only one of so many equal parts."""
        super().__init__(rows)
        self.survey = survey = rows.survey.of_one_in(n_runs)
        periods, matching = rows.periods, rows.matching
        if matching is not None:
            self.survey = survey = replace(
                survey, stratum_rows=min(survey.stratum_rows, matching.size)
            )
        self.level_rows = float(rows.support.rows @ (rows.support.rows / rows.n_rows)) / n_runs
        # With no number to be near in, more partners cost no accuracy.
        usual = _automatic_k(self.level_rows if rows.covariates.numeric else np.inf)
        k = usual if mode.k == "auto" else int(mode.k)
        self.k = k
        self._mode = mode
        cluster_size = 1.0 if matching else _cluster_size(rows.survey.sample)
        self._n_places = max(survey.stratum_rows / cluster_size, 2)
        self._mixing = None
        if cluster_size > max(k / 2, 2):
            self._mixing = HilbertKey.mixing(rows.survey.sample, self._n_places)
        self._stated_reach = None
        if mode.max_distance is None:
            self._stated_reach = np.full(len(periods), np.inf)
        elif not isinstance(mode.max_distance, str):
            self._stated_reach = rows.covariates.per_axis("max_distance", mode.max_distance)
        self.reach = Reach(k=k * n_runs, jitter=self._mixing.jitter if self._mixing else 0.0)
        self.n_pairs = rows.n_rows * min(k, rows.n_rows / 2)
        self.description = f"nearby, k = {k}" + show_lag(mode.min_lag)
        self.description += f", within each {matching.name}" if matching else ""

    @cached_property
    def key(self) -> int | HilbertKey:
        """This and `nearness` sort every covariate's sample, so they wait until rows are paired."""
        if self._mixing:
            return self._mixing
        if len(self.rows.periods) > 1 or self.rows.matching:
            return HilbertKey.of(self.survey, self.k)
        return 0

    @cached_property
    def nearness(self) -> Nearness:
        periods = self.rows.periods
        reach = self._stated_reach
        if reach is None:
            reach = self._automatic_reach(self.k, self._n_places)
        # Under half a period, so that no pair is found both ways round.
        reach = np.where(periods > 0, np.minimum(reach, 0.499999 * periods), reach)
        return Nearness(self.k, reach, int(self._mode.min_lag), periods, self.rows.matching)

    @property
    def remedy(self) -> str:
        return f"raise max_distance from {show_widths(self.nearness.reach)}, or set it to None"

    def arrange(self, listed: bool) -> None:
        balance(self.rows)
        n_tasks = self.n_pairs / LISTED_PAIRS if listed else 1
        self.blocks, edges = self._sort(self.key, n_tasks, partial(edge_of, nearness=self.nearness))
        self.halos = find_halos(self.rows.runner, edges, self.nearness)

    def tiles(self, pooled: bool) -> list[TilePlan]:
        build = partial(NearbyTile, nearness=self.nearness)
        inputs = zip(self.blocks, self.halos, strict=True)
        return [TilePlan(build, own, (0,), partial(build, plain=True)) for own in inputs]

    def _automatic_reach(self, k: int, n_places: float) -> Array:
        """About Scott's bandwidth, and never less than the side of a box with k rows in it."""
        if not isinstance(self.key, HilbertKey):
            return self.survey.scott()
        if matching := self.rows.matching:
            # The labels' pairs are few and far apart, as consecutive pairs are.
            n_pairs, spreads = (
                self.rows.n_rows * min(matching.size - 1, k) / 2,
                self.survey.spreads(),
            )
            reach = _MATCHED_WIDTH * spreads * n_pairs ** (-1 / (4 + 2 * len(spreads)))
            reach = np.maximum(reach * np.sqrt(len(spreads)), 1.001 * matching.gaps)
            return reach * ~np.isin(np.arange(len(reach)), list(self.key.discrete))
        if self.key.jitter:
            return 2 * self.rows.survey.spreads() * n_places ** (-1 / (4 + len(self.key.knots)))
        n_rows = self.survey.stratum_rows
        if n_rows < 0.999 * self.level_rows:
            # Small strata keep the level's k, so that the reach alone limits their pairs.
            k = min(k, _automatic_k(n_rows))
        n_free = max(len(self.key.knots), 1)
        n_rows /= np.prod([len(values) for values in self.key.discrete.values()])
        box = 5 * (k / n_rows) ** (1 / n_free) if n_free > 1 else 0.0
        scott = min(n_free, 1.5) * n_rows ** (-1 / (4 + n_free))
        reach = self.rows.survey.spreads() * max(scott, box)
        reach[list(self.key.discrete)] = 0
        return reach


def _automatic_k(n_rows: float) -> int:
    return round(float(np.clip(0.6 * n_rows**0.5, 4, 32)))


def _numbered(points: Array) -> Array:
    """The same number for equal rows, from 0 on."""
    number = np.zeros(len(points), np.int64)
    for column in points.T:
        values, own = np.unique(column, return_inverse=True)
        number = np.unique(number * len(values) + own, return_inverse=True)[1]
    return number


def _cluster_size(sample: Sample) -> float:
    """The number of rows that share a typical row's point and its group or time.

    Such rows cannot pair with each other. They count only where they are a large share of the
    rows at their point, since elsewhere a row finds enough other partners.
    """
    clusterings = [labels for labels in (sample.group, sample.time) if labels is not None]
    if not clusterings or len(distinct(sample.z[:, 0])) == len(sample):
        return 1.0
    point, most = _numbered(np.column_stack([sample.strata, sample.z])), 0.0
    if point.max() == len(point) - 1:
        return 1.0
    for labels in clusterings:
        label = np.unique(labels, return_inverse=True)[1]
        _, cluster, sizes = np.unique(point * len(labels) + label, False, True, True)
        same, here = sizes[cluster] - 1, np.bincount(point)[point] - 1
        partners = np.where(_FEWEST_CLUSTERS * same > here, same, 0) * sample.stands_for
        most = max(most, float(np.average(partners, weights=sample.stands_for)))
    return 1 + most
