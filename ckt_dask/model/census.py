"""The evidence of all the rows on which covariates move tau, as sums that add over blocks.

Every row gets a pseudo-value, whose residual is added up in bins of each covariate and of each two.
A sample then stands in for the rows: it gives the columns' products with each other, and its scores
are calibrated to those sums, as a survey is to a census.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS, buckets_of
from ckt_dask.model.curves.waves import WaveBasis
from ckt_dask.model.pockets import Bins, Pocket, Term, find_pockets
from ckt_dask.model.pseudo_values import PseudoTable
from ckt_dask.pairs.scores import TINY, Scores
from ckt_dask.rows.tables import Points, Rows
from ckt_dask.solvers.grams import gram

# A step's error passes into the other columns. Another pass is made if that adds this share to
# their variance.
_LEAK = 0.05
_SLOW_TURNS = 3
_RUN = 65_536


@dataclass(frozen=True)
class Sums:
    """`tables` hold the residuals and their squares.

    `totals` are of the weights, the squares and the fourth powers. Each of `units` has the
    residuals by (group or stretch of time, bin of each covariate in turn).
    """

    tables: dict[Term, Array]
    totals: Array
    units: tuple[Array, ...]


def add_sums(parts: list[Sums]) -> Sums:
    tables = {term: np.sum([p.tables[term] for p in parts], axis=0) for term in parts[0].tables}
    units = (np.sum(own, axis=0) for own in zip(*(part.units for part in parts), strict=True))
    return Sums(tables, np.sum([part.totals for part in parts], axis=0), tuple(units))


@dataclass(frozen=True)
class Census:
    """Sums a block of rows whose margins are removed. Tau so far is `level` plus the `fitted`."""

    pseudo: PseudoTable
    bins: Bins
    n_stretches: int
    level: float = 0.0
    fitted: dict[Term, Array] = field(default_factory=dict)

    def __call__(self, rows: Rows) -> Sums:
        starts = range(0, max(len(rows), 1), _RUN)
        return add_sums([self._sum(rows.take(slice(i, i + _RUN))) for i in starts])

    def tau(self, bins: list[Array]) -> Array:
        each = (own.ravel()[self.bins.cells(bins, term)] for term, own in self.fitted.items())
        return sum(each, np.full(len(bins[0]), self.level))

    def _sum(self, rows: Rows) -> Sums:
        bins, (signed, weight) = self.bins(Points(rows.levels, rows.z)), self.pseudo(rows)
        residual, units = signed - self.tau(bins) * weight, []
        if rows.group is not None:
            bucket, sign = buckets_of(rows.group)
            units.append(self._by_unit(bins, bucket, GROUP_BUCKETS, sign * residual))
        if rows.stretch is not None:
            units.append(self._by_unit(bins, rows.stretch, self.n_stretches, residual))
        squares = residual**2
        totals = np.array([weight.sum(), squares.sum(), squares @ squares])
        return Sums(self.bins.tables(bins, [residual, squares]), totals, tuple(units))

    def _by_unit(self, bins: list[Array], unit: Array, n_units: int, residual: Array) -> Array:
        both = zip(bins, self.bins.sizes, strict=True)
        each = (np.bincount(unit * n + own, residual, n_units * n) for own, n in both)
        return np.hstack([sums.reshape(n_units, -1) for sums in each])


@dataclass(frozen=True)
class StandIn:
    """A sample's `rows` and their `scores` in the same order, with the `census` that they start.

    Until it has the `sums` of all the rows, it stands only for itself.
    """

    rows: Rows
    scores: Scores
    waves: WaveBasis
    census: Any = None
    sums: Sums | None = None

    def following(self, basis: WaveBasis) -> "StandIn":
        """With a census around the fit of these columns. A nearer fit leaves less to calibrate."""
        scores, columns = self.calibrated(basis), self._binned(basis)
        coef = _solve(columns, scores.weight[0], scores.signed[0] @ columns)
        fitted: dict[Term, Array] = {}
        for (term, table), size in zip(self._tables(basis), coef[1:], strict=True):
            fitted[term] = fitted.get(term, 0) + size * table
        return replace(self, census=replace(self.census, level=coef[0], fitted=fitted), sums=None)

    def is_settled(self, basis: WaveBasis) -> bool:
        """Whether the census started near enough to the fit of these columns."""
        assert self.sums is not None
        step, weight = self._step(basis), self._growth * self.scores.weight[0]
        noise = self.sums.totals[1] * self._effect / self.sums.totals[0]
        return bool(weight @ step**2 / max(noise, TINY) < _LEAK * len(self.rows))

    def calibrated(self, basis: WaveBasis) -> Scores:
        """Scores that give all the rows' sums and noise, for any sum of the basis's columns."""
        if self.sums is None:
            return self.scores
        scores, growth, rows = self.scores, self._growth, self.scores.moments
        weight, tau = growth * scores.weight, self.census.tau(self._bins) + self._step(basis)
        noisier = self.sums.totals[1] / max(self._own.totals[1], TINY)
        sums: dict[str, Any] = {name: noisier * own for name, own in rows.sums().items()}
        sums |= {"informative": rows.informative, "load": growth * rows.load}
        moments = replace(rows, **sums)
        units = tuple(
            replace(own, signed=size * own.signed, weight=size * own.weight, growth=growth / size)
            for own, size in zip(scores.units, self._unit_growths, strict=True)
        )
        return replace(scores, signed=tau * weight, weight=weight, moments=moments, units=units)

    def couple_sizes(self) -> dict[Term, float]:
        """For each couple: the mean square of the standardised sums of its slow waves' products."""
        assert self.sums is not None
        sizes = dict[Term, float]()
        for term, (residual, noise) in self.sums.tables.items():
            if len(term) == 2:
                one, other = (self._slow(j) for j in term)
                each = (one.T @ residual @ other) ** 2 / (one.T**2 @ noise @ other**2 + TINY)
                sizes[term] = float((each.sum() - each.size) / np.sqrt(each.size))
        return sizes

    def pockets(self) -> list[Pocket]:
        if self.sums is None:
            return []
        tables = {
            term: own * np.reshape([1, self._effect], (2, *[1] * len(term)))
            for term, own in self.sums.tables.items()
        }
        _, squares, fourth = self.sums.totals
        return find_pockets(self.census.bins, tables, 3 * squares**2 / max(fourth, TINY))

    @cached_property
    def _own(self) -> Sums:
        return self.census(self.rows)

    @property
    def _growth(self) -> float:
        assert self.sums is not None
        return float(self.sums.totals[0] / max(self._own.totals[0], TINY))

    @cached_property
    def _unit_growths(self) -> list[float]:
        """How many times the units' sums are larger in all the rows, where that is most."""
        assert self.sums is not None
        both = zip(self._unit_noises(self.sums), self._unit_noises(self._own), strict=True)
        return [float(np.sqrt(np.max(whole / (own + TINY)))) + 1e-9 for whole, own in both]

    @cached_property
    def _effect(self) -> float:
        """The largest design effect on a covariate's slow waves."""
        assert self.sums is not None
        each = range(len(self.waves.waves))
        alone = np.array([np.sum(self.sums.tables[j,][1] @ self._slow(j) ** 2) for j in each])
        ratios = [np.max(noise / (alone + TINY)) for noise in self._unit_noises(self.sums)]
        return 1 + float(sum(max(ratio - 1, 0) for ratio in ratios))

    def _unit_noises(self, sums: Sums) -> list[Array]:
        """For groups and for time: the variance of each covariate's slow waves' scores."""
        noises, ends = [], np.cumsum(self.census.bins.sizes)[:-1]
        for table, units in zip(sums.units, self.scores.units, strict=True):
            mixed = table if units.waves is None else units.factor * units.waves @ table
            each = enumerate(np.split(mixed, ends, axis=1))
            noises.append(np.array([np.sum((own @ self._slow(j)) ** 2) for j, own in each]))
        return noises

    def _step(self, basis: WaveBasis) -> Array:
        """By sampled row: what the fit of all the rows' residuals adds to the census's tau."""
        assert self.sums is not None
        tables, columns = self.sums.tables, self._binned(basis)
        sums = [
            np.sum(tables[term][0] * own) if term in tables else 0.0
            for term, own in self._tables(basis)
        ]
        weight = self._growth * self.scores.weight[0]
        return columns @ _solve(columns, weight, np.append(tables[0,][0].sum(), sums))

    @cached_property
    def _bins(self) -> list[Array]:
        return self.census.bins(self.scores.points)

    @cached_property
    def _factors(self) -> list[tuple[int, Array]]:
        """Each wave's covariate, and its mean in each of that covariate's bins."""
        mains = self.waves.of_some(range(len(self.waves.waves)), couples=())
        factors, sizes = [(-1, np.ones(1))] * len(mains.factors), self.census.bins.sizes
        columns, owners = mains.columns(self.scores.points).T, mains.owners[:, 0].tolist()
        for number, j, column in list(zip(mains.factors[:, 0], owners, columns, strict=True))[1:]:
            sums, counts = (np.bincount(self._bins[j], x, sizes[j]) for x in (column, None))
            factors[number] = j, sums / np.maximum(counts, 1)
        return factors

    def _slow(self, covariate: int) -> Array:
        own = np.array([means for j, means in self._factors if j == covariate]).T
        return own[:, :_SLOW_TURNS] if covariate < self.waves.waves.n_axes else own

    def _tables(self, basis: WaveBasis) -> list[tuple[Term, Array]]:
        """Each column but the constant, in the bins of its term."""
        tables = list[tuple[Term, Array]]()
        for first, second in basis.factors[1:].tolist():
            (a, one), (b, other) = self._factors[first], self._factors[second]
            tables.append(((a, b), np.outer(one, other)) if second else ((a,), one))
        return tables

    def _binned(self, basis: WaveBasis) -> Array:
        used = np.unique(basis.factors)[1:].tolist()
        raw = {f: self._factors[f][1][self._bins[self._factors[f][0]]] for f in used}
        raw[0] = np.ones(len(self.rows))
        return np.array([raw[first] * raw[second] for first, second in basis.factors.tolist()]).T


def _solve(columns: Array, weight: Array, target: Array) -> Array:
    matrix = gram(columns, weight)
    return np.linalg.solve(matrix + 1e-7 * (matrix[0, 0] + TINY) * np.eye(len(matrix)), target)
