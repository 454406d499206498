"""Each variable's whole distribution given the covariates: from values to ranks, and back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.margins.basis import Labels, MarginBasis, Smooth
from ckt_dask.margins.model import Conditional, Margins
from ckt_dask.rows.disclosure.places import Places
from ckt_dask.rows.support import MAX_LISTED
from ckt_dask.rows.tables import Rows

_MOST_KNOTS, _ROWS_PER_KNOT = 161, 4
# The residuals' shape may change with their scale. Each of its anchors rests on so many rows.
_ROWS_PER_ANCHOR, _MOST_ANCHORS = 600, 7
_BATCH = 16_384


@dataclass(frozen=True)
class Distribution:
    """One variable's. `model` holds quantiles where a fit's margins hold the sample's values.

    `residuals[a]` are the quantiles of the model's score at these normal `scores`, among rows
    whose log scale is about `anchors[a]`. Between anchors they are interpolated.
    """

    model: Margins
    anchors: Array
    scores: Array
    residuals: Array

    @classmethod
    def of(cls, sample: Rows, margins: Margins, variable: int = 0) -> "Distribution":
        """One `variable` of fitted margins that keep no ties. `sample` has only it, and no gaps."""
        y, weight, margin = sample.y[:, 0], sample.weights, margins.margins[variable]
        model = _thinned(replace(margins, margins=(margin,)), np.sort(y))
        own = cls(model, np.zeros(1), knot_scores(len(y)), np.empty(0))
        residual, scale = own._standardise(sample, y)
        size = np.log(scale)
        n_anchors = int(np.clip(len(y) // _ROWS_PER_ANCHOR, 1, _MOST_ANCHORS))
        anchors = np.unique(Places.of(size).quantiles((np.arange(n_anchors) + 0.5) / n_anchors))
        own = replace(own, anchors=anchors, scores=knot_scores(len(y) // len(anchors)))
        shares = special.ndtr(own.scores)
        weights = own._mix(scale).T * weight
        each = [Places.of(residual[w > 0], w[w > 0]).quantiles(shares) for w in weights]
        return replace(own, residuals=np.array(each) + 1e-9 * own.scores)

    def ranks(self, rows: Rows, y: Array) -> Array:
        """The chance of a smaller value than y at each row's covariates."""
        out = np.full(len(y), np.nan)
        for run in (slice(i, i + _BATCH) for i in range(0, len(y), _BATCH)):
            residual, scale = self._standardise(rows.take(run), y[run])
            table = self._mix(scale) @ self.residuals
            step = np.sum(table[:, 1:-1] < residual[:, None], axis=1)
            low, high = (table[np.arange(len(table)), step + side] for side in (0, 1))
            score = self.scores[step] + np.diff(self.scores)[step] * (residual - low) / (high - low)
            out[run] = special.ndtr(np.clip(score, self.scores[0] - 0.5, self.scores[-1] + 0.5))
        return out

    def values(self, rows: Rows, ranks: Array) -> Array:
        """The quantiles by (row, rank), as `ranks` is. They stay about within the range seen."""
        (margin,), at = self.model.margins, self._at(rows)
        centre, size = at.noise(0)
        table = self._mix(size) @ self.residuals
        place = np.interp(special.ndtri(ranks), self.scores, np.arange(len(self.scores)))
        step = np.minimum(place.astype(np.int64), len(self.scores) - 2)
        low, high = (np.take_along_axis(table, step + side, axis=1) for side in (0, 1))
        residual = low + (place - step) * (high - low)
        if (shape := margin.shape) is not None:
            for own, series in zip(residual, shape.series(at.beside(0), at.hidden), strict=True):
                own[:] = shape.residuals(own, series)
        assert margin.response is not None
        return np.interp(centre[:, None] + size[:, None] * residual, margin.response, margin.values)

    def _response(self, y: Array) -> Array:
        (margin,) = self.model.margins
        values, same = np.unique(margin.values, return_inverse=True)
        return np.interp(y, values, np.bincount(same, margin.response) / np.bincount(same))

    def _at(self, rows: Rows) -> Conditional:
        return Conditional(self.model, self.model.regressors(rows), self.model.folds(rows))

    def _standardise(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        """The model's score, and its scale."""
        at = self._at(rows)
        return np.where(np.isnan(y), y, at.score(0, self._response(y))), at.noise(0)[1]

    def _mix(self, scale: Array) -> Array:
        """Each anchor's share at each scale."""
        each = np.eye(len(self.anchors))
        return np.column_stack([np.interp(np.log(scale), self.anchors, own) for own in each])


def knot_scores(n_rows: int) -> Array:
    """Normal scores out to those of the extreme rows, so that the tails get enough knots."""
    reach = -special.ndtri(0.5 / n_rows)
    return np.linspace(-reach, reach, int(np.clip(n_rows // _ROWS_PER_KNOT, 5, _MOST_KNOTS)))


def _thinned(model: Margins, ordered: Array) -> Margins:
    """With quantiles in place of all that lists the sample's values."""
    (margin,), n_rows = model.margins, len(ordered)
    shares = special.ndtr(knot_scores(n_rows))
    finite = ordered[np.isfinite(ordered)]
    values = Places.of(np.clip(ordered, finite[0], finite[-1])).quantiles(shares)
    # The response depends on a value's rank alone.
    response = np.interp(shares * n_rows - 0.5, np.arange(n_rows), margin.transformed(ordered))
    scale = margin.scale and replace(margin.scale, basis=thinned_basis(margin.scale.basis))
    shape = margin.shape and replace(margin.shape, basis=thinned_basis(margin.shape.basis))
    margin = replace(margin, values=values, response=response, scale=scale, shape=shape)
    return thinned_bases(replace(model, margins=(margin,)))


def thinned_bases(model: Margins) -> Margins:
    """With quantiles in place of the regressors' sampled values, for the locations."""
    network = model.network and replace(model.network, basis=thinned_basis(model.network.basis))
    return replace(model, basis=thinned_basis(model.basis), network=network)


def thinned_basis(basis: MarginBasis) -> MarginBasis:
    return replace(basis, terms=tuple(map(_thinned_term, basis.terms)))


def _thinned_term(term: Labels | Smooth) -> Labels | Smooth:
    """With `Places` for the sampled values, and only some quantiles of many."""
    if isinstance(term, Labels) or term.counts is None:
        return term
    places = Places.of_counts(term.values, term.counts)
    mean_ranks = np.bincount(places.groups(term.values), term.counts * term.ranks) / places.count
    low, high = places.bounds()
    values, first = np.unique(np.append(places.values, [low, high]), return_index=True)
    ranks = np.append(mean_ranks, term.ranks[[0, -1]])[first]
    if len(term.values) > MAX_LISTED:
        # Where rows share an end value, clipping repeats it, and a line needs distinct knots.
        some = np.unique(special.ndtr(knot_scores(len(term.values))).clip(ranks[0], ranks[-1]))
        values, ranks = np.interp(some, ranks, values), some
    return replace(term, values=values, ranks=ranks, counts=None)
